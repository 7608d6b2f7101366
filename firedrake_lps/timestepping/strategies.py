"""The two ways to get through a step: at a given size, or at one that adapts."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.solvers.couplings import FieldLayout
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.timestepping.clock import Clock
from firedrake_lps.timestepping.control import Attempt, Controller, StepLimits, step_towards
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.past import Past, Solve
from firedrake_lps.timestepping.predictor import Predictor
from firedrake_lps.timestepping.schemes import Scheme

_MOST_FAILURES = 8  # in one step, each of which quarters it


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished step: the new past, the step's size, that of the next one, and the number of sub-steps."""

    past: Past
    dt: float
    next_dt: float
    parts: int = 1


def in_parts(scheme: Scheme, solve: Solve, past: Past, t: float, dt: float, parts: int) -> Past:
    """Take equal sub-steps, with no extrapolated guess: after a failure it is more likely to mislead."""
    inner = past
    for part in range(parts):
        inner = scheme._step(inner, dt / parts, partial(solve, t + part * dt / parts))[0].newest(scheme.levels)
    return past.after(dt, inner.states[0], inner.rate)


class Strategy:
    """What both ways share."""

    def __init__(self, model: Model, scheme: Scheme, equations: StageEquations) -> None:
        self._model, self._scheme, self._equations = model, scheme, equations
        self._layout = FieldLayout(model.state.function_space())
        self._predictor = Predictor(self._layout)

    def take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        """Take a step of at most the `remaining` time, and leave the model in its new state."""
        outcome = self._take(past, clock, remaining)
        if not self._scheme._keeps_rate:  # its stages guess by themselves
            change = outcome.past.states[0] - past.states[0]
            self._predictor.record(change / outcome.dt, self._equations.solver.field_weights())
        return outcome

    def _take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        raise NotImplementedError

    def _whole(self, past: Past, t: float, dt: float, *, estimates: bool = False) -> tuple[Past, np.ndarray | None]:
        guess = self._predictor.guess(past.states[0], dt)
        return self._scheme._step(past, dt, partial(self._equations.solve, t), guess, estimates=estimates)

    def _in_parts(self, past: Past, t: float, dt: float, parts: int) -> Past:
        return in_parts(self._scheme, self._equations.solve, past, t, dt, parts)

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
        dt, parts = step_towards(remaining, clock.dt), 1
        name = f"step {clock.step + 1} (t = {clock.t + dt:g})"
        while True:
            try:
                after = self._in_parts(past, clock.t, dt, parts) if parts > 1 else self._whole(past, clock.t, dt)[0]
                return Outcome(after, dt, clock.dt, parts)
            except ConvergenceError as error:
                if 2 * parts > self._most_parts:
                    raise ConvergenceError(f"{name} failed, in up to {parts} sub-steps: {error}") from error
                parts *= 2
                self._warn(f"{name}: {error}; trying {parts} sub-steps")


class AdaptiveSteps(Strategy):
    """Steps that are rejected and shortened until they are within their limits."""

    def __init__(self, model: Model, scheme: Scheme, equations: StageEquations, limits: StepLimits, dt: float) -> None:
        super().__init__(model, scheme, equations)
        self._limits, self._controller = limits, Controller(limits, scheme._error_power, dt)
        self._norm, self._has_warned = ErrorNorm(model), False

    def _take(self, past: Past, clock: Clock, remaining: float) -> Outcome:
        controller, least = self._controller, self._limits.min_dt or 0.0
        planned = first = controller.bounded(clock.dt)
        name, failures = f"step {clock.step + 1} (from t = {clock.t:g})", 0
        while True:
            dt = step_towards(remaining, planned)
            try:
                after, attempt = self._attempt(past, clock.t, dt)
            except ConvergenceError as error:
                if dt <= least or (failures := failures + 1) > _MOST_FAILURES:
                    raise ConvergenceError(f"{name} failed, with steps down to {dt:.3g}: {error}") from error
                planned = controller.bounded(dt / 4)
                continue
            if controller.accepts(attempt):
                return Outcome(after, dt, controller.after_acceptance(attempt, planned, may_grow=planned == first))
            if controller.is_jump(attempt):
                self._warn(f"{name}: the solution jumps, so this step's error is not bounded")
                return Outcome(Past(after.states[:1]), dt, controller.after_jump(attempt))
            if dt <= least:
                if not self._has_warned:
                    self._warn(f"{name}: min_dt is too long for the tolerance or max_courant; going on with it")
                self._has_warned = True
                return Outcome(after, dt, least)
            planned = controller.after_rejection(attempt)
            if planned < max(100 * math.ulp(clock.t), 1e-30 * first):
                raise ConvergenceError(f"{name} failed: no step is short enough. The solution may blow up there.")

    def _attempt(self, past: Past, t: float, dt: float) -> tuple[Past, Attempt]:
        tolerance, share = self._limits.tolerance, 0.0
        halves = self._in_parts(past, t, dt, 2) if tolerance and not self._scheme._can_estimate(past) else None
        after, error = self._whole(past, t, dt, estimates=bool(tolerance) and halves is None)
        if halves is not None:
            error = 2 * (after.states[0] - halves.states[0])  # Richardson's estimate, for the lowest order
        if error is not None and tolerance:
            share = self._norm(error, after.states[0], self._equations.solver.rounding_errors()) / tolerance
        return after, Attempt(dt, share, dt * (self._model._courant_rate() or 0) if self._limits.max_courant else 0.0)

    def memory(self) -> dict[str, Any]:
        """Return the plain values that the choice of later steps depends on."""
        return {"controller": self._controller.memory, "largest_sizes": self._norm.largest}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go on from what `memory` returned, in this or another strategy."""
        super().recall(memory)
        self._controller.memory |= memory.get("controller", {})
        self._norm.largest = np.array(memory.get("largest_sizes", 0 * self._norm.largest))
