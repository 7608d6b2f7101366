"""The two ways to get through a step: at a given size, or at one that adapts."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.solvers.couplings import FieldLayout
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.timestepping.clock import Clock
from firedrake_lps.timestepping.control import Attempt, Controller, StepLimits, step_towards
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.predictor import Predictor
from firedrake_lps.timestepping.record import Course, StageLog, StepRecord
from firedrake_lps.timestepping.schemes import Scheme
from firedrake_lps.timestepping.step import Past, Solve, Step, StepResult

_MOST_FAILURES = 8  # in one step, each of which quarters it


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished step, the size of the next one, and whether that has to be a first one."""

    record: StepRecord
    next_dt: float
    is_jump: bool = False


def _take(scheme: Scheme, step: Step) -> StepResult:
    result = scheme.take_step(step)
    if not isinstance(result, StepResult):
        raise InputError(f"{type(scheme).__name__}.take_step must return an lps.StepResult")
    return result


def _in_parts(scheme: Scheme, t: float, dt: float, parts: int, past: Past, solve: Solve) -> Past:
    """Take equal sub-steps, with no extrapolated guess: after a failure it is more likely to mislead."""
    inner = past
    for part in range(parts):
        result = _take(scheme, Step(inner, dt / parts, partial(solve, t + part * dt / parts)))
        inner = inner.after(dt / parts, result.state, result.rate).newest(scheme.levels)
    return past.after(dt, inner.states[0], inner.rate)


class Strategy:
    """What both ways share."""

    def __init__(self, model: Model, scheme: Scheme, equations: StageEquations) -> None:
        self._model = model
        self._scheme = scheme
        self._equations = equations
        self._layout = FieldLayout(model.state.function_space())
        self._predictor = Predictor(self._layout)

    def take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        """Take a step of at most the `remaining` time, and leave the model in its new state."""
        outcome = self._take(past, clock, remaining)
        record = outcome.record
        state = record.course.after.states[0]
        write_values(self._model.state, state)
        if not self._scheme.keeps_rate:  # its stages guess by themselves
            self._predictor.record((state - past.states[0]) / record.dt, self._equations.solver.field_weights())
        return outcome

    def _take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        raise NotImplementedError

    def _whole(self, past: Past, t: float, dt: float, *, needs_error: bool) -> tuple[StepRecord, np.ndarray | None]:
        stages = StageLog(self._equations.solve)
        guess = self._predictor.guess(past.states[0], dt)
        result = _take(self._scheme, Step(past, dt, partial(stages, t), guess, needs_error))
        course = Course(past.newest(self._scheme.levels), stages, past.after(dt, result.state, result.rate))
        return StepRecord(t, dt, course, partial(_in_parts, self._scheme, t, dt, 1)), result.error

    def _split(self, past: Past, t: float, dt: float, parts: int) -> StepRecord:
        stages = StageLog(self._equations.solve)
        procedure = partial(_in_parts, self._scheme, t, dt, parts)
        after = procedure(past, stages)
        return StepRecord(t, dt, Course(past.newest(self._scheme.levels), stages, after), procedure)

    def _warn(self, message: str) -> None:
        log(self._layout.comm, logging.WARNING, message)

    def memory(self) -> dict[str, Any]:
        """Return the plain values that the choice of later steps depends on."""
        return {}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go on from what `memory` returned, in this or another strategy."""
        self._predictor = Predictor(self._layout)


class FixedSteps(Strategy):
    """Steps of the clock's size. One that fails is tried again in parts."""

    def __init__(self, model: Model, scheme: Scheme, equations: StageEquations, most_parts: int) -> None:
        super().__init__(model, scheme, equations)
        self._most_parts = most_parts

    def _take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        dt = step_towards(remaining, clock.dt)
        name = f"step {clock.step + 1} (t = {clock.t + dt:g})"
        parts = 1
        while True:
            try:
                return Outcome(self._in(parts, past, clock.t, dt), clock.dt)
            except ConvergenceError as error:
                if 2 * parts > self._most_parts:
                    raise ConvergenceError(f"{name} failed, in up to {parts} sub-steps: {error}") from error
                parts *= 2
                self._warn(f"{name}: {error}; trying {parts} sub-steps")

    def _in(self, parts: int, past: Past, t: float, dt: float) -> StepRecord:
        if parts > 1:
            return self._split(past, t, dt, parts)
        record, _ = self._whole(past, t, dt, needs_error=False)
        return record


