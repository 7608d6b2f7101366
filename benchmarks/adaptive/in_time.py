"""Meshes that adapt in time, against fixed ones: a travelling front and the cylinder's wake; and the memory."""

import argparse
import sys
import time
from pathlib import Path

arguments, sys.argv[1:] = sys.argv[1:], []  # keep the options from PETSc
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from firedrake.petsc import PETSc  # noqa: E402
from scipy.interpolate import CubicSpline  # noqa: E402
from steady import HEIGHT, HERE, onto_cylinder  # noqa: E402

import firedrake_lps as lps  # noqa: E402

show = PETSc.Sys.Print


class Front:
    """A wavy front, of width 0.008, that crosses the unit square. The error is that in L2 at the end."""

    dt, steps = 5e-4, 600
    fixed, adaptive = {"fixed": 128}, (22_000,)
    curves = None

    def coarse(self):
        return fd.UnitSquareMesh(4, 4)

    def fixed_mesh(self, cells):
        return lps.refine(fd.UnitSquareMesh(cells // 8, cells // 8), 3)

    def exact(self, mesh, t):
        x, y = fd.SpatialCoordinate(mesh)
        distance = 0.8 * x + 0.6 * y - 0.25 - t + 0.05 * fd.sin(2 * fd.pi * (0.8 * y - 0.6 * x))
        return (1 - fd.tanh(distance / 0.008)) / 2

    def build(self, mesh):
        space, t = fd.FunctionSpace(mesh, "CG", 2), fd.Constant(0.0)
        bcs = fd.DirichletBC(space, self.exact(mesh, t), (1, 3))
        c = fd.Function(space).interpolate(self.exact(mesh, t))
        return lps.ConvectionDiffusion(c, nu=0, wind=(0.8, 0.6), bcs=bcs, time=t)

    def error(self, stepper):
        for _ in range(self.steps):
            stepper.advance()
        model = stepper.model
        return fd.assemble((model.state - self.exact(model.mesh, stepper.t)) ** 2 * fd.dx(degree=8)) ** 0.5


class Wake:
    """Schaefer and Turek's 2D-2, with an inflow that is turned on, and tilted for a while to begin the shedding.

    The errors are those of the largest drag, the largest lift and the Strouhal number in the last period.
    """

    dt, steps = 0.005, 1200
    fixed = {  # noqa: RUF012
        "fixed, even": ("even_channel.geo", 2),
        "fixed, graded": ("channel.geo", 2),
        "fixed, graded, finer": ("channel.geo", 3),
    }
    adaptive = (22_000,)
    curves = {"cylinder": onto_cylinder}  # noqa: RUF012
    published = (3.2274, 0.9866, 0.30184)  # FeatFlow's, on 667,264 unknowns with dt = 1/1600

    def coarse(self):
        return lps.read_mesh(HERE / "channel.geo")

    def fixed_mesh(self, choice):
        name, levels = choice
        return lps.refine(lps.read_mesh(HERE / name), levels, curves=self.curves)

    def build(self, mesh):
        tags, t, y = lps.tags(mesh), fd.Constant(0.0), fd.SpatialCoordinate(mesh)[1]
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2)
        speed = 6 * y * (HEIGHT - y) / HEIGHT**2 * fd.tanh(8 * t) ** 2
        bcs = [
            fd.DirichletBC(space.sub(0), speed * fd.as_vector([1, 0.3 * fd.exp(-50 * (t - 0.4) ** 2)]), tags["inlet"]),
            fd.DirichletBC(space.sub(0), 0, (tags["walls"], tags["cylinder"])),
        ]
        return lps.NavierStokes(fd.Function(space), nu=1e-3, bcs=bcs, outflow="outlet", time=t)

    def error(self, stepper):
        force = lps.BoundaryForce(stepper, "cylinder")
        coefficients = 20 * np.array([stepper.advance() and force() for _ in range(self.steps)])
        drag, lift = (CubicSpline(self.dt * np.arange(self.steps), column) for column in coefficients.T)
        zeros = lift.roots(extrapolate=False)
        start, end = zeros[lift(zeros, 1) > 0][-2:]
        period = np.linspace(start, end, 2000)
        return np.abs(np.array([drag(period).max(), lift(period).max(), 0.1 / (end - start)]) / self.published - 1)


def adaptive_stepper(problem, max_unknowns, **keywords):
    keywords |= {"max_unknowns": max_unknowns, "curves": problem.curves, "rtol": 1e-4}
    return lps.AdaptiveMeshStepper(problem.build, problem.coarse(), lps.CrankNicolson(), problem.dt, **keywords)


def fixed_stepper(problem, size):
    return lps.TimeStepper(problem.build(problem.fixed_mesh(size)), lps.CrankNicolson(), problem.dt, rtol=1e-4)


def compare(problem):
    PETSc.Log.begin()
    changing = PETSc.Log.Event("LPSAdapt")
    show("| Mesh | Unknowns | Error | Seconds | Share of the changes |\n|---|---|---|---|---|")
    runs = [(kind, fixed_stepper, size) for kind, size in problem.fixed.items()]
    for kind, make, size in [*runs, *(("adaptive", adaptive_stepper, size) for size in problem.adaptive)]:
        began, before = time.perf_counter(), changing.getPerfInfo()["time"]
        stepper = make(problem, size)
        errors = ", ".join(f"{error:.1e}" for error in np.atleast_1d(problem.error(stepper)))
        seconds = time.perf_counter() - began
        share = (changing.getPerfInfo()["time"] - before) / seconds
        unknowns = stepper.model.state.function_space().dim()
        show(f"| {kind} | {unknowns:,} | {errors} | {seconds:.1f} | {share:.0%} |", flush=True)


def memory(changes=200):
    """A hump goes round a periodic square."""

    def build(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        hump = fd.exp(-50 * (fd.sin(fd.pi * x) ** 2 + fd.sin(fd.pi * y) ** 2))
        return lps.ConvectionDiffusion(
            fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(hump), nu=0, wind=(1, 0.5)
        )

    coarse = fd.PeriodicUnitSquareMesh(3, 3)
    stepper = lps.AdaptiveMeshStepper(build, coarse, lps.CrankNicolson(), 0.004, max_unknowns=3000, adapt_every=8)
    average, sizes = lps.TimeAverage(stepper.model.state), {}
    while stepper.mesh_changes < changes:
        stepper.advance()
        average.update(stepper.t)
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
        sizes[stepper.mesh_changes] = fd.COMM_WORLD.allreduce(resident)
    show("| Changes | Most MB |\n|---|---|")
    for last in range(changes // 4, changes + 1, changes // 4):
        show(f"| to {last} | {max(sizes[change] for change in range(last + 1 - changes // 4, last + 1)):.0f} |")


if __name__ == "__main__":
    parts = {"front": lambda: compare(Front()), "wake": lambda: compare(Wake()), "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=parts)
    parts[parser.parse_args(arguments).what]()
