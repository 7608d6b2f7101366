"""A first state that obeys the boundary conditions and constraints, with the pressure that belongs to it."""

import numpy as np

from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.past import Solve, Stage
from firedrake_lps.timestepping.schemes import combination, polynomial_weights

_SHARES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # of the first step, tried in turn


def make_consistent(
    equations: StageEquations, time: float, state: np.ndarray, dt: float, norm: ErrorNorm, tolerance: float | None
) -> None:
    """Take four short implicit Euler steps, and put their extrapolation back to `time` into the model.

    The first step projects the data, and its pressure is the impulse that does so. It is left out.
    """
    for share in _SHARES:
        try:
            states = short_steps(equations.solve, time, state, step := share * dt)
        except ConvergenceError:
            if share == _SHARES[-1]:
                raise
            continue
        curvature = norm(np.diff(states[1:], 2, axis=0)[0], states[-1], equations.solver.rounding_errors())
        if tolerance is None or 10 * curvature**1.5 < tolerance:  # the error is four third differences
            break
    state = extrapolated(states)
    rate = combination(polynomial_weights([1.5, 2.5, 3.5], 0), list(np.diff(states, axis=0) / step))
    equations.pose(time, Stage(0.0, 1 / dt, rate - state / dt, state))  # so that forces have their inertia


def short_steps(solve: Solve, time: float, state: np.ndarray, step: float) -> list[np.ndarray]:
    """Return the states after each of the four steps."""
    states = []
    for count in range(4):
        states.append(state := solve(time + count * step, Stage(step, 1 / step, -state / step, state)))
    return states


def extrapolated(states: list[np.ndarray]) -> np.ndarray:
    """Return the state before those steps, as the last three tell it."""
    return combination(polynomial_weights([2.0, 3.0, 4.0], 0), states[1:])
