"""The cost and memory of a time step with default settings, for each cell shape, element pair and kind of mesh.

Each case is a cavity with a smooth lid at Re = 1000 and a Courant number of 2, in a process of its own.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import time

# Cells per side that give about 200,000 unknowns in the plane, and 80,000 in space.
SIZES = {
    "quadrilateral": {"2/2": 136, "4/4": 64, "1/1": 272, "2/1": 160, "1b": 192, "2b": 112},
    "triangle": {"2/2": 136, "4/4": 64, "1/1": 272, "2/1": 160, "1b": 160, "2b": 96},
    "hexahedron": {"2/2": 16, "4/4": 8, "4/3": 8, "1/1": 28, "2/1": 16},
    "tetrahedron": {"2/2": 16, "1/1": 28, "2/1": 16, "1b": 16, "2b": 10},
}
ELEMENTS = list(dict.fromkeys(elements for sizes in SIZES.values() for elements in sizes))


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def cavity(shape, cells, elements, is_refined, scalar):
    import firedrake as fd

    import firedrake_lps as lps

    levels = 0
    while is_refined and cells % (2 << levels) == 0 and cells >> levels > 3:
        levels += 1
    side = cells >> levels
    if shape in ("triangle", "quadrilateral"):
        mesh = fd.UnitSquareMesh(side, side, quadrilateral=shape == "quadrilateral")
    else:
        mesh = fd.UnitCubeMesh(side, side, side, hexahedral=shape == "hexahedron")
    mesh = lps.refine(mesh, levels) if levels else mesh
    if elements.endswith("b"):
        velocity = pressure = lps.enriched_element(mesh, int(elements[0]))
    else:
        velocity, pressure = (fd.FiniteElement("CG", mesh.ufl_cell(), int(k)) for k in elements.split("/"))
    space, x = fd.VectorFunctionSpace(mesh, velocity) * fd.FunctionSpace(mesh, pressure), fd.SpatialCoordinate(mesh)
    if scalar:
        space *= fd.FunctionSpace(mesh, velocity)
    speed = fd.product((4 * s * (1 - s)) ** 2 for s in list(x)[::2])
    lid = fd.as_vector([speed, 0, 0][: len(x)])
    bcs = [fd.DirichletBC(space.sub(0), 0, "on_boundary"), fd.DirichletBC(space.sub(0), lid, 4)]
    if not scalar:
        return lps.NavierStokes(fd.Function(space), nu=1e-3, bcs=bcs)
    carried = lps.Scalar("heat", 1.4e-3, buoyancy=[0, 0.2, 0][: len(x)] if scalar == "buoyant" else None)
    bcs += [fd.DirichletBC(space.sub(2), 0.5, 1), fd.DirichletBC(space.sub(2), -0.5, 2)]
    flow = lps.NavierStokes(fd.Function(space), nu=1e-3, scalars=carried, bcs=bcs)
    lps.set_to(flow.fields["heat"], 0.5 - x[0])
    return flow


def measure(shape, cells, elements, is_refined, scalar, steps, preset):
    import firedrake_lps as lps
    from firedrake_lps.solvers.recovery import problem_size

    imports = peak_bytes()
    flow = cavity(shape, cells, elements, is_refined, scalar)
    stepper, began, iterations = (
        lps.TimeStepper(flow, lps.CrankNicolson(), 2 / cells, preset=preset),
        time.process_time(),
        0,
    )
    for _ in range(steps):
        stepper.advance()
        iterations += stepper.statistics.linear_iterations
    size = problem_size(flow)
    return {
        "unknowns": size.unknowns,
        "preset": stepper.preset,
        "iterations": iterations / steps,
        "us": 1e6 * (time.process_time() - began) / steps / size.unknowns,
        "GB": peak_bytes() / 1e9,
        "kB": (peak_bytes() - imports) / size.unknowns / 1e3,
        "estimate": size.needed_bytes(stepper.preset, ranks=1) / 1e9,
    }


def in_own_process(*case):
    command = [sys.executable, __file__, "--case", json.dumps(case)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--elements", nargs="+", choices=ELEMENTS, default=ELEMENTS)
    parser.add_argument("--scale", type=int, default=1, help="times as many cells per side")
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--preset")
    parser.add_argument("--scalar", choices=("passive", "buoyant"), help="add a temperature in the velocity's element")
    parser.add_argument("--refined-only", action="store_true", help="leave out the meshes that have no parent")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    options, sys.argv[1:] = parser.parse_args(), []
    if options.case:
        print(json.dumps(measure(*options.case)))
        return
    print("| Cells | Elements | Refined | Unknowns | Solver | Iterations | us | kB | GB | Estimate |")
    print("|---" * 10 + "|")
    kinds = (True,) if options.refined_only else (True, False)
    for shape, elements, is_refined in itertools.product(options.shapes, options.elements, kinds):
        if elements not in SIZES[shape] or (is_refined and elements.endswith("b")):  # bubbles need no parent
            continue
        cells, preset = options.scale * SIZES[shape][elements], options.preset
        in_own_process(shape, cells, elements, is_refined, options.scalar, 1, preset)  # fills the kernel cache
        found = in_own_process(shape, cells, elements, is_refined, options.scalar, options.steps, preset)
        row = "{unknowns:,} | {preset} | {iterations:.1f} | {us:.1f} | {kB:.1f} | {GB:.2f} | {estimate:.2f}"
        row = row.format(**found)
        print(f"| {shape} | {elements} | {'yes' if is_refined else 'no'} | {row} |", flush=True)


if __name__ == "__main__":
    main()
