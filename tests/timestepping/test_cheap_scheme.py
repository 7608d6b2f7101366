"""Semi-implicit Crank-Nicolson with the split solver: its order, its energy, and what it is combined with."""

import logging

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, div, dot, dx, grad, inner, sin
from problems import coarse_mesh, distance, flow_space, heated_cavity, scalar_flow_space, warned, with_regions

import firedrake_lps as lps

SLOW = pytest.mark.slow
SCHEME = lps.SemiImplicitCrankNicolson()


def flow_with_outlet(shape, pair):
    """The spaces hold it exactly, and the stabilization does not see it."""
    mesh, t, nu = coarse_mesh(shape, 2), fd.Constant(0.0), 0.02
    x, z, time = fd.SpatialCoordinate(mesh), fd.Function(flow_space(mesh, pair)), fd.variable(t)
    u = as_vector([2 + x[1] ** 2 * cos(2 * time), x[0] * sin(3 * time), x[0] * x[1] * cos(time)][: len(x)])
    p = (x[0] - x[1]) * cos(3 * time)
    forcing = fd.diff(u, time) - nu * div(grad(u)) + dot(grad(u), u) + grad(p)
    traction = dot(nu * grad(u) - p * fd.Identity(len(x)), fd.FacetNormal(mesh))
    bcs = fd.DirichletBC(z.function_space().sub(0), u, [tag for tag in range(1, 2 * len(x) + 1) if tag != 2])
    keywords = {"neumann": {2: traction}, "outflow": 2, "stress": "laplacian", "convection": "skew"}
    return (
        lps.NavierStokes(z, nu=nu, forcing=forcing, bcs=bcs, time=t, stabilization=lps.OneLevelLPS(), **keywords),
        u,
        p,
    )


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "pair"),
    [
        ("triangle", "3/2"),
        ("hexahedron", "3/3"),
        ("tetrahedron", "3/2"),
    ],
)
def test_the_order_with_an_outlet_moving_boundary_values_and_unequal_steps(shape, pair):
    flow, u, p = flow_with_outlet(shape, pair)
    stepper = lps.TimeStepper(flow, SCHEME, 1, rtol=1e-8, preset="split", solver_parameters={"ksp_max_it": 200})
    counts, errors = (16, 32, 64), []
    for count in counts:
        stepper.restore(0, 0, [])
        flow.velocity.interpolate(u)
        for dt in (steps := np.resize(np.random.default_rng(0).uniform(0.5, 1.5, 8), count)) / (4 * steps.sum()):
            stepper.dt = dt
            stepper.advance()
        velocity_error = lps.error_norm(u, flow.velocity)
        flow.time.assign(stepper.t - stepper.last_dt / 2)
        errors.append((velocity_error, lps.error_norm(p, flow.pressure)))
    assert stepper.preset == "split"
    assert min(lps.fitted_order([1 / count for count in counts], own) for own in np.transpose(errors)) > 1.85


def test_no_energy_is_made_however_long_the_step():
    mesh = fd.PeriodicUnitSquareMesh(4, 4, quadrilateral=True)
    (x, y), method = 2 * fd.pi * fd.SpatialCoordinate(mesh), lps.OneLevelLPS(delta0=0, mu0=0)
    flow = lps.NavierStokes(fd.Function(flow_space(mesh, "3/2")), nu=0, stabilization=method, convection="skew")
    flow.velocity.interpolate(as_vector([sin(y) + cos(2 * y), sin(2 * x)]))
    stepper = lps.TimeStepper(flow, SCHEME, 0.5, rtol=1e-12, consistent_start=True)
    stepper.advance()
    first, energy = flow.velocity.copy(deepcopy=True), flow.diagnostics()["kinetic_energy"]
    for _ in range(5):
        stepper.advance()
    assert distance(first, flow.velocity) > 0.5
    assert flow.diagnostics()["kinetic_energy"] == pytest.approx(energy, rel=1e-9)


@SLOW
def test_long_steps_stay_stable_in_the_shear_of_a_cavitys_corners():
    energies = []
    for scheme in ("crank-nicolson", SCHEME.name):
        case = lps.Cavity.resolved(scheme=scheme, solver="multigrid")
        case.initialize(flow := case.model())
        stepper = case.stepper(flow)
        for _ in range(50):
            stepper.advance()
        energies.append(flow.diagnostics()["kinetic_energy"])
    assert stepper.statistics.linear_iterations < 10
    assert energies[1] == pytest.approx(energies[0], rel=0.01)


