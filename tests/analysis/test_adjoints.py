"""Gradients through the tape, against Taylor's remainder and central differences."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import as_vector, dot, dx, grad, inner, sin
from problems import coarse_mesh, flow_space, unit_mesh

import firedrake_lps as lps
from firedrake_lps.assembly.arrays import values_of

SLOW = pytest.mark.slow
TIGHT = {"rtol": 1e-13}  # the differences divide what a solve leaves by their step


@pytest.fixture(autouse=True)
def tape():
    with adjoint.set_working_tape() as working:
        adjoint.continue_annotation()
        yield working
        adjoint.pause_annotation()


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def given(space, expression):
    with adjoint.stop_annotating():
        return fd.Function(space).interpolate(expression)


def assert_exact(functional, *controls):
    """Check the replay, and the derivative by each control in a direction that is not its own."""
    adjoint.pause_annotation()
    for control in controls:
        reduced = adjoint.ReducedFunctional(functional, adjoint.Control(control))
        direction = control.copy(deepcopy=True)
        if direction.ufl_element().family() != "Real":
            x = fd.SpatialCoordinate(control.function_space().mesh())
            direction.interpolate(control * (1 + sin(3 * x[0] + 2 * x[1])) / 2)
        ends = [reduced(fd.Function(control).assign(control + step * direction)) for step in (1e-4, -1e-4)]
        assert reduced(control) == pytest.approx(float(functional), rel=1e-8)
        assert direction._ad_dot(reduced.derivative()) == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=2e-6, abs=0)
    assert adjoint.taylor_test(reduced, control, direction.assign(direction / 10)) > 1.9


def channel(mesh, pair, *, is_enclosed=False, **keywords):
    """Return a flow, and its viscosity, forcing, boundary profile and that one's amplitude."""
    space, x = flow_space(mesh, pair), fd.SpatialCoordinate(mesh)
    vectors, rest = space[0].collapse(), [0] * (len(x) - 2)
    nu, amplitude = real(mesh, 0.03), real(mesh, 1.0)
    forcing = given(vectors, as_vector([1 + x[1], x[0] * x[1] + 0.3, *rest]))
    along = x[0] if is_enclosed else x[1]
    profile = given(vectors, as_vector([4 * along * (1 - along) * (1 + 0.3 * along), 0, *rest]))
    driven, walls = (4, (1, 2, 3)) if is_enclosed else (1, (3, 4))
    bcs = [fd.DirichletBC(space.sub(0), amplitude * profile, driven), fd.DirichletBC(space.sub(0), 0, walls)]
    return (
        lps.NavierStokes(fd.Function(space), nu=nu, forcing=forcing, bcs=bcs, **keywords),
        nu,
        forcing,
        profile,
        amplitude,
    )


def energy(flow):
    u, p = fd.split(flow.state)[:2]
    return fd.assemble((inner(u, u) + (p + 1) ** 2 * fd.SpatialCoordinate(flow.mesh)[0]) * dx(degree=4))


@pytest.mark.mpi
def test_an_own_form_with_a_weight_that_depends_on_the_unknown():
    mesh = unit_mesh("quadrilateral", 4)
    space, x, kappa = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh), lps.Fluctuation(mesh, 1)
    u, v, nu = fd.Function(space), fd.TestFunction(space), real(mesh, 0.05)
    source, inflow = given(space, 1 + x[0] * x[1]), given(space, 1 + sin(2 * x[1]))
    load = lps.assemble(source * v * dx(degree=4) + kappa.inner(grad(source), grad(v)))
    terms = kappa.inner(grad(u), grad(v), 0.1 * kappa.max(u**2))
    form = (nu * inner(grad(u), grad(v)) + u * u.dx(0) * v) * dx(degree=6) + terms - load
    u.interpolate(fd.Constant(1))
    lps.solve(form == 0, u, fd.DirichletBC(space, inflow, 1), solver_parameters={"snes_rtol": 1e-12})
    assert_exact(lps.assemble(u**2 * dx(degree=4) + 1e3 * lps.action(terms, u)), source, inflow, nu)


