"""The cavity in stock Firedrake, as a careful user would write it. Prints seconds per step as JSON.

Q2/Q1 with grad-div, Crank-Nicolson, and Newton with MUMPS. The lagged variant keeps the factors
for 20 Jacobians as the preconditioner of FGMRES.
"""

import json
import sys
import time

import firedrake as fd
from firedrake import div, dot, grad, inner

GRAD_DIV, DT = 0.281, 0.05
FACTORIZE = {
    "mat_type": "aij",
    "snes_rtol": 1e-6,
    "snes_atol": 1e-12,
    "snes_stol": 0,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,
}
LAG = {"ksp_type": "fgmres", "ksp_rtol": 1e-3, "snes_lag_preconditioner": 20, "snes_lag_preconditioner_persists": True}


def seconds_per_step(cells, steps):
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, previous = fd.Function(space), fd.Function(space)
    (u, p), (u_old, _), (v, q) = fd.split(state), fd.split(previous), fd.TestFunctions(space)
    nu, new_share, inverse_dt = fd.Constant(1.0), fd.Constant(1.0), fd.Constant(0.0)

    integrand = inverse_dt * inner(u - u_old, v) + q * div(u) - p * div(v)
    for share, w in ((new_share, u), (1 - new_share, u_old)):
        integrand += share * (inner(dot(grad(w), w), v) + nu * inner(grad(w), grad(v)) + GRAD_DIV * div(w) * div(v))
    bcs = [fd.DirichletBC(space.sub(0), fd.Constant((1, 0)), 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]
    problem = fd.NonlinearVariationalProblem(integrand * fd.dx(degree=6), state, bcs)
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])

    def solver(parameters):
        return fd.NonlinearVariationalSolver(problem, nullspace=nullspace, solver_parameters=parameters)

    steady = solver(
        FACTORIZE | LAG | {"snes_lag_preconditioner": 3, "snes_lag_preconditioner_persists": False}
    )  # not timed
    for reynolds in (100, 400, 1000):
        nu.assign(1 / reynolds)
        steady.solve()
    start, times = state.copy(deepcopy=True), {}
    for constant, value in ((nu, 1e-4), (new_share, 0.5), (inverse_dt, 1 / DT)):
        constant.assign(value)
    for name, parameters in {"stock": FACTORIZE, "lagged": FACTORIZE | LAG}.items():
        state.assign(start)
        unsteady, began = solver(parameters), time.perf_counter()
        for _ in range(steps):
            previous.assign(state)
            unsteady.solve()
        times[name] = (time.perf_counter() - began) / steps
    return times


if __name__ == "__main__":
    print(json.dumps(seconds_per_step(int(sys.argv[1]), int(sys.argv[2]))))
