"""The equations of a form that some components of its test function belong to."""

from collections.abc import Collection, Sequence

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.backend import Expr, Space
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import LPSForm, total

Component = tuple[int, ...]


def select(components: Collection[Component], chosen: Expr, other: Expr) -> Expr:
    """Return an expression that has some components from one expression, and the rest from another."""
    if len(components) == np.prod(chosen.ufl_shape, dtype=int):
        return chosen
    if not components:
        return other
    entries = np.empty(chosen.ufl_shape, dtype=object)
    for component in np.ndindex(entries.shape):
        source = chosen if component in components else other
        entries[component] = source[component]
    return ufl.as_tensor(entries.tolist())


def rows_of(form: LPSForm, components: Collection[Component]) -> LPSForm:
    """Return the integrals and LPS terms of a linear form that these components test. Its `loads` are left out."""
    if form.is_zero() or not components:
        return LPSForm()
    test = form.arguments()[0]
    integrated = LPSForm(ufl.Form(form.integrals()), form.terms, form.arguments())
    return replace(integrated, {test: select(components, test, ufl.zero(test.ufl_shape))})


def split_rows(form: LPSForm, components: Collection[Component]) -> tuple[LPSForm, LPSForm]:
    """Return those rows with all `loads`, and the other rows."""
    if form.is_zero():
        return form, form
    other_components = set(np.ndindex(form.arguments()[0].ufl_shape)) - set(components)
    others = rows_of(form, other_components)
    if others.is_zero():
        return form, LPSForm()
    return total([rows_of(form, components), *form.loads()]), others


def joined(parts: Sequence[Expr]) -> Expr:
    """Return the expression on a mixed space that has these fields."""
    return ufl.as_vector([part[index] if index else part for part in parts for index in np.ndindex(part.ufl_shape)])


def block_of(form: LPSForm, indices: Sequence[int], spaces: Sequence[Space]) -> LPSForm:
    """Return the part of a form that has one field of each argument, with new arguments in plain spaces."""
    if form.is_zero():
        return LPSForm()
    mapping = {}
    for argument, index, space in zip(form.arguments(), indices, spaces, strict=True):
        parts = [ufl.zero(field.value_shape) for field in argument.function_space()]
        parts[index] = fd.Argument(space, argument.number())
        mapping[argument] = joined(parts) if len(parts) > 1 else parts[0]
    block = replace(form, mapping)
    return LPSForm() if block.is_zero() else block