@SLOW
@pytest.mark.mpi
def test_a_linear_solver_whose_data_are_its_last_solution_and_changing_conditions():
    mesh = unit_mesh("quadrilateral", 4)
    space, x = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    u, w, v, t = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(0.0)
    first, level, bc = given(space, 1 + x[0] * x[1]), real(mesh, 2.0), fd.DirichletBC(space, 0, 1)
    a = (w + t * w.dx(0)) * v * dx(degree=4) + lps.Fluctuation(mesh, 1).inner(grad(w), grad(v), 0.1)
    solver = lps.Solver(a == u**2 * v * dx(degree=4), u.assign(first), bc)
    for step in (1, 2):
        t.assign(0.1 * step)
        bc.set_value(level**step * x[1])
        solver.solve()
    last = values_of(u)
    assert_exact(fd.assemble(u**2 * dx), first, level)
    assert (values_of(u) == last).all()


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "levels", "pair", "is_enclosed", "preset"),
    [
        ("quadrilateral", 2, "2/2", True, "multigrid"),
        ("triangle", 1, "2/1", False, None),
        ("tetrahedron", 0, "1/1", False, "multigrid"),
    ],
)
def test_a_steady_flow_with_the_default_method(shape, levels, pair, is_enclosed, preset, caplog):
    mesh = unit_mesh(shape, 4 if shape == "tetrahedron" else 8, levels)
    flow, *controls = channel(mesh, pair, is_enclosed=is_enclosed, outflow=() if is_enclosed else 2)
    lps.solve_steady(flow, preset=preset, progress=False, **TIGHT)
    assert_exact(energy(flow), *controls)
    assert "stalled" not in caplog.text


@pytest.mark.mpi
@SLOW
def test_a_flow_in_time_from_rest():
    flow, *controls = channel(unit_mesh("quadrilateral", 4), "2/2")
    stepper, total = lps.TimeStepper(flow, lps.CrankNicolson(), 0.1, **TIGHT), 0
    for _ in range(3):
        stepper.advance()
        total += energy(flow)
    assert_exact(total, *controls)


def burgers(scheme, **keywords):
    """Return a stepper, and its initial state, viscosity and boundary amplitude."""
    mesh = unit_mesh("quadrilateral", 4)
    space, x, kappa = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh), lps.Fluctuation(mesh, 1)
    first, nu, amplitude = given(space, 1 + x[0] * sin(2 * x[1] + 0.3)), real(mesh, 0.05), real(mesh, 1.0)
    u, v, t = fd.Function(space).assign(first), fd.TestFunction(space), fd.Constant(0.0)
    form = (lps.Dt(u) * v + nu * inner(grad(u), grad(v)) + lps.lagged(u) * u.dx(0) * v - t * v) * dx(degree=6)
    form += kappa.inner(grad(u), grad(v), 0.05 * kappa.max(lps.lagged(u) ** 2))
    model = lps.Model(u, form, bcs=fd.DirichletBC(space, 1 + amplitude * t * x[1], 1), time=t)
    return lps.TimeStepper(model, scheme(), 0.05, **TIGHT | keywords), first, nu, amplitude


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("scheme", "keywords"),
    [
        (lps.CrankNicolson, {"tolerance": 1e-3}),
        pytest.param(lps.BDF2, {}, marks=SLOW),
        pytest.param(lps.ESDIRK4, {}, marks=SLOW),
        pytest.param(lps.SemiImplicitCrankNicolson, {"preset": "split"}, marks=SLOW),
    ],
)
def test_each_kind_of_scheme(scheme, keywords):
    stepper, *controls = burgers(scheme, **keywords)
    for step in range(3):
        stepper.advance()
        if step == 1:
            stepper.dt *= 0.7
    assert_exact(fd.assemble(stepper.model.state**3 * dx), *controls)


@pytest.mark.parametrize("scheme", [lps.CrankNicolson, *(pytest.param(s, marks=SLOW) for s in (lps.BDF2, lps.ESDIRK4))])
def test_a_checkpoint_schedule_changes_nothing_and_keeps_few_states(scheme):
    found = []
    for schedule in (None, Revolve(8, 2)):
        with adjoint.set_working_tape() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            adjoint.continue_annotation()
            stepper, first, nu, _ = burgers(scheme)
            for step in tape.timestepper(iter(range(8))):
                stepper.advance()
                total = fd.assemble(stepper.model.state**3 * dx) if step == 7 else None
            adjoint.pause_annotation()
            kept = sum(output.checkpoint is not None for block in tape.get_blocks() for output in block.get_outputs())
            reduced = adjoint.ReducedFunctional(total, [adjoint.Control(first), adjoint.Control(nu)])
            numbers = [*map(values_of, reduced.derivative()), [reduced([first, real(stepper.model.mesh, 0.07)])]]
            found.append((kept, np.concatenate([*numbers, *map(values_of, reduced.derivative())])))
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-7, abs=1e-10)
    assert found[1][0] < found[0][0] / 2


