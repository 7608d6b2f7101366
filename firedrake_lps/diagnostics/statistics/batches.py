"""The sampling error of a time mean, from the scatter between the means over stretches of the time.

The stretches, or batches, double in length as the run goes on. The jackknife carries their scatter through any function
of the means.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import annotate_tape

from firedrake_lps.errors import InputError

_LEAST_BATCHES = 4
_MOST_CORRELATION = 0.9  # between neighbouring batches, of which a few tell only roughly


class Estimate(NamedTuple):
    """A statistic, and one standard deviation of its sampling error. That is NaN until there are four steps."""

    value: Any
    error: Any


def require_no_tape(name: str) -> None:
    """Refuse to hand out a statistic that a functional would take for a constant."""
    if annotate_tape():
        raise InputError(
            f"the tape cannot follow lps.{name}. Read it inside stop_annotating(). "
            "For a gradient, take a TimeAverage or a Probe."
        )


class Batches:
    """Integrals over time, in an array ``[batch, ...]`` that the caller holds.

    Attributes
    ----------
    durations
        Those of the batches; zero for the unused ones.
    """

    def __init__(self, count: int) -> None:
        self.durations = np.zeros(count)

    def add(self, integrals: np.ndarray, mean: np.ndarray, elapsed: float) -> None:
        """Take in the mean over a step."""
        durations = self.durations
        used = np.count_nonzero(durations)
        is_last_full = used < 2 or durations[used - 1] + elapsed / 2 > durations[: used - 1].mean()
        if is_last_full and used == len(durations):
            used //= 2
            for array in (durations, integrals):
                array[:used] = array[::2] + array[1::2]
                array[used:] = 0
        batch = used if is_last_full else used - 1
        durations[batch] += elapsed
        integrals[batch] += elapsed * mean

    def estimate(self, integrals: np.ndarray, statistic: Callable[[np.ndarray], Any]) -> Estimate:
        """Return a function of the means, with its error."""
        durations = self.durations[self.durations > 0]
        whole, duration = integrals.sum(axis=0), durations.sum()
        value = np.asarray(statistic(whole / duration), dtype=float)
        if len(durations) < _LEAST_BATCHES:
            return Estimate(value[()], np.full_like(value, np.nan)[()])
        squares, products, previous = np.zeros((3, *value.shape))
        for own, integral in zip(durations, integrals, strict=False):
            without = np.asarray(statistic((whole - integral) / (duration - own)), dtype=float)
            deviation = (value - without) * (duration - own) / np.sqrt(own)  # alike for batches of any length
            squares, products, previous = squares + deviation**2, products + deviation * previous, deviation
        # Batches that are short for the flow resemble their neighbours, and so count for fewer. The last term makes up
        # for the mean that was taken out.
        correlation = np.clip(products / np.where(squares > 0, squares, 1) + 1 / len(durations), 0, _MOST_CORRELATION)
        variance = squares / (len(durations) - 1) / duration * (1 + correlation) / (1 - correlation)
        return Estimate(value[()], np.sqrt(variance)[()])
