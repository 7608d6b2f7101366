"""A user's own terms in a built-in model: their checks, and what a stabilization sees of them."""

import dataclasses
import logging
from collections.abc import Sequence

import ufl

from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.models.data import is_zero
from firedrake_lps.models.fields import Field, Fields, Role
from firedrake_lps.models.placeholders import without_aliases
from firedrake_lps.models.terms import Term, TermsLike, as_terms, sum_of
from firedrake_lps.parallel import log
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.strong_form import StrongForm


def checked_extra(extra: TermsLike, fields: Fields) -> list[Term]:
    """Return the keyword as terms that fit the model's fields."""
    terms = as_terms(extra, name="extra")
    space, shape = fields[0].state.function_space(), fields[0].space.value_shape
    for term in terms:
        name = term.name or "a term in extra"
        if [argument.function_space() for argument in term.form.arguments()] != [space]:
            raise InputError(f"{name} must have a test function in the state's space, and no trial function")
        if term.strong_form is not None and term.strong_form.ufl_shape != shape:
            raise InputError(f"the strong_form of {name} must have shape {shape}, not {term.strong_form.ufl_shape}")
    if fields.with_role(Role.GLOBAL) and not terms:
        raise InputError("unknowns in the Real space need their equations in `extra`")
    return terms


def with_mass_sources(equation: Equation, pressure: Field, extra: Sequence[Term]) -> Equation:
    """Return a flow's equation with what the terms add to its continuity equation."""
    physical = [term for term in extra if not term.is_stabilization]
    sink = _strong_form(physical, pressure, ufl.zero()).expression if physical else ufl.zero()
    return equation if is_zero(sink) else dataclasses.replace(equation, divergence=equation.divergence - sink)


def with_other_terms(equation: Equation, field: Field, extra: Sequence[Term], known: Expr | None = None) -> Equation:
    """Return a field's equation with the strong form of the terms, and of any that is `known` besides.

    A term's own `strong_form` is that of the first field.
    """
    physical = [term for term in extra if not term.is_stabilization]
    stated = [term for term in physical if term.strong_form is not None and field.index == 0]
    derived = [term for term in physical if term not in stated]
    given = ufl.zero(equation.u.ufl_shape) if known is None else known
    for term in stated:
        given = given + term.strong_form
    if not derived and is_zero(given):
        return equation
    return dataclasses.replace(equation, other_terms=_strong_form(derived, field, given))


def _strong_form(terms: Sequence[Term], field: Field, given: Expr) -> StrongForm:
    return StrongForm(without_aliases(sum_of(terms), field.state), field.state, field.components, given)


def warn_of_unseen_terms(equation: Equation, method: Stabilization) -> None:
    """Say so if a residual-based method has met a term that has no strong form."""
    other_terms = equation.other_terms
    if other_terms is not None and other_terms.is_read and other_terms.missing:
        log(
            equation.mesh.comm,
            logging.WARNING,
            f"extra holds {' and '.join(other_terms.missing)}, which has no strong form, so {type(method).__name__} "
            "is not consistent with it. Wrap it in lps.Term(form, strong_form=...), or in "
            "lps.Term(form, is_stabilization=True) if it is no physics, or use a method such as GradientLPS().",
        )