@SLOW
def test_a_run_of_a_channel_with_a_given_flow_rate(folder):
    mesh = lps.refine(fd.PeriodicRectangleMesh(3, 2, 1, 1, direction="x", quadrilateral=True))
    space = fd.MixedFunctionSpace([*flow_space(mesh, "2/1"), fd.FunctionSpace(mesh, "R", 0)])
    z, nu, rate = fd.Function(space), real(mesh, 0.1), real(mesh, 1.0)
    (u, _, drive), (v, _, test) = fd.split(z), fd.TestFunctions(space)
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    extra, method = ((u[0] - rate) * test - drive * v[0]) * dx(degree=4), lps.ThreeTermLPS(speed=1)
    flow = lps.NavierStokes(z, nu=nu, bcs=walls, extra=extra, stabilization=method)
    lps.run(lps.TimeStepper(flow, lps.ImplicitEuler(), 0.1, **TIGHT), 0.2, folder, fields_every=0, progress=False)
    assert_exact(fd.assemble(drive**2 * dx), nu, rate)


def test_a_control_on_a_coarser_level_is_followed_through_prolong():
    mesh = unit_mesh("quadrilateral", 4)
    parent = lps.parent_mesh(mesh)
    coarse = given(fd.FunctionSpace(parent, "CG", 2), 1 + fd.SpatialCoordinate(parent)[0])
    lps.prolong(coarse, fine := fd.Function(fd.FunctionSpace(mesh, "CG", 2)))
    assert_exact(fd.assemble(fine**3 * dx), coarse)


@pytest.mark.mpi
@SLOW
@pytest.mark.parametrize(
    "reading",
    [
        lambda flow: lps.BoundaryForce(flow, 3)() @ [1, 2] + lps.BoundaryTorque(flow, 4, (0.3, 0.1))(),
        lambda flow: lps.BoundaryFlux(flow, 2)() + lps.BoundaryFlux(flow, 1, "pressure")(),
        lambda flow: np.linalg.norm(lps.Probe(flow.velocity, [(0.3, 0.4), (0.9, 0.8), (0.1, 0.1)])() - [0.1, 0.2]),
        lambda flow: lps.Probe(flow.pressure**2, (0.3, 0.4))().item(),
        lambda flow: sum(flow.diagnostics().values()),
        lambda flow: lps.error_norm(fd.SpatialCoordinate(flow.mesh)[0], flow.pressure, remove_mean=True),
        lambda flow: fd.assemble(lps.split_scales(flow.velocity)[1] ** 2 * dx),
        lambda flow: fd.assemble(lps.wall_shear_stress(flow, 3) ** 2 * fd.ds + lps.vorticity(flow.velocity) ** 2 * dx),
    ],
    ids=["forces", "fluxes", "probes", "probe", "history", "norm", "scales", "fields"],
)
def test_a_diagnostic_may_be_the_functional(reading):
    flow, nu, _, profile, _ = channel(unit_mesh("quadrilateral", 4), "2/2")
    lps.solve_steady(flow, **TIGHT)
    with adjoint.stop_annotating():
        plain = reading(flow)
    functional = reading(flow)
    assert functional == pytest.approx(plain, rel=1e-12)
    assert_exact(functional, profile, nu)


@SLOW
@pytest.mark.parametrize("scheme", [lps.CrankNicolson(), lps.SemiImplicitEuler(), lps.ESDIRK4()], ids=type)
@pytest.mark.parametrize("has_schedule", [False, True])
def test_the_force_and_the_average_of_a_flow_in_time(scheme, has_schedule, tape):
    if has_schedule:
        tape.enable_checkpointing(Revolve(4, 2))
    flow, nu, _, profile, _ = channel(unit_mesh("quadrilateral", 4), "2/2", stabilization=lps.GradientLPS(speed=1))
    stepper, total = lps.TimeStepper(flow, scheme, 0.1, **TIGHT), 0.0
    force, average = lps.BoundaryForce(stepper, 1), lps.TimeAverage(flow.velocity)
    probe = lps.Probe(flow.velocity, (0.3, 0.4))
    for _ in tape.timestepper(iter(range(4))):
        stepper.advance()
        average.update(stepper.t)
        total += force()[0] + fd.assemble(average.mean**2 * dx) + probe()[0]
    assert_exact(total, profile, nu)


