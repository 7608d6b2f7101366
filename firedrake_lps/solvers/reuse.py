"""When an old preconditioner is worth replacing."""

import math
from collections.abc import Mapping
from typing import Any

from firedrake_lps.solvers.presets import is_split

_SET_UP_COST = {"mg": 6.0, "lu": 25.0, "split": 100.0}  # in Krylov iterations; other preconditioners are not reused


class PreconditionerAge:
    """Counts the iterations lost to an old preconditioner. Timings play no part, so runs repeat exactly."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        is_exact = parameters.get("ksp_type") == "preonly"
        kind = "split" if is_split(parameters) else parameters.get("pc_type", "")
        self._set_up_cost = 0.0 if is_exact else _SET_UP_COST.get(kind, 0.0)
        self._lost = math.inf
        self._best_rate = math.inf

    def charge(self, iterations: int, digits: float) -> None:
        """Note the iterations that a linear solve took beyond the best rate since the last set-up."""
        self._best_rate = min(self._best_rate, iterations / digits)
        self._lost += max(iterations - self._best_rate * digits - 0.5, 0)

    def expire(self) -> None:
        """Make the next `renew` succeed."""
        self._lost = math.inf

    def renew(self) -> bool:
        """Start again, if the lost iterations would have paid for a set-up; return whether they would."""
        if self._lost < self._set_up_cost:
            return False
        self._lost = 0.0
        self._best_rate = math.inf
        return True
