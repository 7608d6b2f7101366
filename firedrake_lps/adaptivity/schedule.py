"""When a stepper looks at its mesh again."""

from collections.abc import Callable
from dataclasses import dataclass

FIRST_LOOK = 3  # steps, after which the solution's rate is known to second order
_CHECK_EVERY = 4
_FIRST_INTERVAL, _LONGEST_INTERVAL = 64, 160
_OUTGROWN = 1.6  # times the misfit that a mesh began with


@dataclass
class MeshSchedule:
    """A change costs dozens of steps. So each mesh is planned for twice as many as the last, unless that was outgrown.

    Attributes
    ----------
    last_look
        Its step, if there was one.
    interval
        The steps that the present mesh is planned for.
    first_misfit
        That at the first check since.
    """

    last_look: int | None = None
    interval: int = _FIRST_INTERVAL
    first_misfit: float | None = None

    def is_due(self, step: int, every: int | None, check: Callable[[], float]) -> bool:
        """Return whether to look now, and if so set the next `interval`. It is `every`, if that is given.

        Every few steps this calls `check`, which returns the error over that of the best mesh with as many cells.
        """
        if self.last_look is None or step < self.last_look:
            return step >= FIRST_LOOK
        elapsed = step - self.last_look
        misfit = check() if elapsed > 0 and elapsed % _CHECK_EVERY == 0 else None
        if every is not None:
            return elapsed >= every
        if misfit is None:
            return False
        if self.first_misfit is None:
            self.first_misfit = misfit
        if misfit > _OUTGROWN * self.first_misfit:
            self.interval = elapsed
            return True
        if elapsed >= self.interval:
            self.interval = min(2 * self.interval, _LONGEST_INTERVAL)
            return True
        return False

    def note_look(self, step: int) -> None:
        """Count from here. A look before the solution's rate is known does not replace the first one."""
        self.last_look = step if step >= FIRST_LOOK else None
        self.first_misfit = None
