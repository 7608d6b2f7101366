"""Markers in a form for what a time scheme or a nonlinear iteration fills in."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm


class Rate(fd.Function):
    """The time derivative of some components of the unknown. Its value is zero."""

    unknown: fd.Function
    components: set[tuple[int, ...]]


class Lagged(fd.Function):
    """The unknown's own data under another name, which differentiation by the unknown passes over."""

    unknown: fd.Function
    part: Expr
    is_wind = True  # only a wind is extrapolated by linearly implicit schemes


def Dt(u: Expr) -> Expr:
    """Return the time derivative of the unknown, or of a part of it from ``split``."""
    unknown, components = _selection("Dt", u)
    rate = Rate(unknown.function_space(), name="rate")
    rate.unknown, rate.components = unknown, components
    return ufl.replace(u, {unknown: rate})


def lagged(u: Expr) -> Expr:
    """Mark the unknown, or a part of it from ``split``, as a wind.

    The Oseen iteration takes it from the last iterate and linearly implicit schemes extrapolate
    it. Newton's method and the implicit schemes treat it as the unknown.
    """
    unknown, _ = _selection("lagged", u)
    wind = Lagged(unknown.function_space(), val=unknown.dat, name="lagged")
    wind.unknown, wind.part = unknown, u
    return ufl.replace(u, {unknown: wind})


def frozen(unknown: fd.Function) -> Lagged:
    """Return the unknown as the Oseen iteration takes it from the last iterate, but every scheme from the new time."""
    marker = lagged(unknown)
    marker.is_wind = False
    return marker


def placeholders(form: LPSForm, kind: type[Rate] | type[Lagged]) -> list[Any]:
    """Return the form's markers of one kind."""
    return [function for function in all_coefficients(form.expressions()) if isinstance(function, kind)]


def substitute(form: LPSForm, kind: type[Rate] | type[Lagged], value: Expr) -> LPSForm:
    """Return the form with `value` for every marker of one kind."""
    return replace(form, dict.fromkeys(placeholders(form, kind), value))


def without_aliases(form: LPSForm, state: fd.Function) -> LPSForm:
    """Write views of the state, such as ``state.sub(0)``, as its components, which derivatives and schemes can see."""
    parts = ufl.split(state) if len(state.subfunctions) > 1 else [state]
    views = {(*backend.storage_of(state), state.ufl_element()): state}
    for part, field, (data, own) in zip(parts, state.function_space(), backend.storage_of(state), strict=True):
        views[(data, own), field.ufl_element()] = part
        for index in np.ndindex(field.shape) if field.shape == part.ufl_shape != () else ():
            views[(data, index), backend.scalar_ufl_element(field)] = part[index]
    functions = [f for f in all_coefficients(form.expressions()) if f is not state and not isinstance(f, Lagged)]
    mapping = {f: views[key] for f in functions if (key := (*backend.storage_of(f), f.ufl_element())) in views}
    return replace(form, mapping) if mapping else form


def _selection(name: str, u: Expr) -> tuple[fd.Function, set[tuple[int, ...]]]:
    """Return the Function that `u` picks components of, and those components."""
    allowed = (ufl.classes.Indexed, ufl.classes.ListTensor, ufl.classes.MultiIndex, fd.Function)
    nodes = list(unique_pre_traversal(u)) if isinstance(u, ufl.core.expr.Expr) else [u]
    if not all(isinstance(node, allowed) for node in nodes) or len(extract_coefficients(u)) != 1 or u.ufl_free_indices:
        raise InputError(f"{name} takes the unknown or a part of it from split, not an expression")
    (unknown,) = extract_coefficients(u)
    picked = {tuple(map(int, node.ufl_operands[1])) for node in nodes if isinstance(node, ufl.classes.Indexed)}
    return unknown, picked or set(np.ndindex(unknown.ufl_shape))
