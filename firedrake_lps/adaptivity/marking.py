"""From each leaf's error to how often it is cut: so that all get about the same error, within a number of leaves."""

from collections.abc import Callable

import numpy as np

from firedrake_lps.meshes.adapted.forest import Forest

_STEPS_IN_CUT = 64  # of the threshold. Errors that differ only by rounding thus get the same cuts, on any ranks.
_FULL = 0.9  # of the leaves that are allowed
_MOST_TRIES = 8


def cuts_for(errors: np.ndarray, order: float, leaves: float, fewest: np.ndarray | int, most: int) -> np.ndarray:
    """Return the cuts of each leaf that lead to at most so many, if nothing else had to be cut. Negative ones join.

    A cut divides a leaf's error by two to the power of `order`.
    """
    depths = np.log2(np.maximum(errors / errors.max(), 1e-100)) / order + 0.5 / _STEPS_IN_CUT

    def cuts(step: int) -> np.ndarray:
        return np.clip(np.floor(depths + step / _STEPS_IN_CUT), fewest, most).astype(int)

    low, high = -400 * _STEPS_IN_CUT, 400 * _STEPS_IN_CUT
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if np.exp2(cuts(middle)).sum() <= leaves else (low, middle)
    return cuts(low)


def fullest_within(leaves: float, grow: Callable[[float], Forest], smallest: Forest) -> Forest:
    """Return a forest with nearly so many leaves, but no more. `grow` takes a number, and tends to exceed that."""
    best, aim = smallest, (1 + _FULL) / 2 * leaves
    below: tuple[float, int] = len(smallest.leaves), len(smallest.leaves)  # what was asked for, and what came of it
    above = None
    asked = aim
    for _ in range(_MOST_TRIES):
        forest = grow(asked)
        count = len(forest.leaves)
        if len(best.leaves) <= count <= leaves:
            best = forest
        if _FULL * leaves <= count <= leaves:
            break
        if count <= leaves:
            below = asked, count
        else:
            above = asked, count
        if above is None:
            asked *= aim / count
        else:
            share = np.clip((aim - below[1]) / max(above[1] - below[1], 1), 0.15, 0.85)
            asked = below[0] + share * (above[0] - below[0])
    return best
