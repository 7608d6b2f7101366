"""A tape that is replayed with new controls gives what a fresh run gives, or is refused."""

import gc

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
import scipy.linalg
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import as_vector, dx, grad, inner
from problems import coarse_mesh, unit_mesh, warned
from test_adjoints import real, tape  # noqa: F401 (a fixture)

import firedrake_lps as lps
from firedrake_lps.assembly.arrays import values_of

pytestmark = pytest.mark.mpi
SLOW = pytest.mark.slow
dq = dx(degree=4)


def slope(reduced):
    derivative = reduced.derivative()
    return derivative.comm.allreduce(values_of(derivative).sum())


def assert_like_fresh_runs(experiment, mesh, first=1.0, other=1.7):
    """Compare a tape with untaped runs of `experiment`, which makes a functional of a Real number."""
    reduced = adjoint.ReducedFunctional(experiment(control := real(mesh, first)), adjoint.Control(control))
    adjoint.pause_annotation()
    for value in (first, other):
        if value != first:
            assert reduced(real(mesh, value)) == pytest.approx(experiment(real(mesh, value)), rel=1e-8)
        ends = [experiment(real(mesh, value + step)) for step in (1e-4, -1e-4)]
        assert slope(reduced) == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-6)


def decay(rate, scheme=lps.ImplicitEuler, mesh=None, time=None, source=0):
    """Return u and a stepper for u' = source - rate u from u = 1."""
    u = fd.Function(fd.FunctionSpace(mesh or unit_mesh("quadrilateral", 4), "CG", 1))
    u.dat.data[:] = 1
    model = lps.Model(u, (lps.Dt(u) + rate * u - source) * fd.TestFunction(u.function_space()) * dq, time=time)
    return u, lps.TimeStepper(model, scheme(), 0.1, rtol=1e-12)


def advance(stepper, steps):
    for _ in range(steps):
        stepper.advance()


READINGS = {
    "lps.assemble": lambda u, t: lps.assemble((u - t) ** 2 * dq),
    "firedrake.assemble": lambda u, t: fd.assemble((u - t) ** 2 * dq),
    "interpolate": lambda u, t: fd.assemble(fd.Function(u.function_space()).interpolate(u * fd.sin(t)) ** 2 * dq),
    "project": lambda u, t: fd.assemble(fd.project(u * t, u.function_space()) ** 2 * dq),
    "probe": lambda u, t: lps.Probe(u**2 * t, (0.3, 0.4))().item(),
    "error_norm": lambda u, t: lps.error_norm(t, u) ** 2,
}


@pytest.mark.parametrize("reading", READINGS)
def test_a_functional_may_read_the_time(reading):
    t = fd.Constant(0.0)

    def experiment(rate):
        u, stepper = decay(rate, time=t.assign(0.0))
        total = READINGS[reading](u, t)
        for _ in range(3):
            stepper.advance()
            total += READINGS[reading](u, t)
        return total

    assert_like_fresh_runs(experiment, unit_mesh("quadrilateral", 4))


def test_data_that_are_written_behind_the_tapes_back_are_followed():
    def experiment(rate):
        source = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        (u, stepper), total = decay(rate, source=source), 0
        for step in range(3):
            source.dat.data[:] = step**2
            stepper.advance()
            total += lps.assemble(u * source * dq)
        return total

    assert_like_fresh_runs(experiment, mesh := unit_mesh("quadrilateral", 4))


def test_a_finished_tape_may_be_collected_on_some_ranks_only():
    mesh = coarse_mesh("quadrilateral", 4)
    source = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    with adjoint.set_working_tape() as finished:
        fd.assemble(source.assign(3.0) * dq)
    if mesh.comm.rank == 0:
        del finished
        gc.collect()

    def experiment(rate):
        u, stepper = decay(rate, source=source, mesh=mesh)
        advance(stepper, 2)
        return lps.assemble(u * dq)

    assert_like_fresh_runs(experiment, mesh)


def test_a_mesh_that_moves_behind_the_tapes_back_is_followed():
    mesh = coarse_mesh("quadrilateral", 2)
    first = mesh.coordinates.dat.data_ro.copy()

    def experiment(rate):
        (u, stepper), total = decay(rate, mesh=mesh, source=fd.SpatialCoordinate(mesh)[0]), 0
        for step in range(3):
            mesh.coordinates.dat.data[:] = (1 + step) * first
            stepper.advance()
            total += fd.assemble(u**2 * dq)
        return total

    assert_like_fresh_runs(experiment, mesh)


