"""The terms of a residual, with their labels."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import ufl

from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, choose
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form, total

AVERAGED = "averaged"
NEW = "new"


@dataclass(frozen=True, eq=False)
class Term:
    """A part of a residual, and what the package cannot tell from its form.

    Parameters
    ----------
    form
        A form with the state's test function. The rows that it has tell which equations it belongs to.
    name
        What messages call it.
    time_level
        ``"new"``: every scheme takes it at the new time. ``"averaged"``: `CrankNicolson` takes its mean over the old
        and the new time. By default it is averaged in the equations that have a `Dt`, and new in the others.
    strong_form
        What it adds to a built-in model's momentum or scalar equation, for the residual-based methods. By default that
        comes from integrating the form by parts.
    is_stabilization
        Whether it is no physics. Then it counts as artificial dissipation, and is no part of the strong residual.
    """

    form: Form
    _: KW_ONLY
    name: str = ""
    time_level: str | None = None
    strong_form: Expr | None = None
    is_stabilization: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "form", as_lps_form(self.form))
        if self.time_level is not None:
            choose("time_level", self.time_level, dict.fromkeys((AVERAGED, NEW)))
        if self.strong_form is not None and not isinstance(self.strong_form, ufl.core.expr.Expr):
            raise InputError(f"strong_form must be a UFL expression, not a {type(self.strong_form).__name__}")


TermsLike: TypeAlias = Form | float | Term | Sequence[Form | float | Term]


def as_terms(given: TermsLike, name: str = "") -> list[Term]:
    """Return a form, a `Term` or a list of them as terms. Those that are zero are left out."""
    parts = given if isinstance(given, list | tuple) else [given]
    terms = [part if isinstance(part, Term) else Term(part, name=name) for part in parts]
    return [term for term in terms if not term.form.is_zero()]


def sum_of(terms: Iterable[Term]) -> LPSForm:
    """Return the form that terms add up to."""
    return total(term.form for term in terms)
