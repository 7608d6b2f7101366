"""Buoyant flows: two heated cavities, Rayleigh-Benard convection, a mantle, and a stratified room at rest."""

import dataclasses

import firedrake as fd
import numpy as np
import reporting
from firedrake import cos, exp, pi, sin

import firedrake_lps as lps

QUIET = {"progress": False, "fields_every": 0}


def nusselt_number(flow, wall, conductance):
    return abs(lps.BoundaryFlux(flow, wall, "temperature")()) / conductance


def square_cavity(report):
    for ra, published in {1e6: 8.825, 1e7: 16.523}.items():  # Le Quere
        case = lps.HeatedCavity(ra=ra)
        flow = case.model()
        lps.solve_steady(flow, progress=False)
        nusselt = nusselt_number(flow, 1, case.diffusivity)
        report.row(f"square, Ra = {ra:.0e}: Nusselt number", nusselt, published, within=0.005)


def tall_cavity(report):
    """From rest the oscillation takes 1500 units of time to grow, so it starts as the steady flow's growing mode."""
    case = lps.HeatedCavity(ra=3.4e5, aspect=8, cells=24, grading=0.6, dt=0.1, rtol=1e-4)
    flow = case.model()
    lps.solve_steady(flow, progress=False)
    mode = max(lps.eigenmodes(flow, 3, near=1.84j), key=lambda mode: mode.value.real)
    report.row("8:1: growth rate of the steady flow", mode.value.real, at_least=0)
    at_probe = [lps.Probe(part.subfunctions[2], (0.181, 7.37))() for part in (mode.real, mode.imag)]
    flow.state.assign(flow.state + float(0.02 / np.hypot(*at_probe)) * mode.real)
    stepper = case.stepper(flow)
    lps.run(stepper, 200, report.folder / "tall-cavity", resume=True, **case.records(stepper), **QUIET)
    history = lps.read_history(report.folder / "tall-cavity")
    period = 1 / lps.main_frequency(history["t"][-700:], history["probe"][-700:])
    is_late = history["t"] > history["t"][-1] - 10 * period
    report.row("8:1: period", period, 3.41150, within=0.01)  # Xin and Le Quere
    report.row("8:1: mean Nusselt number", history["nusselt"][is_late].mean(), 4.57946, within=0.01)
    report.row("8:1: mean temperature at the probe", history["probe"][is_late].mean(), 0.265480, within=0.01)
    report.row("8:1: its range", np.ptp(history["probe"][is_late]), 0.042740)


def box(width, cells, elements=(2, 2, 2), grading=0.0):
    mesh = lps.refine(fd.UnitSquareMesh(4, 4, quadrilateral=True), int(np.log2(cells // 4)))
    points, knots = mesh.coordinates.dat.data, np.linspace(0, 1, cells // 2 + 1)
    points[:] = np.interp(points, knots, knots - grading * np.sin(2 * np.pi * knots) / (2 * np.pi)) * (width, 1)
    velocity, *others = elements
    spaces = [fd.VectorFunctionSpace(mesh, "CG", velocity), *(fd.FunctionSpace(mesh, "CG", k) for k in others)]
    return fd.Function(fd.MixedFunctionSpace(spaces))


def heated_from_below(space):
    return [fd.DirichletBC(space.sub(2), 1, 3), fd.DirichletBC(space.sub(2), 0, 4)]


def onset(report):
    z, ra = box(np.pi / 3.117, 16), fd.Constant(1500)
    space = z.function_space()
    bcs = [fd.DirichletBC(space.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(space.sub(0), 0, (3, 4))]
    heat = lps.Scalar("temperature", 1, buoyancy=(0, ra))
    flow = lps.NavierStokes(z, nu=1, scalars=heat, bcs=bcs + heated_from_below(space))
    critical, _ = lps.critical_parameter(flow, ra, (1500, 2000), rtol=1e-6)
    report.row("Rayleigh-Benard: critical Rayleigh number", critical, 1707.762, within=0.001)  # Chandrasekhar


def mantle(report):
    """Blankenbach et al., case 2a."""
    z = box(1, 32 if report.quick else 64, grading=0.7)
    (x, y), temperature = fd.SpatialCoordinate(z.function_space()[0].mesh()), fd.split(z)[2]
    flow = lps.Stokes(
        z,
        nu=exp(-np.log(1000) * temperature),
        stress="symmetric",
        scalars=lps.Scalar("temperature", 1, buoyancy=(0, 1e4)),
        bcs=heated_from_below(z.function_space()),
        slip="on_boundary",
    )
    flow.fields["temperature"].interpolate(1 - y + 0.1 * cos(pi * x) * sin(pi * y))
    lps.solve_steady(flow, progress=False)
    report.row("Blankenbach 2a: Nusselt number", nusselt_number(flow, 4, 1), 10.0660, within=0.01)
    report.row("Blankenbach 2a: norm of the velocity", fd.norm(flow.velocity), 480.4334, within=0.01)


def stirring(report):
    """Air in a square metre that is 10 K warmer above, after 10 s. As a plain force, buoyancy gets no special care."""
    profiles = {"linear": lambda y: 10 * y, "tanh": lambda y: 5 * fd.tanh(4 * y - 2)}
    for elements in [(1, 1, 1)] if report.quick else [(1, 1, 1), (2, 1, 2), (2, 2, 2)]:
        for name, profile in profiles.items():
            for way in ("forcing", "buoyancy"):
                z = box(1, 16, elements, grading=0.5)
                space = z.function_space()
                start = 293 + profile(fd.SpatialCoordinate(space[0].mesh())[1])
                heat, forcing = lps.Scalar("temperature", 2e-5), (0, 9.81 / 293 * (fd.split(z)[2] - 293))
                if way == "buoyancy":
                    heat, forcing = dataclasses.replace(heat, buoyancy=(0, 9.81 / 293), reference=293), None
                bcs = [fd.DirichletBC(space.sub(0), 0, "on_boundary"), fd.DirichletBC(space.sub(2), start, (3, 4))]
                flow = lps.NavierStokes(z, nu=1.5e-5, scalars=heat, forcing=forcing, bcs=bcs)
                flow.fields["temperature"].interpolate(start)
                stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 1, rtol=1e-9)
                for _ in range(10):
                    stepper.advance()
                speed = np.sqrt(2 * flow.diagnostics()["kinetic_energy"])
                report.row(f"at rest, Q{elements[0]}/Q{elements[1]}, {name}, as {way}: mean speed", speed)


def experiment(report):
    for part in (
        (square_cavity, mantle, stirring) if report.quick else (square_cavity, onset, mantle, stirring, tall_cavity)
    ):
        part(report)


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
