"""A user's solver_parameters are obeyed, refused, or named in a warning."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from problems import cavity, coarse_mesh, distance, unit_mesh, warned

import firedrake_lps as lps

pytestmark = pytest.mark.mpi
SLOW = pytest.mark.slow
EXACT = 35**0.5 - 5


def riccati_step(parameters, **keywords):
    """Return one implicit Euler step of u' = 10 - u^2 from zero, and the stepper."""
    u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1))
    model = lps.Model(u, (lps.Dt(u) + u**2 - 10) * fd.TestFunction(u.function_space()) * dx(degree=4))
    stepper = lps.TimeStepper(model, lps.ImplicitEuler(), 0.1, solver_parameters=parameters, **keywords)
    stepper.advance()
    return fd.assemble(u * dx), stepper


@pytest.mark.parametrize(
    ("parameters", "expected", "accuracy"),
    [
        ({"snes_rtol": 1e-13}, EXACT, 1e-12),
        ({"snes": {"rtol": 0, "atol": 1e-12}}, EXACT, 1e-11),
        ({"snes_rtol": 0.2, "ksp_rtol": 1e-13}, 1, 1e-12),
        ({"snes_convergence_test": "skip", "snes_max_it": 2}, 11 / 12, 1e-12),
        ({"snes_convergence_test": "default"}, EXACT, 1e-6),
        ({"snes_type": "ksponly"}, 1, 1e-12),
        ({"snes_linesearch_damping": 0.5, "snes_convergence_test": "skip", "snes_max_it": 1}, 0.5, 1e-12),
        ({"snes_type": "newtontr"}, EXACT, 1e-5),
        *(({"ksp_type": kind}, EXACT, 1e-5) for kind in ("bicg", "preonly", "cg")),
    ],
    ids=str,
)
def test_an_option_is_obeyed(parameters, expected, accuracy, caplog):
    assert riccati_step(parameters)[0] == pytest.approx(expected, abs=accuracy)
    assert "no effect" not in caplog.text


def test_an_option_on_the_command_line_is_obeyed():
    fd.PETSc.Options()["riccati_snes_rtol"] = 1e-13
    assert riccati_step(None, options_prefix="riccati")[0] == pytest.approx(EXACT, abs=1e-12)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"snes_type": "newtno"}, "newtno"),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}, "absent"),
        ({"snes_mf_operator": None}, "snes_mf_operator is not supported"),
        ("direct", "must be a dictionary"),
    ],
)
def test_what_cannot_be_done_is_refused(parameters, cause):
    with pytest.raises(lps.InputError, match=cause):
        riccati_step(parameters)


def test_an_option_that_has_no_effect_is_named(caplog):
    riccati_step({"snes_rtoll": 1e-13, "mg_levels_ksp_max_it": 2, "ksp_max_it": 20, "mat_mumps_icntl_14": 50})
    assert warned(caplog, "solver_parameters snes_rtoll, mg_levels_ksp_max_it had no effect")


@pytest.mark.parametrize(("lag", "is_always_exact"), [(1, True), (-2, False), (100, False)])
def test_the_preconditioner_lags_as_it_is_told(lag, is_always_exact):
    parameters = {"snes_lag_preconditioner": lag, "ksp_rtol": 1e-9}
    statistics = lps.solve_steady(cavity(4, nu=0.02), solver_parameters=parameters, progress=False)
    assert (statistics.linear_iterations == statistics.nonlinear_iterations) == is_always_exact


@SLOW
@pytest.mark.parametrize("iteration", [lps.Newton(), lps.OseenIteration()], ids=type)
@pytest.mark.parametrize(
    "parameters",
    [{"snes_type": "newtontr"}, {"snes_convergence_test": "skip", "snes_max_it": 12}, {"ksp_type": "bcgs"}],
    ids=str,
)
def test_a_flow_is_the_same_by_other_methods(parameters, iteration):
    flows = [cavity(4, nu=0.1) for _ in range(2)]
    for flow, given in zip(flows, (None, parameters), strict=True):
        stepper = lps.TimeStepper(flow, lps.BDF2(), 0.1, tolerance=0.1, iteration=iteration, solver_parameters=given)
        stepper.advance()
    assert distance(*(flow.state for flow in flows)) < 1e-4


def test_a_krylov_method_is_kept_beside_an_unknown_in_the_real_space():
    mesh = unit_mesh("quadrilateral", 4)
    z = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0))
    (u, r), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    form = (inner(grad(u), grad(v)) + r * v + (u - 2) * s) * dx(degree=2)
    solver = lps.Solver(form == 0, z, solver_parameters={"ksp_type": "gcr", "ksp_max_it": 7})
    solver.solve()
    assert (solver.snes.ksp.getType(), solver.snes.ksp.max_it, fd.assemble(u * dx)) == ("gcr", 7, pytest.approx(2))


@pytest.mark.parametrize(
    ("shape", "levels", "family", "degree"),
    [
        ("quadrilateral", 1, "CG", 2),
        ("quadrilateral", 0, "CG", 3),
        ("triangle", 1, "DG", 1),
        pytest.param("hexahedron", 1, "CG", 2, marks=SLOW),
    ],
)
def test_a_full_matrix_does_not_end_the_process(shape, levels, family, degree):
    mesh = coarse_mesh(shape, 1)
    u = fd.Function(fd.FunctionSpace(lps.refine(mesh) if levels else mesh, family, degree))
    v = fd.TestFunction(u.function_space())
    wind = [1, 0, 0][: mesh.geometric_dimension]
    built_in = family == "CG" and lps.ConvectionDiffusion(u, nu=1, wind=wind, reaction=1, forcing=1)
    lps.solve_steady(model := built_in or lps.Model(u, (lps.Dt(u) + u - 1) * v * dx(degree=2)))
    assert fd.assemble(u * dx) == pytest.approx(1)
    assert lps.eigenmodes(model, 1)[0].value == pytest.approx(-1)


def test_a_matrix_free_matrix_outlives_its_wrapper_and_has_a_transpose():
    space = fd.FunctionSpace(mesh := unit_mesh("quadrilateral", 4), "CG", 2)
    u, v, bcs = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 0, 1)
    form = u.dx(0) * v * dx(degree=4) + lps.Fluctuation(mesh, 1).inner(grad(u), v.dx(1) * fd.Constant((1, 2)))
    free, stored = (lps.assemble(form, bcs=bcs, mat_type=kind).petscmat for kind in ("matfree", "aij"))
    gc.collect()
    x, (first, second) = free.createVecRight(), free.createVecs()
    x.setRandom()
    for product in ("mult", "multTranspose"):
        getattr(free, product)(x, first)
        getattr(stored, product)(x, second)
        assert np.isclose((first - second).norm(), 0, atol=1e-12 * second.norm())
