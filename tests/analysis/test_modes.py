"""Eigenmodes against exact values, dense computations and disturbed runs."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner, pi
from problems import cavity, coarse_mesh, flow_space, unit_mesh

import firedrake_lps as lps
from firedrake_lps.analysis.modes.survey import leading_modes
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.models.placeholders import Rate, substitute

pytest.importorskip("slepc4py", reason="a site's Firedrake may lack it; install.sh builds it")
SLOW = pytest.mark.slow


def values(modes):
    return np.array([mode.value for mode in modes])


def whole(function):
    return np.concatenate(function.comm.allgather(values_of(function)))


def vector_of(mode):
    return whole(mode.real) + 1j * whole(mode.imag)


def by_differences(model):
    """Return the free rows, and dense A and M from differences of the residual alone."""
    space, rate = model.state.function_space(), fd.Function(model.state.function_space())
    residual, own = VectorAssembler(substitute(model.residual, Rate, rate)), len(values_of(rate))
    first = space.comm.exscan(own) or 0
    fixed = np.concatenate(space.comm.allgather(first + constrained_rows(space, model.bcs)))
    free, matrices = np.setdiff1d(np.arange(space.dim()), fixed), []
    for function in (model.state, rate):
        base, columns = values_of(function), []
        for column in free:
            ends = []
            for step in (1e-6, -1e-6):
                write_values(function, base + step * (np.arange(first, first + own) == column))
                ends.append(whole(residual())[free])
            columns.append((ends[0] - ends[1]) / 2e-6)
        write_values(function, base)
        matrices.append(np.transpose(columns))
    return free, *matrices


def assert_like_dense(model, near, count=5):
    free, A, M = by_differences(model)
    if model.nullspace is not None:
        A[-1, -1] += 1  # the last unknown is a pressure
    exact = scipy.linalg.eigvals(-A, M)
    exact = exact[np.isfinite(exact)]
    direct, adjoint = (lps.eigenmodes(model, count, near=near, adjoint=flag) for flag in (False, True))
    assert abs(values(direct) - near) == pytest.approx(np.sort(abs(exact - near))[:count], rel=1e-6)
    assert values(adjoint) == pytest.approx(values(direct), rel=1e-7)
    if model.nullspace is not None:
        A[-1, -1] -= 1
    for right, left in zip(direct, adjoint, strict=True):
        x, y, matrix = vector_of(right)[free], vector_of(left)[free], A + right.value * M
        assert max(abs(matrix @ x).max() / abs(x).max(), abs(y.conj() @ matrix).max() / abs(y).max()) < 1e-7
        assert max(right.residual, left.residual) < 1e-7


@pytest.mark.mpi
def test_convection_and_diffusion_have_the_exact_values():
    errors = []
    for cells in (8, 16):
        u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", cells), "CG", 2))
        model = lps.ConvectionDiffusion(
            u, nu=0.2, wind=(1, 0.5), bcs=fd.DirichletBC(u.function_space(), 0, "on_boundary")
        )
        exact = -1.25 / 0.8 - 0.2 * pi**2 * np.array([2, 5, 5, 8])
        errors.append(abs(values(lps.eigenmodes(model, 4)) / exact - 1).max())
    assert errors[1] < min(errors[0] / 12, 1e-4)


@pytest.mark.mpi
def test_a_complex_point_gets_the_nearest_waves_and_not_their_conjugates():
    u = fd.Function(fd.FunctionSpace(lps.refine(fd.PeriodicUnitIntervalMesh(32)), "CG", 3))
    model = lps.ConvectionDiffusion(u, nu=0.001, wind=(1,))
    for near, numbers in ((19j, [3, 4, 2]), (-12j, [-2, -1, -3]), (0, [0, 1, -1])):  # zero is a value itself
        k = 2 * pi * np.array(numbers)
        modes = lps.eigenmodes(model, 3, near=near)
        assert values(modes) == pytest.approx(1j * k - 0.001 * k**2, abs=1e-4)
    assert [fd.assemble((mode.real**2 + mode.imag**2) * dx) for mode in modes] == pytest.approx([1, 1, 1])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "pair", "levels", "near"),
    [
        ("quadrilateral", "2/2", 1, -1 + 2j),
        pytest.param("triangle", "2/1", 1, 0.0, marks=SLOW),
        pytest.param("triangle", "2/2", 0, 1j, marks=SLOW),
    ],
)
def test_a_cavity_agrees_with_a_dense_computation(shape, pair, levels, near):
    lps.solve_steady(flow := cavity(4, pair, nu=0.02, shape=shape, levels=levels), rtol=1e-11)
    before = values_of(flow.state)
    assert_like_dense(flow, near)
    assert (values_of(flow.state) == before).all()


@pytest.mark.mpi
@SLOW
def test_an_unknown_in_the_real_space_agrees_with_a_dense_computation():
    mesh = unit_mesh("quadrilateral", 4)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "R", 0))
    (u, control), (v, w), kappa = fd.split(z), fd.TestFunctions(z.function_space()), lps.Fluctuation(mesh, 1)
    form = (lps.Dt(u) * v + 0.1 * inner(grad(u), grad(v)) + u.dx(0) * v - control * v) * dx
    form += (lps.Dt(control) + 9 * u + control / 2) * w * dx + kappa.inner(grad(u), grad(v), 0.01)
    assert_like_dense(lps.Model(z, form, bcs=fd.DirichletBC(z.function_space().sub(0), 0, 1)), 2j, 3)


def test_fluid_at_rest_has_the_stokes_mode_in_any_units():
    for length, nu in ((1.0, 1.0), (1e-4, 1e-6)):
        mesh = lps.refine(fd.SquareMesh(6, 6, length, quadrilateral=True))
        z = fd.Function(flow_space(mesh, "2/2"))
        flow = lps.NavierStokes(z, nu=fd.Constant(nu), bcs=fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary"))
        (mode,) = lps.eigenmodes(flow, 1)
        # The first buckling load of a clamped square plate
        assert mode.value * length**2 / nu == pytest.approx(-52.3447, rel=1e-3)


@SLOW
def test_a_disturbed_run_decays_and_turns_like_its_mode():
    lps.solve_steady(flow := cavity(8, "2/1", nu=2e-3, shape="triangle"), rtol=1e-12)
    (mode,), steady = lps.eigenmodes(flow, 1, near=1j), values_of(flow.state)
    write_values(flow.state, steady + 1e-6 * values_of(mode.real))
    stepper, count = lps.TimeStepper(flow, lps.ESDIRK4(), 0.1), flow.velocity.dat.data_ro.size
    for _ in range(20):
        stepper.advance()
    parts = np.column_stack([values_of(mode.real), -values_of(mode.imag)])[:count]
    factor = complex(*np.linalg.lstsq(parts, (values_of(flow.state) - steady)[:count] / 1e-6)[0])
    assert abs(mode.value.imag) > 0.3
    assert np.log(factor) / 2 == pytest.approx(mode.value, abs=1e-4)


@pytest.mark.mpi
def test_the_critical_parameter_of_a_reaction_is_exact():
    u, growth = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 8), "CG", 2)), fd.Constant(0.0)
    v, bcs = fd.TestFunction(u.function_space()), fd.DirichletBC(u.function_space(), 0, "on_boundary")
    model = lps.Model(u, (lps.Dt(u) * v + inner(grad(u), grad(v)) - growth**2 * u * v) * dx(degree=4), bcs=bcs)
    value, mode = lps.critical_parameter(model, growth, (1, 2), rtol=1e-6)
    assert value == float(growth) == pytest.approx(pi * 2**0.5, rel=1e-4)
    assert abs(mode.value) < 1e-3
    with pytest.raises(lps.InputError, match="Does the model read"):
        lps.critical_parameter(model, fd.Constant(0.0), (1, 2))


def test_bad_requests_are_named():
    u = fd.Function(fd.FunctionSpace(coarse_mesh("triangle", 3), "CG", 1))
    v, bcs = fd.TestFunction(u.function_space()), fd.DirichletBC(u.function_space(), 0, "on_boundary")
    model = lps.Model(u, (lps.Dt(u) * v + inner(grad(u), grad(v))) * dx(degree=2), bcs=bcs)
    assert len(lps.eigenmodes(model, 4)) == 4
    with pytest.raises(lps.ConvergenceError, match="only 4 of 5 modes"):
        lps.eigenmodes(model, 5)
    with pytest.raises(lps.InputError, match="no time derivative"):
        lps.eigenmodes(lps.Model(u, u * v * dx), 1)
    for arguments in ((model, 0), (model, 1, "2j"), (model, 1, float("nan")), (u, 1)):
        with pytest.raises(lps.InputError):
            lps.eigenmodes(*arguments)


@pytest.mark.mpi
@pytest.mark.parametrize(("count", "near"), [(5, 0), (9, 5j), (21, -30.0), pytest.param(26, -100 + 40j, marks=SLOW)])
def test_a_repeated_value_comes_with_all_its_copies(count, near):
    u = fd.Function(fd.FunctionSpace(fd.PeriodicUnitSquareMesh(12, 12, quadrilateral=True), "CG", 1))
    v, cosines = fd.TestFunction(u.function_space()), np.cos(2 * np.pi * np.arange(12) / 12)
    model = lps.Model(u, (lps.Dt(u) * v + inner(grad(u), grad(v))) * dx(degree=4))
    along_a_line = 6 * 12**2 * (1 - cosines) / (2 + cosines)
    exact = -np.add.outer(along_a_line, along_a_line).ravel()
    modes = lps.eigenmodes(model, count, near)
    assert abs(values(modes) - near) == pytest.approx(np.sort(abs(exact - near))[:count], abs=1e-6)
    assert np.linalg.cond(np.array([*map(vector_of, modes)])) < 10
    found = values(leading_modes(model, 6, [0, 1]))
    assert found[:5] == pytest.approx(np.sort(exact)[::-1][:5], abs=1e-6)
    assert len(found) == 6


def growing(rate):
    """Return a model whose leading mode is constant, with a growth rate that is a function of a Constant."""
    u, parameter = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)), fd.Constant(0.0)
    v = fd.TestFunction(u.function_space())
    return lps.Model(
        u, ((lps.Dt(u) - rate(parameter) * u) * v + 1e3 * inner(grad(u), grad(v))) * dx(degree=2)
    ), parameter


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("rate", "guesses"),
    [
        (lambda a: 0.02 + fd.exp((1000 - a) / 2), (990, 1000)),
        (lambda a: 1e-3 + (a - 5) ** 2, (1, 2)),
        (lambda a: fd.conditional(a < 3.3, -1 - a, a), (1, 4)),
        (lambda a: 1e-300 * a, (1, 2)),
    ],
    ids=["falls steeply", "nearly touches", "jumps", "neutral"],
)
def test_an_onset_that_does_not_exist_is_an_error(rate, guesses):
    with pytest.raises(lps.LPSError, match=r"no onset was found|neither grows nor decays"):
        lps.critical_parameter(*growing(rate), guesses)


@pytest.mark.parametrize(
    ("rate", "guesses", "onset"),
    [(lambda a: fd.exp((1000 - a) / 2) - 0.02, (990, 1000), 1000 + 2 * np.log(50)), (lambda a: a + a**3, (1, 2), 0)],
)
def test_a_steep_onset_and_one_at_zero_are_found(rate, guesses, onset):
    model, parameter = growing(rate)
    value, _ = lps.critical_parameter(model, parameter, guesses)
    assert value == float(parameter) == pytest.approx(onset, rel=1e-4, abs=1e-6)
