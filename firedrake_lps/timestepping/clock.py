"""The time of a run whose step may change."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Clock:
    """Counts equal steps from the last change, so that rounding does not pile up.

    Attributes
    ----------
    dt
        The size of the next step.
    last_dt
        That of the last one, or zero.
    origin, origin_step
        The time and the step from which all steps had the size `dt`.
    """

    start_time: float
    dt: float
    origin: float
    step: int = 0
    origin_step: int = 0
    last_dt: float = 0.0

    @classmethod
    def after_equal_steps(cls, start_time: float, dt: float, count: int) -> "Clock":
        """Return the clock of a run whose step has never changed."""
        return cls(start_time, dt, origin=start_time, step=count, last_dt=dt if count else 0.0)

    @property
    def t(self) -> float:
        """The present time."""
        return self.origin + (self.step - self.origin_step) * self.dt

    def with_step(self, dt: float) -> "Clock":
        """Return it with another size for the next steps."""
        return self if dt == self.dt else replace(self, origin=self.t, origin_step=self.step, dt=dt)

    def after(self, dt: float, lands_on: float | None) -> "Clock":
        """Return it after a step, which may have been made to end at a given time."""
        ticked = replace(self, step=self.step + 1, last_dt=dt)
        if dt == self.dt and lands_on is None:
            return ticked
        end = self.t + dt if lands_on is None else lands_on
        return replace(ticked, origin=end, origin_step=ticked.step)
