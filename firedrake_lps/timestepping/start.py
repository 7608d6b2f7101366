"""An initial condition that obeys the boundary conditions and constraints, with the pressure that belongs to it."""

from functools import partial

import numpy as np

from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.record import Course, SolvedStage, StageLog, StepRecord
from firedrake_lps.timestepping.schemes import combination, euler_steps, polynomial_weights
from firedrake_lps.timestepping.step import Past, Solve

_SHARES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # of the first step, tried in turn


def make_consistent(
    equations: StageEquations, time: float, past: Past, dt: float, norm: ErrorNorm, tolerance: float | None
) -> StepRecord:
    """Take four short implicit Euler steps, and put their extrapolation back to `time` into the model."""
    norm.note_start(past.states[0])
    for share in _SHARES:
        procedure = partial(_extrapolate_back, time, share * dt)
        stages = StageLog(equations.solve)
        try:
            after = procedure(past, stages)
        except ConvergenceError:
            if share == _SHARES[-1]:
                raise
            continue
        states = [solved.state for solved in stages[1:]]
        curvature = norm(np.diff(states, 2, axis=0)[0], states[-1], equations.solver.rounding_errors())
        if tolerance is None or 10 * curvature**1.5 < tolerance:  # the error is four third differences
            break
    record = StepRecord(time, 0.0, Course(past, stages, after), procedure)
    consistent: SolvedStage = record.balanced_stages(record.course)[0]
    equations.pose(time, consistent.stage)
    return record


def _extrapolate_back(time: float, dt: float, past: Past, solve: Solve) -> Past:
    """Return the state and its rate, so that forces have their inertia.

    The first step projects the data, and its pressure is the impulse that does so. It is left out.
    """
    states = euler_steps(partial(solve, time), past.states[0], dt, 4)
    state = combination(polynomial_weights([2.0, 3.0, 4.0], 0), states[1:])
    rate = combination(polynomial_weights([1.5, 2.5, 3.5], 0), list(np.diff(states, axis=0) / dt))
    return Past((state,), rate=rate)
