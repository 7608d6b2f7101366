"""Orders in time, on a flow that Q2/Q2 holds exactly in space."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, div, dot, dx, grad, inner, sin
from problems import cavity, distance, flow_space, unit_mesh

import firedrake_lps as lps


def unsteady_flow(stabilization=None):
    mesh, t, nu = unit_mesh("quadrilateral", 4), fd.Constant(0.0), 0.02
    (x, y), z = fd.SpatialCoordinate(mesh), fd.Function(flow_space(mesh, "2/2"))
    time = fd.variable(t)
    u, p = as_vector([y**2 * cos(2 * time), x * (1 + sin(3 * time))]), (x - 0.5) * cos(3 * time)
    forcing = fd.diff(u, time) - nu * div(grad(u)) + dot(grad(u), u) + grad(p)
    bcs = fd.DirichletBC(z.function_space().sub(0), u, "on_boundary")
    flow = lps.NavierStokes(z, nu=nu, forcing=forcing, bcs=bcs, time=t, stabilization=stabilization)
    flow.velocity.interpolate(u)
    return flow, u, p


def fitted_order(scheme, stabilization=None):
    counts, errors = (16, 32, 64), []
    for count in counts:
        flow, u, _ = unsteady_flow(stabilization)
        stepper = lps.TimeStepper(flow, scheme, 0.5 / count, rtol=1e-10)
        for _ in range(count):
            stepper.advance()
        assert stepper.t == pytest.approx(0.5) == float(flow.time)
        errors.append(lps.error_norm(u, flow.velocity))
    return lps.fitted_order([1 / count for count in counts], errors)


@pytest.mark.parametrize(
    ("scheme", "order"), [(lps.SemiImplicitEuler, 1), (lps.ImplicitEuler, 1), (lps.CrankNicolson, 2), (lps.BDF2, 2)]
)
def test_order(scheme, order):
    assert fitted_order(scheme()) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        *((lps.SemiImplicitEuler, 1), (lps.ImplicitEuler, 1), (lps.CrankNicolson, 2), (lps.BDF2, 2)),
        *((lps.SemiImplicitCrankNicolson, 2), (lps.ESDIRK4, 3)),
    ],
)
def test_order_with_random_steps_and_moving_boundary_values(scheme, order):
    counts, errors = (8, 16, 32) if order > 2 else (24, 48, 96), []
    flow, u, _ = unsteady_flow()
    stepper = lps.TimeStepper(flow, scheme(), 1, rtol=1e-10)
    for count in counts:
        stepper.restore(0, 0, [])
        flow.velocity.interpolate(u)
        for dt in (steps := np.resize(np.random.default_rng(0).uniform(0.5, 1.5, 8), count)) / steps.sum():
            stepper.dt = dt
            stepper.advance()
        errors.append(lps.error_norm(u, flow.velocity))
    assert stepper.t == pytest.approx(1)
    assert lps.fitted_order([1 / count for count in counts], errors) > order - 0.1


@pytest.mark.parametrize(("scheme", "method"), [(lps.CrankNicolson, lps.SUPGPSPG), (lps.BDF2, lps.LeastSquaresLPS)])
@pytest.mark.slow
def test_residual_based_methods_keep_the_order(scheme, method):
    """Without the time derivative in their residual, they would not converge on a fixed mesh."""
    assert fitted_order(scheme(), method()) > 1.85


def test_crank_nicolson_pressure_lives_at_mid_step_and_does_not_oscillate():
    flow, _, p = unsteady_flow()
    flow.pressure.assign(100)  # a wrong start, which an averaged pressure would never forget
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.02, rtol=1e-10)
    for _ in range(10):
        stepper.advance()
        flow.time.assign(stepper.t - stepper.dt / 2)
        assert lps.error_norm(p, flow.pressure) < 5e-4
    flow.time.assign(stepper.t)
    assert lps.error_norm(p, flow.pressure) > 3e-3


@pytest.mark.parametrize("scheme", [lps.SemiImplicitEuler, lps.BDF2, lps.SemiImplicitCrankNicolson])
def test_linearly_implicit_schemes_solve_once_a_step(scheme):
    stepper = lps.TimeStepper(unsteady_flow()[0], scheme(), 0.1)
    for _ in range(3):
        stepper.advance()
        assert stepper.statistics.nonlinear_iterations == 1


def blow_up(dt):
    """U' = u^2 from u = 1: implicit Euler has no real solution once 4 dt u > 1."""
    mesh = unit_mesh("quadrilateral", 4)
    u, kappa = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1), lps.Fluctuation(mesh, 0)
    v = fd.TestFunction(u.function_space())
    model = lps.Model(u, (lps.Dt(u) - u**2) * v * dx + kappa.inner(grad(u), grad(v)))
    return lps.TimeStepper(model, lps.ImplicitEuler(), dt, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_failing_step_is_retried_in_parts_and_then_named(caplog):
    stepper, expected = blow_up(0.3), 1.0
    stepper.advance()
    for _ in range(2):
        expected = (1 - np.sqrt(1 - 4 * 0.15 * expected)) / (2 * 0.15)
    assert stepper.model.state.dat.data_ro == pytest.approx(expected)
    assert ("trying 2 sub-steps" in caplog.text) == (fd.COMM_WORLD.rank == 0)
    stepper.advance()
    good = stepper.model.state.copy(deepcopy=True)
    with pytest.raises(lps.ConvergenceError, match=r"step 3 \(t = 0.9\)"):
        stepper.advance()
    assert (stepper.step, distance(good, stepper.model.state)) == (2, 0)


@pytest.mark.slow
def test_an_own_form_steps_like_the_built_in_model():
    flow, own = cavity(4, stabilization=lps.GradientLPS(delta=0.01, alpha=0.02)), cavity(4).state
    (u, p), (v, q), kappa = fd.split(own), fd.TestFunctions(own.function_space()), lps.Fluctuation(flow.mesh, 1)
    form = (
        inner(lps.Dt(u) + dot(grad(u), lps.lagged(u)), v) + 0.01 * inner(grad(u), grad(v)) - p * div(v) + q * div(u)
    ) * dx
    form += kappa.inner(grad(u), grad(v), 0.01) + kappa.inner(grad(p), grad(q), 0.02)
    for model in (flow, lps.Model(own, form, bcs=flow.bcs, nullspace=flow.nullspace)):
        stepper = lps.TimeStepper(model, lps.CrankNicolson(), 0.1, rtol=1e-11)
        for _ in range(3):
            stepper.advance()
    assert fd.errornorm(flow.velocity, own.subfunctions[0]) < 1e-10


@pytest.mark.parametrize("dt", [0, -0.1, np.inf, np.nan])
def test_a_bad_step_size_is_refused(dt):
    with pytest.raises(lps.InputError, match="dt must be a finite, positive"):
        lps.TimeStepper(cavity(4), lps.BDF2(), dt)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.BDF2, lps.ESDIRK4])
def test_a_changed_state_goes_on_like_a_new_run_but_a_changed_pressure_changes_nothing(scheme, caplog):
    def after(change, steps=2):
        flow = cavity(4)
        stepper = lps.TimeStepper(flow, scheme(), 0.1, rtol=1e-11)
        for _ in range(steps):
            stepper.advance()
        change(flow)
        for _ in range(2):
            stepper.advance()
        return flow.state

    def stir(flow):
        flow.velocity.interpolate(as_vector([0, sin(7 * fd.SpatialCoordinate(flow.mesh)[0])]))

    assert distance(after(stir), after(stir, steps=0)) < 1e-8
    assert distance(after(lambda flow: flow.pressure.assign(3)), after(lambda flow: None)) < 1e-8
    assert "first order" not in caplog.text


def test_a_multistep_scheme_that_restarts_at_every_step_says_so_once(caplog):
    stepper = lps.TimeStepper(flow := cavity(4), lps.BDF2(), 0.1)
    for _ in range(8):
        stepper.advance()
        flow.velocity.assign(0.99 * flow.velocity)
    assert caplog.text.count("bdf2 is only of first order") == 1
