"""Steps that adapt, and the consistent start."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, grad, inner
from problems import cavity, distance, flow_space, unit_mesh

import firedrake_lps as lps

dx = fd.dx(degree=4)


def scalar(rate, start=1.0, boundary=None):
    """Return the model of u' = rate(u, t), the same at every point unless there is a condition."""
    u, t = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)).assign(start), fd.Constant(0.0)
    v, bcs = fd.TestFunction(u.function_space()), boundary and fd.DirichletBC(u.function_space(), boundary(t), 1)
    return lps.Model(u, ((lps.Dt(u) - rate(u, t)) * v + inner(grad(u), grad(v)) * bool(bcs)) * dx, bcs=bcs, time=t)


def steps_until(stepper, t_end):
    steps = []
    while stepper.t < t_end:
        stepper.advance(until=t_end)
        steps.append(stepper.last_dt)
    assert stepper.t == t_end == float(stepper.model.time)
    return np.array(steps)


def value(model):
    return max(fd.COMM_WORLD.allgather(model.state.dat.data_ro.max(initial=-np.inf)))


def test_esdirk4_has_order_four_with_random_steps():
    counts, errors = (16, 32, 64), []
    for count in counts:
        stepper = lps.TimeStepper(model := scalar(lambda u, t: fd.cos(t) * u**2, 0.5), lps.ESDIRK4(), 1, rtol=1e-13)
        for dt in (steps := np.resize(np.random.default_rng(0).uniform(0.5, 1.5, 8), count)) / steps.sum():
            stepper.dt = dt
            stepper.advance()
        errors.append(abs(value(model) - 1 / (2 - np.sin(1))))
    assert lps.fitted_order([1 / count for count in counts], errors) > 3.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "tolerances"),
    [(lps.ImplicitEuler, (1e-2, 1e-4)), *((s, (1e-3, 1e-6)) for s in (lps.CrankNicolson, lps.BDF2, lps.ESDIRK4))],
)
def test_the_error_falls_with_the_tolerance_in_any_units(scheme, tolerances):
    errors = []
    for tolerance in tolerances:
        found = []
        for size, period in ((1.0, 1.0), (3e-9, 7e5)):
            a, b = fd.Constant(size), fd.Constant(period)
            model = scalar(lambda u, t, a=a, b=b: fd.cos(t / b) * u**2 / (a * b), size / 2)
            steps = steps_until(lps.TimeStepper(model, scheme(), 10 * period, tolerance=tolerance), 2 * period)
            found.append([abs(value(model) / size * (2 - np.sin(2)) - 1), *steps / period])
        assert found[1] == pytest.approx(found[0], rel=1e-2)
        assert found[0][0] < 2 * tolerance * len(steps)
        errors.append(found[0][0])
    assert errors[1] < errors[0] / 7


def test_a_field_may_grow_from_nothing_faster_than_the_scheme_is_exact_for():
    model = scalar(lambda u, t: 6 * t**5, 0.0)
    steps = steps_until(lps.TimeStepper(model, lps.CrankNicolson(), 0.1, tolerance=1e-4), 1)
    assert (value(model), len(steps) < 300) == (pytest.approx(1, rel=2e-3), True)


def test_a_fluid_that_stays_at_rest_takes_long_steps():
    space = flow_space(unit_mesh("quadrilateral", 4), "2/2")
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    flow = lps.NavierStokes(fd.Function(space), nu=0.01, forcing=(0, -9.81), bcs=walls)
    assert len(steps_until(lps.TimeStepper(flow, lps.CrankNicolson(), 0.01, tolerance=1e-5), 100)) < 20


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.BDF2, lps.ESDIRK4])
def test_a_jump_of_the_boundary_values_is_passed_with_a_warning(scheme, caplog):
    model = scalar(lambda u, t: 0, 1.0, lambda t: conditional(t > 0.3, 2.0, 1.0))
    assert len(steps_until(lps.TimeStepper(model, scheme(), 0.1, tolerance=1e-3), 10)) < 200
    assert model.state.dat.data_ro == pytest.approx(2, rel=2e-3)
    assert ("the solution jumps" in caplog.text) == (fd.COMM_WORLD.rank == 0)


