"""What the preconditioners have to know of a model's physics."""

import dataclasses
from collections.abc import Callable

from firedrake_lps.projection.forms import LPSForm


@dataclasses.dataclass(frozen=True)
class SchurComplement:
    """Two bilinear forms of the pressure. The sum of their inverses is near the inverse of its Schur complement.

    The third is the velocity's mass. It tells which field that is, also once other fields have been taken out.
    """

    laplacian: LPSForm
    mass: LPSForm
    velocity: LPSForm


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """How the preconditioners change a Jacobian.

    Attributes
    ----------
    smoother, linear_level
        What multigrid's smoothers add, and what a level of linear elements adds to that.
    excess
        The part of the LPS terms that has to fade on coarser levels.
    schur
        Makes the forms that only the split preset needs, if there is a pressure. Collective.
    """

    smoother: LPSForm = dataclasses.field(default_factory=LPSForm)
    excess: LPSForm = dataclasses.field(default_factory=LPSForm)
    linear_level: LPSForm = dataclasses.field(default_factory=LPSForm)
    schur: Callable[[], SchurComplement] | None = None

    def mapped(self, change: Callable[[LPSForm], LPSForm]) -> "Smoothing":
        """Return it with `change` applied to each form."""
        forms = change(self.smoother), change(self.excess), change(self.linear_level)
        if (schur := self.schur) is None:
            return Smoothing(*forms)
        return Smoothing(*forms, lambda: SchurComplement(*map(change, vars(schur()).values())))
