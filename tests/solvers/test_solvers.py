"""`lps.solve` with Firedrake's keywords, the nonlinear iterations and continuation."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from problems import cavity, distance, flow_space, unit_mesh

import firedrake_lps as lps

pytestmark = pytest.mark.mpi


def stokes():
    mesh = unit_mesh("quadrilateral", 8)
    space, kappa, (x, y) = flow_space(mesh, "1/1"), lps.Fluctuation(mesh, 0), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    a = (inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx + kappa.inner(
        grad(p), grad(q), 0.1 * kappa.diameter**2
    )
    exact = fd.as_vector([y, x])  # with the pressure x - 1/2
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    return a, v[0] * dx, fd.DirichletBC(space.sub(0), exact, "on_boundary"), nullspace, exact


KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-12}
SCHUR = KRYLOV | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_ksp_type": "preonly"}
MASS = {"pc_type": "python", "pc_python_type": "firedrake.MassInvPC"}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}


@pytest.mark.parametrize(
    "parameters",
    [
        None,
        SCHUR | {"mat_type": "nest", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "jacobi"},
        SCHUR | {"mat_type": "matfree", "fieldsplit_0": ASSEMBLED, "fieldsplit_1": MASS},
    ],
    ids=["default", "nest", "matfree"],
)
def test_a_linear_problem_with_a_null_space(parameters):
    a, L, bc, nullspace, exact = stokes()
    z = fd.Function(a.arguments()[0].function_space())
    lps.solve(a == L, z, bcs=bc, nullspace=nullspace, solver_parameters=parameters, appctx={"mu": 1.0})
    assert lps.error_norm(exact, z.subfunctions[0]) < 1e-9
    assert lps.error_norm(exact[1], z.subfunctions[1], remove_mean=True) < 1e-8


@pytest.mark.slow
def test_firedrake_solves_with_the_assembled_matrix():
    mesh = unit_mesh("quadrilateral", 8)
    space, kappa, (x, y) = fd.FunctionSpace(mesh, "CG", 1), lps.Fluctuation(mesh, 0), fd.SpatialCoordinate(mesh)
    u, v, bc = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, fd.sin(9 * x) * y, "on_boundary")
    a, L = inner(grad(u), grad(v)) * dx + kappa.inner(grad(u), grad(v), 5.0), v * dx
    ours, theirs = fd.Function(space), fd.Function(space)
    lps.solve(a == L, ours, bcs=bc)
    fd.solve(lps.assemble(a, bcs=bc), theirs, fd.assemble(L))
    assert distance(ours, theirs) < 1e-12


def test_a_solver_is_reusable_and_keeps_the_state_when_it_fails():
    mesh = unit_mesh("quadrilateral", 8)
    u, kappa, source = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), lps.Fluctuation(mesh, 0), fd.Constant(2.0)
    v = fd.TestFunction(u.function_space())
    solver = lps.Solver((u + u**3 - source) * v * dx + kappa.inner(grad(u), grad(v)) == 0, u)
    for value, root in ((2, 1), (10, 2)):
        source.assign(value)
        solver.solve()
        assert u.dat.data_ro == pytest.approx(root)
    source.assign(np.nan)
    with pytest.raises(lps.ConvergenceError, match="NaN"):
        solver.solve()
    assert u.dat.data_ro == pytest.approx(2)


def test_the_iterations_agree_and_anderson_helps():
    flows = [cavity(8, nu=1 / 400) for _ in range(3)]
    iterations = (lps.Newton(), lps.OseenIteration(), lps.OseenIteration(anderson=0))
    counts = [
        lps.solve_steady(f, rtol=1e-10, iteration=i).nonlinear_iterations
        for f, i in zip(flows, iterations, strict=True)
    ]
    assert max(distance(flows[0].state, flow.state) for flow in flows[1:]) < 1e-7
    assert counts[0] < counts[1] < counts[2]
    assert abs(fd.assemble(flows[0].pressure * dx)) < 1e-14


def test_continuation_reaches_a_flow_that_newton_alone_does_not(caplog):
    flow = cavity(16, nu=1 / 5000)
    with caplog.at_level("INFO", "firedrake_lps"):
        lps.solve_steady(flow)
    assert ("times the viscosity" in caplog.text) == (fd.COMM_WORLD.rank == 0)
    with lps.assemble(flow.residual, bcs=flow.bcs).dat.vec_ro as residual:
        assert residual.norm() < 1e-9


@pytest.mark.parametrize("load", [0.6, 2.0])
def test_continuation_passes_a_fold(load):
    """The negative solutions of u^3 - u = g end at g = 0.385, where a line search finds a least residual."""
    u = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 0)).assign(-2)
    factor, v = fd.Constant(1.0), fd.TestFunction(u.function_space())
    model = lps.Model(u, (u**3 - u - load + fd.ln(factor)) * v * fd.dx)
    model.viscosity_factor = factor
    lps.solve_steady(model, progress=False)
    assert u.dat.data_ro == pytest.approx(np.roots([1, 0, -1, -load]).real.max(), rel=1e-7)