def test_a_blow_up_ends_in_an_error_and_min_dt_in_a_warning(caplog):
    stepper = lps.TimeStepper(scalar(lambda u, t: u**2), lps.ESDIRK4(), 0.1, tolerance=1e-3)
    with pytest.raises(lps.ConvergenceError, match=r"from t = (1|0\.999)"):
        steps_until(stepper, 2)
    stepper = lps.TimeStepper(scalar(lambda u, t: -u), lps.BDF2(), 1, tolerance=1e-9, min_dt=0.125, max_dt=0.25)
    assert steps_until(stepper, 1).tolist() == [0.125] * 8
    assert caplog.text.count("min_dt is too long") == 1


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_the_courant_number_is_recorded_and_bounded(shape, folder):
    u = fd.Function(fd.FunctionSpace(unit_mesh(shape, 8), "CG", 2))
    model = lps.ConvectionDiffusion(u, nu=0.1, wind=fd.as_vector([1 + (t := fd.Constant(0.0)), 0]), time=t)
    lps.run(lps.TimeStepper(model, lps.BDF2(), 1, max_courant=2), 2, folder, fields_every=0, progress=False)
    history = lps.read_history(folder)
    assert history["dt"][1:] == pytest.approx(np.diff(history["t"]))
    assert history["courant"] == pytest.approx(8 * history["dt"] * (1 + history["t"]))
    assert 1.6 < np.median(history["courant"][1:]) <= history["courant"][1:].max() <= 2


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"tolerance": 0}, "tolerance must be"),
        ({"tolerance": 2}, "relative error"),
        ({"max_dt": 1}, "Give a tolerance"),
        ({"tolerance": 1e-3, "min_dt": 2, "max_dt": 1}, "exceeds max_dt"),
        ({"max_courant": 1}, "as `wind`"),
    ],
)
def test_bad_limits_are_refused(keywords, cause):
    with pytest.raises(lps.InputError, match=cause):
        lps.TimeStepper(scalar(lambda u, t: u), lps.BDF2(), 0.1, **keywords)


@pytest.mark.slow
def test_an_impulsive_start_takes_a_fifth_of_the_fixed_steps():
    def energies(times, scheme, dt, **keywords):
        stepper = lps.TimeStepper(flow := cavity(8), scheme, dt, consistent_start=True, **keywords)
        return np.array([(steps_until(stepper, t), flow.diagnostics()["kinetic_energy"])[1] for t in times]), stepper

    times = (0.25, 1, 4, 16, 64)
    exact, _ = energies(times, lps.ESDIRK4(), 1e-3, tolerance=1e-7)
    adaptive, stepper = energies(times, lps.CrankNicolson(), 1e-3, tolerance=1e-3)
    fixed, _ = energies(times, lps.CrankNicolson(), times[-1] / (5 * stepper.step))
    assert np.abs(adaptive - exact).max() < np.abs(fixed - exact).max() / 2


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.CrankNicolson, lps.BDF2])
def test_a_consistent_start_has_the_pressure_and_force_of_the_acceleration(scheme, folder):
    """Fluid at rest between slip walls is pushed at 1 + 3 t: so p = 3 (1 - x), after an impulse of 1 - x."""
    space, t = flow_space(unit_mesh("quadrilateral", 4), "2/2"), fd.Constant(0.0)
    bcs = [
        fd.DirichletBC(space.sub(0), fd.as_vector([1 + 3 * t, 0]), 1),
        fd.DirichletBC(space.sub(0).sub(1), 0, (3, 4)),
    ]
    first = {}
    for is_consistent in (False, True):
        flow = lps.Stokes(
            fd.Function(space), nu=1e-9, bcs=bcs, time=t.assign(0), stabilization=lps.GradientLPS(speed=1e4)
        )
        stepper = lps.TimeStepper(flow, scheme(), 1e-3, consistent_start=is_consistent)
        columns = {"p": lps.Probe(flow.pressure, (0.5, 0.5)), "force": lps.BoundaryForce(stepper, 1)}
        lps.run(stepper, 3e-3, folder / str(is_consistent), columns=columns, fields_every=0, progress=False)
        first[is_consistent] = lps.read_history(folder / str(is_consistent))
    assert first[False]["p"][1] == pytest.approx(500, rel=0.02)
    assert first[True]["p"] == pytest.approx(1.5, rel=0.01)
    assert first[True]["force_0"] == pytest.approx(-3, rel=0.01)


def test_a_consistent_start_leaves_consistent_data_alone():
    flow = cavity(4)
    lps.solve_steady(flow, rtol=1e-12)
    before = flow.state.copy(deepcopy=True)
    lps.TimeStepper(flow, lps.CrankNicolson(), 0.1, consistent_start=True).advance()
    assert distance(before, flow.state) < 1e-8