def duct(shape, pair, length=1.0, speed=1.0, eddies=None, **keywords):
    mesh = coarse_mesh(shape, 6 if shape in ("triangle", "quadrilateral") else 3)
    mesh.coordinates.dat.data[:] *= length
    z, x = fd.Function(flow_space(mesh, pair)), fd.SpatialCoordinate(mesh) / length
    inflow = speed * as_vector([x[1] * (2 - x[1]), 0, 0][: len(x)])
    bcs = [fd.DirichletBC(z.function_space().sub(0), inflow, 1), fd.DirichletBC(z.function_space().sub(0), 0, 3)]
    nu = 1e-3 * speed * length + (eddies(fd.split(z)[0]) if eddies else 0)
    mirror = (4, 5, 6)[: 2 * len(x) - 3]
    keywords = {"stabilization": lps.OneLevelLPS(), "stress": "symmetric"} | keywords
    flow = lps.NavierStokes(z, nu=nu, bcs=bcs, mirror=mirror, outflow=2, **keywords)
    flow.velocity.interpolate(inflow * (1 + sin(fd.pi * x[0]) / 3))
    return flow


def fixed_flow_rate():
    mesh = fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x", quadrilateral=True)
    z = fd.Function(flow_space(mesh, "3/2") * fd.FunctionSpace(mesh, "R", 0))
    (u, _, force), (v, _, r), x = fd.split(z), fd.TestFunctions(z.function_space()), fd.SpatialCoordinate(mesh)
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    extra = ((u[0] - 1) * r - force * v[0]) * dx
    flow = lps.NavierStokes(z, nu=1e-3, bcs=bcs, extra=extra, stabilization=lps.OneLevelLPS())
    flow.velocity.interpolate(x[1] * (1 - x[1]) * as_vector([6, sin(2 * fd.pi * x[0])]))
    return flow


def solid_porous_and_dye():
    mesh = with_regions(
        coarse_mesh("triangle", 6), lambda x, y: "solid" if y < 1 / 3 else "porous" if x > 0.5 else "fluid"
    )
    space, y = scalar_flow_space(mesh, "2/1/2"), fd.SpatialCoordinate(mesh)[1]
    inflow = as_vector([fd.max_value(0, (y - 1 / 3) * (1 - y)), 0])
    bcs = [fd.DirichletBC(space.sub(0), inflow, (1, 4)), fd.DirichletBC(space.sub(2), y, 1)]
    drag = lps.by_region(mesh, {"porous": 1e3, "fluid": 0, "solid": 0})
    dye = lps.Scalar("dye", 1e-4, stabilization=lps.OneLevelLPS())
    keywords = {"solid": "solid", "reaction": drag, "scalars": dye, "stabilization": lps.OneLevelLPS()}
    return lps.NavierStokes(fd.Function(space), nu=1e-3, bcs=bcs, **keywords)


def own_form_in_kilograms():
    mesh = coarse_mesh("quadrilateral", 6)
    space = fd.FunctionSpace(mesh, "CG", 1) * fd.VectorFunctionSpace(mesh, "CG", 2)
    z = fd.Function(space)
    (p, u), (q, v) = fd.split(z), fd.TestFunctions(space)
    form = (
        1e3 * inner(lps.Dt(u) + grad(u) * lps.lagged(u), v) + inner(grad(u), grad(v)) - div(v) * p - div(u) * q
    ) * dx(degree=6)
    bcs = [fd.DirichletBC(space.sub(1), fd.Constant((1, 0)), 1), fd.DirichletBC(space.sub(1), 0, (3, 4))]
    return lps.Model(z, form, bcs=bcs, fields={"p": "pressure", "u": "velocity"})


