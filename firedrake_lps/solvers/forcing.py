"""Inexact Newton: how far each linear solve has to go."""

import math

_SAFETY = 0.8  # the last linear solve aims below the nonlinear tolerance
# A linear solve stops at this multiple of the nonlinear remainder. The next Newton step removes the rest more cheaply.
_BEYOND_REMAINDER = 3.0
_LEAST_FORCING, _MOST_FORCING = 1e-5, 0.1
_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-13, 0.5


class Forcing:
    """Stops each linear solve where the nonlinearity took over in the solve before.

    Parameters
    ----------
    looks_linear
        Whether to expect that one iteration will do. The residual decides if it has.
    """

    def __init__(self, *, looks_linear: bool) -> None:
        self._looks_linear = looks_linear
        self._remainders: dict[int, float] = {}  # by iteration: the share of the residual that the nonlinearity left

    def forget(self) -> None:
        """Forget the earlier solves, since the problem has changed."""
        self._remainders = {}

    def note(self, iteration: int, before: float, predicted: float, after: float) -> None:
        """Note the residual before an iteration, what its linear solve left of it, and the true one after it."""
        self._remainders[iteration] = math.sqrt(abs(after**2 - predicted**2)) / before

    def linear_rtol(self, iteration: int, needed: float, safe_share: float) -> float:
        """Return an iteration's tolerance, given the reduction that would end the solve, and `Tolerance.safe_share`."""
        first = 0.0 if self._looks_linear else _MOST_FORCING
        least = 0.0 if self._looks_linear else _LEAST_FORCING
        expected = self._remainders.get(iteration, self._remainders.get(iteration - 1, first) / 10)
        useful = min(max(_BEYOND_REMAINDER * expected, least), _MOST_FORCING, _MOST_FORCING * safe_share)
        return float(min(max(useful, _SAFETY * needed, _TIGHTEST_RTOL), _LOOSEST_RTOL))