def test_a_state_that_is_changed_behind_the_tapes_back_is_refused():
    u, stepper = decay(rate := real(unit_mesh("quadrilateral", 4), 1.0))
    stepper.advance()
    u.dat.data[:] *= 2
    stepper.advance()
    reduced = adjoint.ReducedFunctional(fd.assemble(u * dq), adjoint.Control(rate))
    for use in (reduced.derivative, lambda: reduced(rate)):
        with pytest.raises(lps.InputError, match="behind the tape's back"):
            use()


@pytest.mark.parametrize("way", ["directly", "through a number", "in the functional"])
def test_a_replay_with_a_constant_as_control_is_refused(way):
    number, constant = adjoint.AdjFloat(1.0), fd.Constant(1.0)
    if way == "through a number":
        constant.assign(number)
    u, stepper = decay(1 if way == "in the functional" else constant)
    control = adjoint.Control(number if way == "through a number" else constant)
    stepper.advance()
    reduced = adjoint.ReducedFunctional(lps.assemble((constant if way == "in the functional" else 1) * u * dq), control)
    with pytest.raises(lps.InputError, match="a Constant cannot be a control"):
        reduced(2.0 if way == "through a number" else fd.Constant(2.0))


@pytest.mark.parametrize("scheme", [lps.BDF2, lps.ESDIRK4])
def test_a_state_after_a_spin_up_is_a_control_once_the_stepper_restarts(scheme):
    for remedy in (None, "restart", "assign"):
        u, stepper = decay(fd.Constant(1.0), scheme)
        with adjoint.stop_annotating():
            advance(stepper, 3)
        with adjoint.set_working_tape():
            with adjoint.stop_annotating():
                start = u.copy(deepcopy=True) if remedy == "assign" else u
            control = adjoint.Control(start)
            {"restart": stepper.restart, "assign": lambda: u.assign(start), None: lambda: None}[remedy]()  # noqa: B023
            advance(stepper, 5)
            reduced = adjoint.ReducedFunctional(fd.assemble(u * dq), control)
            if remedy is None:
                with pytest.raises(lps.InputError, match=r"stepper\.restart\(\)"):
                    reduced.derivative()
                continue
            with adjoint.stop_annotating():
                fresh, from_one = decay(fd.Constant(1.0), scheme)
                advance(from_one, 5)
                factor = fd.assemble(fresh * dq)
                assert slope(reduced) == pytest.approx(factor, rel=1e-9)
                assert reduced(fd.Function(u.function_space()).assign(3)) == pytest.approx(3 * factor, rel=1e-9)


def test_another_control_after_a_spin_up_keeps_the_earlier_states_also_on_a_second_tape():
    mesh = unit_mesh("quadrilateral", 4)

    def experiment(wanted):
        rate = real(mesh, 0.5)
        u, stepper = decay(rate, lps.BDF2)
        with adjoint.set_working_tape():
            advance(stepper, 2)
            if adjoint.annotate_tape():
                adjoint.ReducedFunctional(fd.assemble(u * dq), adjoint.Control(rate))(real(mesh, 9.0))
        rate.assign(wanted)
        advance(stepper, 2)
        return fd.assemble(u * dq)

    assert_like_fresh_runs(experiment, mesh)