FLOWS = {
    "a duct in millimetres": (lambda: duct("quadrilateral", "4/3", length=1e-3, speed=1e-2), 1e-3),
    "tetrahedra with WALE": (lambda: duct("tetrahedron", "2/1", length=50, speed=10, eddies=lps.wale), 0.1),
    "equal orders with Smagorinsky": (lambda: duct("hexahedron", "3/3", eddies=lps.smagorinsky), 0.02),
    "SUPG": (lambda: duct("triangle", "1/1", stabilization=None), 0.02),
    "buoyancy": (lambda: heated_cavity(lps.refine(coarse_mesh("quadrilateral", 4)), "2/2/2", 1e7)[0], 0.05),
    "a fixed flow rate": (fixed_flow_rate, 0.01),
    "solid, porous and dye": (solid_porous_and_dye, 0.05),
    "an own form": (own_form_in_kilograms, 0.01),
}


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize("name", FLOWS)
def test_the_split_solver_gives_the_direct_solvers_steps(name):
    make, dt = FLOWS[name]
    flow = make()
    first, states = flow.state.copy(deepcopy=True), []
    for preset in ("direct", "split"):
        flow.state.assign(first)
        flow.time.assign(0)
        stepper = lps.TimeStepper(flow, SCHEME, dt, rtol=1e-8, preset=preset)
        for _ in range(3):
            stepper.advance()
        states.append(flow.state.copy(deepcopy=True))
    assert stepper.preset == "split"
    assert stepper.statistics.linear_iterations < 7 * 8  # for each digit
    parts = zip(*(state.subfunctions for state in states), strict=True)
    assert max(distance(direct, split) for direct, split in parts) < 1e-5


@pytest.mark.mpi
def test_a_long_step_goes_on_with_the_coupled_solver(caplog):
    caplog.set_level(logging.INFO, "firedrake_lps")
    flow = duct("quadrilateral", "4/3")
    stepper = lps.TimeStepper(flow, SCHEME, 5.0, preset="split")
    stepper.advance()
    assert stepper.preset == "direct"
    assert warned(caplog, "the split solver is slow")


def test_options_reach_the_pressures_solver_or_are_named(caplog):
    options = {"pressure_ksp_type": "gmres", "pressure_ksp_rtoll": 0.1}
    lps.TimeStepper(duct("quadrilateral", "4/3"), SCHEME, 0.01, preset="split", solver_parameters=options).advance()
    assert "solver_parameters pressure_ksp_rtoll had no effect" in caplog.text


@SLOW
def test_a_form_whose_pressure_is_not_known_goes_on_with_the_direct_solver():
    flow = own_form_in_kilograms()
    stepper = lps.TimeStepper(lps.Model(flow.state, flow.residual, bcs=flow.bcs), SCHEME, 0.01, preset="split")
    stepper.advance()
    assert stepper.preset == "direct"
    assert lps.BoundaryFlux(flow, (1, 2, 3, 4), "u")() == pytest.approx(0, abs=1e-6)


def test_the_force_balances_the_step():
    mesh = fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x", quadrilateral=True)
    z, x = fd.Function(flow_space(mesh, "3/2")), fd.SpatialCoordinate(mesh)
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    keywords = {"forcing": (1, 0), "convection": "divergence", "stabilization": lps.OneLevelLPS()}
    flow = lps.NavierStokes(z, nu=0.01, bcs=bcs, **keywords)
    flow.velocity.interpolate(x[1] * (1 - x[1]) * as_vector([6, sin(2 * fd.pi * x[0])]))
    stepper = lps.TimeStepper(flow, SCHEME, 0.02, rtol=1e-11, preset="split")
    force = lps.BoundaryForce(stepper, "on_boundary")
    for _ in range(3):
        before = fd.assemble(flow.velocity[0] * dx)
        stepper.advance()
    assert force()[0] == pytest.approx(1 - (fd.assemble(flow.velocity[0] * dx) - before) / 0.02, rel=1e-8)


@SLOW
def test_steps_that_adapt_keep_their_tolerance():
    errors = []
    for tolerance in (1e-4, 1e-7):
        flow, u, _ = flow_with_outlet("triangle", "3/2")
        flow.velocity.interpolate(u)
        stepper = lps.TimeStepper(flow, SCHEME, 1e-3, tolerance=tolerance)
        while stepper.t < 0.5:
            stepper.advance(until=0.5)
        errors.append(lps.error_norm(u, flow.velocity))
    assert errors[1] < errors[0] / 30 < 1e-3 / 30
