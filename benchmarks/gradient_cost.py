"""The seconds of a gradient against those of the forward run without a tape. Each is the second of two."""

import time

import firedrake as fd
import firedrake.adjoint as adjoint
from firedrake import PETSc

import firedrake_lps as lps

CASES = {  # quadrilaterals or not, cells, pressure degree, Reynolds number, steps
    "Q2/Q2, 20 steps": (True, 64, 2, 10_000, 20),
    "P2/P1, 20 steps": (False, 32, 1, 10_000, 20),
    "Q2/Q2, steady": (True, 64, 2, 400, 0),
    "P2/P1, steady": (False, 32, 1, 400, 0),
}


def seconds(action):
    began = time.process_time()
    return action(), time.process_time() - began


def measure(is_quadrilateral, cells, degree, reynolds, steps):
    mesh = lps.refine(fd.UnitSquareMesh(4, 4, quadrilateral=is_quadrilateral), (cells // 4).bit_length() - 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", degree)
    nu, speed = (fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in (1 / reynolds, 1.0))
    x, forcing = fd.SpatialCoordinate(mesh)[0], fd.Function(space[0].collapse())
    lid = speed * fd.as_vector([16 * x**2 * (1 - x) ** 2, 0])
    bcs = [fd.DirichletBC(space.sub(0), lid, 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]

    def forward():
        flow = lps.NavierStokes(fd.Function(space), nu=nu, forcing=forcing, bcs=bcs)
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 2 / cells) if steps else None
        for _ in range(steps or 1):
            stepper.advance() if steps else lps.solve_steady(flow, progress=False)
        return fd.assemble(fd.split(flow.state)[0] ** 2 * fd.dx)

    for _ in range(2):
        _, plain = seconds(forward)
        with adjoint.set_working_tape():
            adjoint.continue_annotation()
            functional, taping = seconds(forward)
            adjoint.pause_annotation()
            reduced = adjoint.ReducedFunctional(functional, [adjoint.Control(c) for c in (nu, speed, forcing)])
            _, backward = seconds(reduced.derivative)
    return f"{space.dim():,} | {plain:.1f} | {taping / plain:.2f} | {backward / plain:.2f}"


if __name__ == "__main__":
    PETSc.Sys.Print("| Cavity | Unknowns | Seconds | Taped | Gradient |\n" + "|---" * 5 + "|")
    for name, case in CASES.items():
        PETSc.Sys.Print(f"| {name} | {measure(*case)} |")