class AdaptiveSteps(Strategy):
    """Steps that are rejected and shortened until they are within their limits."""

    def __init__(self, model: Model, scheme: Scheme, equations: StageEquations, limits: StepLimits, dt: float) -> None:
        super().__init__(model, scheme, equations)
        self._limits = limits
        self._controller = Controller(limits, scheme.error_power, dt)
        self._norm = ErrorNorm(model)
        self._has_warned = False

    def _take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        controller = self._controller
        self._norm.note_start(past.states[0])
        least = self._limits.min_dt or 0.0
        planned = first = controller.bounded(clock.dt)
        name = f"step {clock.step + 1} (from t = {clock.t:g})"
        failures = 0
        while True:
            dt = step_towards(remaining, planned)
            try:
                record, attempt = self._attempt(past, clock.t, dt)
            except ConvergenceError as error:
                failures += 1
                if dt <= least or failures > _MOST_FAILURES:
                    raise ConvergenceError(f"{name} failed, with steps down to {dt:.3g}: {error}") from error
                planned = controller.bounded(dt / 4)
                continue
            if controller.accepts(attempt):
                return Outcome(record, controller.after_acceptance(attempt, planned, may_grow=planned == first))
            if controller.is_jump(attempt):
                self._warn(f"{name}: the solution jumps, so this step's error is not bounded")
                return Outcome(record, controller.after_jump(attempt), is_jump=True)
            if dt <= least:
                self._warn_once(f"{name}: min_dt is too long for the tolerance or max_courant; going on with it")
                return Outcome(record, least)
            planned = controller.after_rejection(attempt)
            if planned < max(100 * math.ulp(clock.t), 1e-30 * first):
                raise ConvergenceError(f"{name} failed: no step is short enough. The solution may blow up there.")

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._warn(message)
        self._has_warned = True

    def _attempt(self, past: Past, t: float, dt: float) -> tuple[StepRecord, Attempt]:
        tolerance = self._limits.tolerance
        record, error = self._whole(past, t, dt, needs_error=tolerance is not None)
        state = record.course.after.states[0]
        courant_rate = self._model.formulation.courant_rate() if self._limits.max_courant else None
        courant = dt * (courant_rate or 0.0)
        if tolerance is None:
            return record, Attempt(dt, 0.0, courant)
        if error is None:
            halves = self._split(past, t, dt, 2).course.after.states[0]
            error = 2 * (state - halves)  # Richardson's estimate, for the lowest order
        relative_error = self._norm(error, state, self._equations.solver.rounding_errors())
        return record, Attempt(dt, relative_error / tolerance, courant)

    def memory(self) -> dict[str, Any]:
        """Return the plain values that the choice of later steps depends on."""
        memory = {"controller": dict(self._controller.memory), "largest_sizes": self._norm.largest}
        return memory if self._norm.levels is None else memory | {"levels": self._norm.levels}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go on from what `memory` returned, in this or another strategy."""
        super().recall(memory)
        self._controller.memory |= memory.get("controller", {})
        self._norm.largest = np.array(memory.get("largest_sizes", 0 * self._norm.largest))
        # A stored run that has sizes but no levels has measured its scalars from zero.
        levels = memory.get("levels", 0 * self._norm.largest if self._norm.largest.any() else None)
        self._norm.levels = None if levels is None else np.array(levels)
