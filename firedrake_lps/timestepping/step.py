"""What a scheme builds a step from, and what it hands back. A state is an array, laid out like a PETSc vector."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Past:
    """The present state and the ones before it.

    Attributes
    ----------
    states
        Newest first.
    steps
        The times between them.
    smooth
        How many of them came after the last jump. The initial condition does not count: it may break the conditions.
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


@dataclass(frozen=True, eq=False)
class Stage:
    """The model's equations at one time, with ``weight * state + known_rate`` for the time derivative.

    Parameters
    ----------
    time
        Counted from the start of the step.
    weight, known_rate
        A number and an array.
    old
        The state to start from.
    theta, old_time
        The share of the averaged terms that is taken at `time`. The rest is taken at the state `old` and its time.
        This needs a scheme whose own `theta` is below one.
    wind
        The state to take the advecting velocity from, by default `old`. This needs a scheme that `extrapolates_wind`.
    guess
        A better first guess than `old`.
    """

    time: float
    weight: float
    known_rate: np.ndarray
    old: np.ndarray
    _: KW_ONLY
    theta: float = 1.0
    old_time: float = 0.0
    wind: np.ndarray | None = None
    guess: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """A step that a `Scheme` is to take.

    Attributes
    ----------
    past
        Its `states`, newest first, their `times`, counted from now, and the `rate` that the last step has left.
    dt
        The size.
    solve
        Returns the state that solves a `Stage`.
    guess
        An extrapolation of the new state, or None.
    needs_error
        Whether the steps adapt.
    """

    past: Past
    dt: float
    solve: Callable[[Stage], np.ndarray]
    guess: np.ndarray | None = None
    needs_error: bool = False

    @property
    def state(self) -> np.ndarray:
        """The state at its start."""
        return self.past.states[0]


@dataclass(frozen=True, eq=False)
class StepResult:
    """What a `Scheme` returns.

    Parameters
    ----------
    state
        The new state.
    error
        An estimate of its error. Without one, steps that adapt are compared with two half steps.
    rate
        Its time derivative, for a scheme that `keeps_rate`.
    """

    state: np.ndarray
    _: KW_ONLY
    error: np.ndarray | None = None
    rate: np.ndarray | None = None


Solve = Callable[[float, Stage], np.ndarray]  # takes the time at which the step begins
