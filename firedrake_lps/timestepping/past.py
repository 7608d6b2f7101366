"""What a scheme remembers of earlier steps, and the equation that it asks to have solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Past:
    """The present state and the ones before it.

    Attributes
    ----------
    states
        Newest first, each laid out like the model's PETSc vector.
    steps
        The times between them.
    smooth
        How many of them came after the last jump. The initial state does not count: it may break the conditions.
    rate
        The present state's time derivative, if the scheme has left one.
    """

    states: tuple[np.ndarray, ...]
    steps: tuple[float, ...] = ()
    smooth: int = 0
    rate: np.ndarray | None = None

    @property
    def times(self) -> list[float]:
        """The states' times, counted from now, which keeps them exact."""
        return [0.0, *(-np.cumsum(self.steps)).tolist()]

    def after(self, dt: float, state: np.ndarray, rate: np.ndarray | None = None) -> "Past":
        """Return the past of the next state."""
        return Past((state, *self.states), (dt, *self.steps), self.smooth + 1, rate)

    def newest(self, count: int) -> "Past":
        """Return the past with only this many states."""
        return Past(self.states[:count], self.steps[: count - 1], min(self.smooth, count), self.rate)


@dataclass(frozen=True)
class Stage:
    """The equations at one time, with ``weight * state + known_rate`` for the time derivative.

    Attributes
    ----------
    time
        Counted from the start of the step.
    old
        The state to start from. A scheme with theta below one takes the rest of its terms there.
    wind
        For a scheme that extrapolates it.
    guess
        A better first guess than `old`.
    """

    time: float
    weight: float
    known_rate: np.ndarray
    old: np.ndarray
    theta: float = 1.0
    wind: np.ndarray | None = None
    guess: np.ndarray | None = None


StageSolver = Callable[[Stage], np.ndarray]
Solve = Callable[[float, Stage], np.ndarray]  # takes the time at which the step begins
