"""The time of a run whose step may change."""

from dataclasses import dataclass


@dataclass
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

    @property
    def t(self) -> float:
        """The present time."""
        return self.origin + (self.step - self.origin_step) * self.dt

    def change_step(self, dt: float) -> None:
        """Go on with another step size."""
        if dt != self.dt:
            self.origin, self.origin_step, self.dt = self.t, self.step, dt

    def tick(self, dt: float, lands_on: float | None) -> None:
        """Note a step, which may have been made to end at a given time."""
        if dt != self.dt or lands_on is not None:
            self.origin, self.origin_step = self.t + dt if lands_on is None else lands_on, self.step + 1
        self.step, self.last_dt = self.step + 1, dt