def cavity(lid, **keywords):
    mesh = unit_mesh("quadrilateral", 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    bcs = [fd.DirichletBC(space.sub(0), as_vector([lid, 0]), 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]
    return lps.NavierStokes(fd.Function(space), nu=0.1, bcs=bcs, stabilization=lps.GradientLPS(speed=1), **keywords)


@SLOW
def test_the_force_at_a_consistent_start_is_replayed(folder):
    forces = []
    stepper = lps.TimeStepper(
        cavity(lid := real(unit_mesh("quadrilateral", 4), 1.0)), lps.BDF2(), 0.1, rtol=1e-11, consistent_start=True
    )
    force = lps.BoundaryForce(stepper, 4)
    lps.run(stepper, 0.1, folder, columns={"drag": lambda: forces.append(force()[0]) or 0}, fields_every=0)
    for value in forces:
        assert adjoint.ReducedFunctional(value, adjoint.Control(lid))(lid) == pytest.approx(float(value), rel=1e-8)


def test_norms_of_a_flow_at_rest_have_a_gradient():
    flow = cavity(lid := real(unit_mesh("quadrilateral", 4), 0.0))
    lps.solve_steady(flow, progress=False)
    values = flow.diagnostics()
    total = values["kinetic_energy"] + values["physical_dissipation"] ** 2 + lps.error_norm(0, flow.pressure) ** 2
    reduced = adjoint.ReducedFunctional(total, adjoint.Control(lid))
    assert slope(reduced) == 0
    assert reduced(real(flow.mesh, 1.0)) > 0.01


@SLOW
def test_a_pressure_drop_is_a_control():
    mesh = unit_mesh("quadrilateral", 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2)

    def experiment(drop):
        bcs = [fd.DirichletBC(space.sub(0), 0, (3, 4)), fd.DirichletBC(space.sub(1), 12 * drop, 1)]
        lps.solve_steady(flow := lps.NavierStokes(fd.Function(space), nu=1, bcs=bcs), rtol=1e-12)
        return lps.BoundaryFlux(flow, 2)() ** 2 + lps.BoundaryForce(flow, 3)()[0]

    assert_like_fresh_runs(experiment, mesh)


@SLOW
@pytest.mark.parametrize("has_terms", [False, True])
def test_the_compilers_quadrature_degree_is_that_of_the_adjoint_too(has_terms):
    mesh = unit_mesh("quadrilateral", 4)
    space, x, keywords = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), {"quadrature_degree": 2}

    def experiment(growth):
        u, v = fd.Function(space), fd.TestFunction(space)
        form = (inner(grad(u), grad(v)) + (u - fd.exp(5 * growth * x[0])) * v) * dx
        lps.solve(form == 0, u, form_compiler_parameters=keywords)
        terms = lps.Fluctuation(mesh, 0).inner(grad(u), grad(u)) if has_terms else 0
        return lps.assemble(u**3 * dx + terms, form_compiler_parameters=keywords)

    assert_like_fresh_runs(experiment, mesh, 0.5, 0.7)


@pytest.mark.parametrize("schedule", [SingleMemoryStorageSchedule, lambda: Revolve(5, 2)])
def test_a_part_of_an_earlier_solution_survives_a_schedule(schedule):
    mesh, working = unit_mesh("quadrilateral", 4), adjoint.get_working_tape()
    working.enable_checkpointing(schedule())
    z, load = fd.Function(fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * 2)), real(mesh, 2.0)
    pairs = zip(fd.split(z), fd.TestFunctions(z.function_space()), strict=True)
    lps.solve(sum((a**3 + a - load) * b for a, b in pairs) * dq == 0, z, solver_parameters={"snes_rtol": 1e-13})
    u, stepper = decay(z.subfunctions[1])
    for step in working.timestepper(iter(range(5))):
        stepper.advance()
        mean = fd.assemble(u * dq) if step == 4 else None
    adjoint.pause_annotation()
    reduced = adjoint.ReducedFunctional(mean, adjoint.Control(load))
    assert slope(reduced) == pytest.approx(-0.5 / 1.1**6 / 4)
    reduced(real(mesh, 10.0))  # the rate is then 2
    assert slope(reduced) == pytest.approx(-0.5 / 1.2**6 / 13)


@pytest.mark.parametrize("parameters", [{"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12}, None])
def test_two_different_null_spaces_and_the_first_guess(parameters):
    mesh = unit_mesh("quadrilateral", 4)
    space, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    w, v = fd.TrialFunction(space), fd.TestFunction(space)
    a = (inner(grad(w), grad(v)) + 3 * w.dx(0) * v) * dq
    with adjoint.stop_annotating():
        matrix, left, shape = fd.assemble(a).petscmat, fd.Function(space), fd.Function(space).interpolate(x[0] ** 2)
    first, last = matrix.getOwnershipRange()
    dense = np.vstack(mesh.comm.allgather(matrix[first:last, :].reshape(last - first, -1)))
    left.dat.data[:] = mesh.comm.bcast(scipy.linalg.null_space(dense.T))[first:last, 0]
    bases = fd.VectorSpaceBasis(constant=True, comm=mesh.comm), fd.VectorSpaceBasis([left], comm=mesh.comm)

    def experiment(size):
        u, load = fd.Function(space).assign(size), size * fd.action(a, shape) + size**2 * v * dq
        lps.solve(a == load, u, nullspace=bases[0], transpose_nullspace=bases[1], solver_parameters=parameters)
        return fd.assemble((u + x[0]) ** 2 * dq)

    assert_like_fresh_runs(experiment, mesh)


def test_a_gradient_through_a_fixed_number_of_iterations_gets_a_warning(caplog):
    mesh = unit_mesh("quadrilateral", 4)
    u, load = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), real(mesh, 2.0)
    form = (u**3 + u - load) * fd.TestFunction(u.function_space()) * dq
    lps.solve(form == 0, u, solver_parameters={"snes_type": "ksponly"})
    adjoint.ReducedFunctional(fd.assemble(u * dq), adjoint.Control(load)).derivative()
    assert warned(caplog, "the gradient is that of the converged equations")
