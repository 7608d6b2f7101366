"""Schaefer and Turek's steady cylinders, 2D-1 and 3D-1Z, on adapted and on uniform meshes."""

import argparse
import resource
import sys
import time
from functools import partial
from pathlib import Path

arguments, sys.argv[1:] = sys.argv[1:], []  # keep the options from PETSc
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from firedrake.petsc import PETSc  # noqa: E402

import firedrake_lps as lps  # noqa: E402

HERE = Path(__file__).parent
HEIGHT = 0.41
EXACT = {2: (5.57953523384, 0.010618948146), 3: (6.18533, 0.009401)}  # John's; Braack and Richter's


def build(degree, mesh):
    tags, x = lps.tags(mesh), fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree)
    speed = {2: 0.3, 3: 0.45}[len(x)] * fd.product(4 * s * (HEIGHT - s) / HEIGHT**2 for s in list(x)[1:])
    bcs = [
        fd.DirichletBC(space.sub(0), fd.as_vector([speed, 0, 0][: len(x)]), tags["inlet"]),
        fd.DirichletBC(space.sub(0), 0, (tags["walls"], tags["cylinder"])),
    ]
    return lps.NavierStokes(fd.Function(space), nu=1e-3, bcs=bcs)


def coefficient(axis, flow):
    return 500 / HEIGHT ** (flow.dimension - 2) * lps.BoundaryForce(flow, "cylinder")()[axis]


def onto_cylinder(points):
    centre = np.array([0.2 if points.shape[1] == 2 else 0.5, 0.2])
    offsets = points[:, :2] - centre
    return np.column_stack([centre + 0.05 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True), points[:, 2:]])


def uniform(build, coarse, levels):
    PETSc.Sys.Print("| Unknowns | Drag's error | Lift's error | Seconds | So far |\n|---|---|---|---|---|")
    first = time.perf_counter()
    for level in range(1, levels + 1):
        began = time.perf_counter()
        flow = build(lps.refine(coarse, level, curves={"cylinder": onto_cylinder}))
        lps.solve_steady(flow, progress=False)
        drag, lift = (abs(coefficient(axis, flow) / exact - 1) for axis, exact in enumerate(EXACT[flow.dimension]))
        unknowns = flow.state.function_space().dim()
        own, total = (time.perf_counter() - start for start in (began, first))
        PETSc.Sys.Print(f"| {unknowns:,} | {drag:.1e} | {lift:.1e} | {own:.1f} | {total:.1f} |", flush=True)


def adaptive(build, coarse, axis, tolerance, max_unknowns):
    result = lps.solve_adaptive(
        build,
        coarse,
        goal=partial(coefficient, axis),
        tolerance=tolerance,
        max_unknowns=max_unknowns,
        curves={"cylinder": onto_cylinder},
    )
    PETSc.Sys.Print("| Unknowns | Error | Estimate over it | Seconds |\n|---|---|---|---|")
    for level in result.levels:
        error = abs(level.value / EXACT[result.model.dimension][axis] - 1)
        PETSc.Sys.Print(f"| {level.unknowns:,} | {error:.1e} | {level.error / error:.2f} | {level.seconds:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("drag", "lift", "uniform"))
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    parser.add_argument("--degree", type=int, default=2)
    parser.add_argument("--tolerance", type=float, default=1e-5)
    parser.add_argument("--max-unknowns", type=int)
    parser.add_argument("--levels", type=int, default=5, help="of the uniform meshes")
    options = parser.parse_args(arguments)
    coarse = lps.read_mesh(HERE / {2: "channel.geo", 3: "duct.geo"}[options.dimension])
    of_degree = partial(build, options.degree)
    if options.what == "uniform":
        uniform(of_degree, coarse, options.levels)
    else:
        adaptive(of_degree, coarse, ("drag", "lift").index(options.what), options.tolerance, options.max_unknowns)
    peak = fd.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    PETSc.Sys.Print(f"\nPeak memory: {peak:.1f} GB")


if __name__ == "__main__":
    main()
