"""The choice of the step from its error. Nothing here needs Firedrake."""

import math
from dataclasses import dataclass

from firedrake_lps.errors import InputError, require_positive

_TARGET = 0.5  # of the tolerance
_RUNGS = 8  # in a doubling
_MOST_GROWTH, _MOST_SHRINKAGE = 2.0, 0.1  # BDF2 is zero-stable for a growth of up to 2.4
_COURANT_MARGIN = 0.95
_JUMP_STEP = 1e-4  # of the largest step so far


@dataclass(frozen=True, kw_only=True)
class StepLimits:
    """The keywords of `TimeStepper` that make its steps adapt."""

    tolerance: float | None = None
    min_dt: float | None = None
    max_dt: float | None = None
    max_courant: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                object.__setattr__(self, name, require_positive(name, value))
        if self.tolerance is not None and not 1e-13 <= self.tolerance < 1:
            raise InputError(f"tolerance is a relative error, from 1e-13 to below 1. Try 1e-4, not {self.tolerance:g}.")
        if (self.min_dt or 0) > (self.max_dt or math.inf):
            raise InputError(f"min_dt = {self.min_dt:g} exceeds max_dt = {self.max_dt:g}")
        if not self.adapt and (self.min_dt or self.max_dt):
            raise InputError("min_dt and max_dt bound steps that adapt. Give a tolerance too, or leave them out.")

    @property
    def adapt(self) -> bool:
        """Whether the steps are chosen."""
        return self.tolerance is not None or self.max_courant is not None


@dataclass(frozen=True)
class Attempt:
    """A step that was solved: its size, its error over the tolerance, and its Courant number."""

    dt: float
    error: float
    courant: float


class Controller:
    """Gustafsson's PI controller.

    Steps change by whole rungs of a geometric ladder. So they stay equal for long stretches, which suits the
    preconditioner and the first guess, and the solver's small errors do not change them after a resume.

    Parameters
    ----------
    power
        That of the step in its error.

    Attributes
    ----------
    memory
        All that it knows of earlier steps.
    """

    def __init__(self, limits: StepLimits, power: int, first_dt: float) -> None:
        self._limits = limits
        self._power = power
        self._largest = limits.max_dt or (math.inf if limits.tolerance else first_dt)
        self.memory = {"last_error": _TARGET, "longest_dt": 0.0, "rejected_dt": 0.0, "rejected_error": 0.0}

    def bounded(self, dt: float) -> float:
        """Return the nearest step within the user's bounds."""
        return max(min(dt, self._largest), self._limits.min_dt or 0.0)

    def accepts(self, attempt: Attempt) -> bool:
        """Return whether a step is within the tolerance and the bound on the Courant number."""
        return attempt.error <= 1 and attempt.courant <= (self._limits.max_courant or math.inf)

    def is_jump(self, attempt: Attempt) -> bool:
        """Return whether even a very short step has nearly the error of a longer one, as where the data jump."""
        longer, its_error = self.memory["rejected_dt"], self.memory["rejected_error"]
        if attempt.dt > min(_JUMP_STEP * self.memory["longest_dt"], longer / 2):
            return False
        return attempt.error > max(its_error * math.sqrt(attempt.dt / longer), 1)

    def after_jump(self, attempt: Attempt) -> float:
        """Return the next step. Only a far shorter one can be a jump again, so that a blow-up is not taken for many."""
        self.memory["longest_dt"] = attempt.dt
        return attempt.dt

    def after_acceptance(self, attempt: Attempt, planned: float, *, may_grow: bool) -> float:
        """Return the next step. This one may have been shorter than `planned`, to land on a given time."""
        memory = self.memory
        error = max(attempt.error, 1e-10) * (planned / attempt.dt) ** self._power
        factor = (_TARGET / error) ** (0.7 / self._power) * (memory["last_error"] / _TARGET) ** (0.4 / self._power)
        memory.update(last_error=min(max(error, 1e-2), 1.0), longest_dt=max(memory["longest_dt"], attempt.dt))
        growth = _MOST_GROWTH * attempt.dt / planned if may_grow else 1.0
        rungs = min(round(_RUNGS * math.log2(max(factor, _MOST_SHRINKAGE))), math.floor(_RUNGS * math.log2(growth)))
        return self._on_ladder(planned, rungs, attempt)

    def after_rejection(self, attempt: Attempt) -> float:
        """Return the step to try next."""
        self.memory.update(rejected_dt=attempt.dt, rejected_error=attempt.error)
        factor = max((_TARGET / max(attempt.error, _TARGET)) ** (1 / self._power), _MOST_SHRINKAGE)
        return self._on_ladder(attempt.dt, math.floor(_RUNGS * math.log2(factor)), attempt)

    def _on_ladder(self, dt: float, rungs: int, attempt: Attempt) -> float:
        if self._limits.max_courant and attempt.courant > 0:
            allowed = _COURANT_MARGIN * self._limits.max_courant / attempt.courant * attempt.dt
            rungs = min(rungs, math.floor(_RUNGS * math.log2(allowed / dt)))
        return self.bounded(dt * 2 ** (rungs / _RUNGS))


def step_towards(remaining: float, dt: float) -> float:
    """Return `dt`, or a shorter step that lands at the end of the remaining time without leaving a sliver."""
    if remaining <= dt * (1 + 1e-9):
        return remaining
    return remaining / 2 if remaining < 2 * dt * (1 - 1e-9) else dt
