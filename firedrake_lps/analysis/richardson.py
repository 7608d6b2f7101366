"""The order, the limit and an error bar, from results on meshes and steps that are halved each time.

The bar is Roache's grid convergence index, from "Perspective: a method for uniform reporting of grid refinement
studies", with his factors of safety.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

_SAFETY, _SAFETY_IF_UNSURE = 1.25, 3.0
_ROUNDING = 1e-11  # relative
_LOWEST_ORDER = 0.8  # that three runs alone can show, since a kink or a corner lowers it to about 1
_SAME_ORDER = 0.15  # relative


@dataclass(frozen=True)
class Convergence:
    """What a series of ever finer runs tells of one result.

    Attributes
    ----------
    values
        From the coarsest run to the finest.
    order
        As the last three show it, or None if their differences do not shrink with one sign.
    extrapolated
        Richardson's estimate of the limit, or None outside the asymptotic range.
    error
        The error bar of the last value, in its units. Outside the asymptotic range it is only a guess.
    is_asymptotic
        Whether the order is one that the method can have, or with more than three runs, whether it has settled.
    """

    values: tuple[float, ...]
    order: float | None
    extrapolated: float | None
    error: float
    is_asymptotic: bool

    @classmethod
    def of(cls, values: Sequence[float], *, usual_order: float, highest_order: float) -> "Convergence":
        """Judge three values or more. Until a fourth confirms it, an order above the usual one is not relied on."""
        values = tuple(values)
        changes = [fine - coarse for coarse, fine in itertools.pairwise(values)]
        largest_change = max(map(abs, changes[-2:]))
        if largest_change <= _ROUNDING * abs(values[-1]):
            return cls(values, None, values[-1], largest_change, is_asymptotic=True)
        *earlier, order = itertools.starmap(_order, itertools.pairwise(changes))
        if order is None:
            is_asymptotic = False
        elif earlier:
            is_asymptotic = earlier[-1] is not None and abs(order - earlier[-1]) <= _SAME_ORDER * order
        else:
            is_asymptotic = _LOWEST_ORDER <= order <= highest_order + 0.5
        if order is None or not is_asymptotic:
            return cls(values, order, None, _SAFETY_IF_UNSURE * largest_change, is_asymptotic=False)
        trusted = order if earlier else min(order, usual_order)
        error = _SAFETY * abs(changes[-1]) / (2**trusted - 1)
        return cls(values, order, values[-1] + changes[-1] / (2**order - 1), error, is_asymptotic=True)


def _order(coarse_change: float, fine_change: float) -> float | None:
    is_shrinking = coarse_change * fine_change > 0 and abs(fine_change) < abs(coarse_change)
    return math.log2(coarse_change / fine_change) if is_shrinking else None