@SLOW
def test_what_has_no_derivative_may_be_looked_at_but_is_no_functional(folder):
    flow, nu, _, profile, _ = channel(unit_mesh("quadrilateral", 4), "2/2")
    stepper, probe = lps.TimeStepper(flow, lps.ImplicitEuler(), 0.1, **TIGHT), lps.Probe(flow.velocity, (0.3, 0.4))
    keywords = {"columns": {"probe": probe}, "report": lambda: {"probe": probe()}, "fields_every": 0}
    summary = lps.run(stepper, 0.2, folder, progress=False, **keywords)
    np.testing.assert_allclose(summary["results"]["probe"], probe())
    assert summary["last"]["probe_1"] == probe()[1]
    total = energy(flow) / lps.profile_extrema(profile[0], (0, 0), (0, 1))[1].value  # which no control changes
    unfollowed = {
        "profile_extrema": total + lps.profile_extrema(flow.pressure, (0, 0.4), (1, 0.4))[0].value,
        "lps.profile_extrema": total + lps.profile_extrema(flow.velocity.sub(0), (0.5, 0), (0.5, 1))[1].value,
        "a probe of a component": total + lps.Probe(flow.velocity.sub(0), (0.3, 0.4))().item(),
        "dissipation_field": total + fd.assemble(lps.dissipation_field(model=flow) * dx),
        "Make it before": total + lps.BoundaryForce(stepper, 1)()[0],
    }
    assert_exact(total, nu)
    for words, functional in unfollowed.items():
        reduced = adjoint.ReducedFunctional(functional, adjoint.Control(nu))
        assert np.isnan(reduced(real(flow.mesh, 0.05)))
        with pytest.raises(lps.InputError, match=words):
            reduced.derivative()


def test_a_probe_keeps_the_hessians_of_firedrake():
    mesh = coarse_mesh("triangle", 2)
    control = given(fd.FunctionSpace(mesh, "CG", 1), 1 + fd.SpatialCoordinate(mesh)[0])
    functional = (lps.Probe(control, [(0.2, 0.3), (0.7, 0.4)])() ** 3).sum()
    adjoint.pause_annotation()
    reduced = adjoint.ReducedFunctional(functional, adjoint.Control(control))
    reduced.derivative()
    assert control._ad_dot(reduced.hessian(control)) == pytest.approx(6 * (1.2**3 + 1.7**3))


@SLOW
def test_discontinuity_capturing_is_differentiated_too():
    mesh = coarse_mesh("triangle", 6)
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, slope, inflow = (
        fd.Function(space),
        real(mesh, 0.4),
        given(space, fd.tanh(20 * x[1] - 6) + 0.1 * x[1] + 0.05 * x[0]),
    )
    keywords = {"bcs": fd.DirichletBC(space, inflow, (1, 3)), "stabilization": lps.SUPG(capturing=True)}
    lps.solve_steady(lps.ConvectionDiffusion(u, nu=1e-6, wind=(1, slope), **keywords), **TIGHT)
    assert_exact(fd.assemble(dot(grad(u), grad(u)) * dx), inflow, slope)


def test_what_is_not_supported_is_refused(folder):
    mesh = lps.refine(coarse_mesh("quadrilateral", 2))
    shift, nu = fd.Function(mesh.coordinates.function_space()), fd.Constant(0.1)
    mesh.coordinates.assign(mesh.coordinates + shift)
    u, source = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), real(mesh, 1.0)
    model = lps.ConvectionDiffusion(u, nu=nu, wind=(1, 0), reaction=1, forcing=source)
    lps.solve_steady(model)
    total = fd.assemble(u**2 * dx)
    for control, words in ((shift, "shape derivatives"), (nu, "Constant cannot be a control")):
        with pytest.raises(lps.InputError, match=words):
            adjoint.ReducedFunctional(total, adjoint.Control(control)).derivative()
    reduced = adjoint.ReducedFunctional(total, adjoint.Control(source))
    reduced.derivative()
    with pytest.raises(lps.InputError, match="Hessians"):
        reduced.hessian(source)
    with pytest.raises(lps.InputError, match="matrix with LPS terms"):
        lps.assemble(lps.derivative(model.residual, u))
    with pytest.raises(lps.InputError, match=r"Write w\[0\]"):
        lps.solve_steady(lps.ConvectionDiffusion(u, nu=nu, wind=(1, 0), reaction=1, forcing=shift.sub(0)))
    lps.run(lps.TimeStepper(model, lps.ImplicitEuler(), 0.1), 0, folder, fields_every=0)
    with pytest.raises(lps.CheckpointError, match="no tape"):
        lps.run(lps.TimeStepper(model, lps.ImplicitEuler(), 0.1), 0, folder, fields_every=0, resume=True)
