"""At which time a scheme takes each term and each field."""

from collections.abc import Collection, Iterable

import ufl
from ufl.algorithms import expand_derivatives

from firedrake_lps.models.fields import Field, Fields, Role, components_of
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute
from firedrake_lps.models.terms import AVERAGED, NEW, Term
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.factors import factors_of
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm, total
from firedrake_lps.projection.rows import Component, rows_of, split_rows


def evolving_components(residual: LPSForm) -> set[Component]:
    """Return the components of the state that have a time derivative."""
    return {component for rate in placeholders(residual, Rate) for component in rate.components}


def split_by_time_level(terms: Iterable[Term], evolving: Collection[Component]) -> tuple[LPSForm, LPSForm]:
    """Return what a scheme may average over time levels, and what it always takes at the new one."""
    levels: dict[str, list[LPSForm]] = {AVERAGED: [], NEW: []}
    for term in terms:
        if term.time_level is None:
            with_rate, without_rate = split_rows(term.form, evolving)
            levels[AVERAGED].append(with_rate)
            levels[NEW].append(without_rate)
        else:
            levels[term.time_level].append(term.form)
    return total(levels[AVERAGED]), total(levels[NEW])


def derived_components(residual: LPSForm, fields: Fields) -> set[Component]:
    """Return the global unknowns without `Dt` that their own equations compute from the fields with one.

    An outlet's flow rate is such a number. It has a value at each time level, whereas a multiplier, such as the
    pressure, belongs to the whole step.
    """
    known = evolving_components(residual)
    candidates = [field for field in fields.with_role(Role.GLOBAL) if known.isdisjoint(field.components)]
    inputs = {field: _components_read_by(field, residual) for field in candidates}
    derived: list[Field] = []
    for _ in candidates:  # each may need another
        for field in candidates:
            own = set(field.components)
            if own <= inputs[field] <= known | own:
                derived.append(field)
                known |= own
    return components_of(derived)


def _components_read_by(field: Field, residual: LPSForm) -> set[Component]:
    """Return the components that a field's equation reads; none, if it reads a time derivative."""
    state = field.state
    equation = substitute(rows_of(residual, field.components), Lagged, state)
    if any(isinstance(function, Rate) for function in all_coefficients(equation.expressions())):
        return set()
    test = ufl.TestFunction(state.ufl_function_space())
    untested = replace(equation, {argument: ufl.as_vector([1] * len(test)) for argument in equation.arguments()})
    read = set()
    for integral in untested.integrals():
        change = expand_derivatives(ufl.derivative(integral.integrand(), state, test))
        read |= {derivative.component for derivative in factors_of(change)}
    return read
