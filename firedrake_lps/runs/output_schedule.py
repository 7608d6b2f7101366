"""When a run ends, and when it writes its fields."""

import math
from dataclasses import dataclass
from functools import cached_property

from firedrake_lps.errors import InputError, require_integer, require_positive
from firedrake_lps.timestepping.stepper import TimeStepper

_DEFAULT_SNAPSHOTS = 20
_SLACK = 1e-6  # of a step: times that are closer count as one


@dataclass(frozen=True)
class OutputSchedule:
    """Fixed steps end at the first one at or after a given time. Steps that adapt land on it."""

    stepper: TimeStepper
    t_end: float
    fields_every: int | None
    fields_interval: float | None

    def __post_init__(self) -> None:
        if self.fields_every is not None:
            require_integer("fields_every", self.fields_every, minimum=0)
        if self.fields_interval is not None:
            require_positive("fields_interval", self.fields_interval)
            if self.fields_every is not None:
                raise InputError("give either fields_every or fields_interval, not both")

    def steps_left(self) -> int:
        """Return how many steps of the present size lead to the end."""
        stepper, remaining = self.stepper, self.t_end - self.stepper.t
        if remaining <= -(1 - _SLACK) * (stepper.last_dt or stepper.dt):
            raise InputError(f"t_end = {self.t_end:g} lies before the run's present time, {stepper.t:g}")
        must_land = stepper.adapts and remaining > 4 * math.ulp(self.t_end)
        return max(math.ceil(remaining / stepper.dt - _SLACK), int(must_land))

    def next_landing(self) -> float:
        """Return the next time that a step which adapts has to end on."""
        stepper, interval = self.stepper, self.fields_interval
        if interval is None:
            return self.t_end
        snapshot = stepper.start_time + (self._intervals_until(stepper.t) + 1) * interval
        return snapshot if snapshot < self.t_end - _SLACK * interval else self.t_end

    def has_snapshot(self) -> bool:
        """Return whether the present step's fields are to be written."""
        stepper = self.stepper
        if stepper.step == 0 or not self.steps_left():
            return True
        if self.fields_every:
            return stepper.step % self.fields_every == 0
        return self._intervals_until(stepper.t) > self._intervals_until(stepper.t - stepper.last_dt)

    @cached_property
    def _interval(self) -> float:
        stepper, span = self.stepper, self.t_end - self.stepper.start_time
        whole_steps = max(math.ceil(span / stepper.dt - _SLACK) // _DEFAULT_SNAPSHOTS, 1) * stepper.dt
        return self.fields_interval or (span / _DEFAULT_SNAPSHOTS if stepper.adapts else whole_steps)

    def _intervals_until(self, t: float) -> int:
        slack = _SLACK * min(self.stepper.last_dt, self._interval) + 4 * math.ulp(t)
        return math.floor((t - self.stepper.start_time + slack) / self._interval)
