"""The Krylov iterations of multigrid on the meshes that users bring, on as many ranks as this is launched with.

Water enters a channel 0.1 m high, and leaves it through an outlet. Each entry is the iterations of a linear solve.
"""

import argparse
import itertools
import logging
import tempfile
from pathlib import Path

import firedrake as fd
import gmsh
from firedrake import COMM_WORLD, PETSc

import firedrake_lps as lps

HEIGHT, LENGTH, NU = 0.1, 0.3, 1e-6
REYNOLDS = {"steady": 100, "unsteady": 10_000}
COURANT_NUMBERS = (0.5, 20)
STEPS = 3
INLET, OUTLET, WALLS = 1, 2, 3
CELLS = {2: {"1/1": 64, "2/2": 32, "2/1": 32}, 3: {"1/1": 12, "2/2": 6, "2/1": 6}}  # across the channel
PRESET = "multigrid"  # in the plane it is the default only for larger problems


def draw_obstacle(dimension, size):
    """A disk or a ball, at which the cells are a fifth of the size."""
    occ, middle = gmsh.model.occ, HEIGHT / 2
    if dimension == 2:
        channel = occ.addRectangle(0, 0, 0, LENGTH, HEIGHT)
        body = occ.addDisk(HEIGHT, middle, 0, HEIGHT / 8, HEIGHT / 8)
    else:
        channel, body = occ.addBox(0, 0, 0, LENGTH, HEIGHT, HEIGHT), occ.addSphere(HEIGHT, middle, middle, HEIGHT / 8)
    occ.cut([(dimension, channel)], [(dimension, body)])
    occ.synchronize()
    positions = {tag: occ.getCenterOfMass(dimension - 1, tag)[0] for _, tag in gmsh.model.getEntities(dimension - 1)}
    inlet, *walls, outlet = sorted(positions, key=positions.get)
    for tag, parts in ((INLET, [inlet]), (OUTLET, [outlet]), (WALLS, walls)):
        gmsh.model.addPhysicalGroup(dimension - 1, parts, tag)
    gmsh.model.addPhysicalGroup(dimension, [channel])
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 5 * 3.14 * HEIGHT / 4 / size)


def graded(dimension, cells, is_simplex):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "channel.msh")
        if COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.RecombineAll", not is_simplex and dimension == 2)
            gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 0 if is_simplex else dimension - 1)
            draw_obstacle(dimension, HEIGHT / cells * (1 if is_simplex else 1.25 * dimension - 0.5))
            gmsh.model.mesh.generate(dimension)
            gmsh.write(str(path))
            gmsh.finalize()
        return lps.read_mesh(path), (WALLS,)


def box(dimension, cells, is_simplex):
    if dimension == 2:
        return fd.RectangleMesh(3 * cells, cells, LENGTH, HEIGHT, quadrilateral=not is_simplex), (3, 4)
    return fd.BoxMesh(3 * cells, cells, cells, LENGTH, HEIGHT, HEIGHT, hexahedral=not is_simplex), (3, 4, 5, 6)


def add_boundary_layer(mesh, cells):
    """Make the cells at the lower wall a hundred times as long as they are thick."""
    heights, first = mesh.coordinates.dat.data[:, 1], 1 / cells
    share = (0.01 - first**3) / (1 - first**3)
    heights[:] = share * heights + (1 - share) * heights**4 / HEIGHT**3


def channel(dimension, is_simplex, kind, pair, levels, reynolds):
    cells = CELLS[dimension][pair]
    mesh, walls = (graded if kind == "Gmsh" else box)(dimension, cells >> levels, is_simplex)
    mesh = lps.refine(mesh, levels) if levels else mesh
    if kind == "thin":
        add_boundary_layer(mesh, cells)
    velocity, pressure = map(int, pair.split("/"))
    space = fd.VectorFunctionSpace(mesh, "CG", velocity) * fd.FunctionSpace(mesh, "CG", pressure)
    profile = fd.product(4 * s / HEIGHT * (1 - s / HEIGHT) for s in list(fd.SpatialCoordinate(mesh))[1:])
    inflow = fd.Constant(reynolds * NU / HEIGHT) * fd.as_vector([profile, 0, 0][:dimension])
    bcs = [fd.DirichletBC(space.sub(0), inflow, INLET), fd.DirichletBC(space.sub(0), 0, walls)]
    return lps.NavierStokes(fd.Function(space), nu=fd.Constant(NU), bcs=bcs, outflow=OUTLET)


class FallBacks(logging.Handler):
    """Marks each change to the sturdier smoother or to the direct solver."""

    marks = ""

    def emit(self, record):
        self.marks += {"multigrid is slow": " (sturdy)", "multigrid stalled": " (direct)"}.get(record.msg[:17], "")


FALL_BACKS = FallBacks()


def entry(statistics):
    marks, FALL_BACKS.marks = FALL_BACKS.marks, ""
    linear, nonlinear = (sum(getattr(s, f"{kind}_iterations") for s in statistics) for kind in ("linear", "nonlinear"))
    return f"{linear / nonlinear:.0f}{marks}"


def measure(*case):
    """The steps start from the steady flow, at a hundredth of its viscosity."""
    flow = channel(*case, REYNOLDS["steady"])
    entries = [f"{flow.state.function_space().dim():,}", entry([lps.solve_steady(flow, preset=PRESET, progress=False)])]
    steady = flow.state.copy(deepcopy=True)
    (nu,) = (constant for constant in flow.constants().values() if float(constant) == NU)
    nu.assign(NU * REYNOLDS["steady"] / REYNOLDS["unsteady"])
    for courant in COURANT_NUMBERS:
        flow.state.assign(steady)
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), courant / flow.formulation.courant_rate(), preset=PRESET)
        statistics = []
        for _ in range(STEPS):
            stepper.advance()
            statistics.append(stepper.statistics)
        entries.append(entry(statistics))
    return entries


def main():
    shapes = {"triangle": (2, True), "quadrilateral": (2, False), "tetrahedron": (3, True), "hexahedron": (3, False)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=shapes, default=list(shapes))
    parser.add_argument("--meshes", nargs="+", choices=("Gmsh", "thin"), default=("Gmsh", "thin"))
    parser.add_argument("--elements", nargs="+", choices=CELLS[2], default=list(CELLS[2]))
    parser.add_argument("--levels", nargs="+", type=int, default=(0, 1))
    options = parser.parse_args()
    PETSc.Options().setValue("options_left", False)  # PETSc has seen these arguments too
    logging.getLogger("firedrake_lps").addHandler(FALL_BACKS)
    logging.getLogger("firedrake_lps").setLevel(logging.INFO)
    columns = ["Cells", "Mesh", "Elements", "Refinements", "Unknowns", "Steady", *map(str, COURANT_NUMBERS)]
    PETSc.Sys.Print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for shape, *case in itertools.product(options.shapes, options.meshes, options.elements, options.levels):
        if (shape, case[0]) == ("hexahedron", "Gmsh") and case[1] != "1/1" and case[2]:
            continue  # Gmsh's coarsest hexahedra would give a million unknowns
        PETSc.Sys.Print(f"| {' | '.join([shape, *map(str, case), *measure(*shapes[shape], *case)])} |")


if __name__ == "__main__":
    main()
