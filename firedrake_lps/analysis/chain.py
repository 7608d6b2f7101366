"""The chain rule through patch fields such as ``kappa.max``, which `derivative` takes as given."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firedrake_lps.analysis.links import Link, Sum, link_of
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.projection import fields
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.forms import LPSForm, is_empty

_TINY = 1e-200  # a speed is the root of a field, and has no derivative at rest


class Chain:
    """The patch fields of a form, with the links that their derivatives need."""

    def __init__(self, form: LPSForm) -> None:
        self._fields = fields.patch_fields(form.expressions())
        self._links: dict[fields.PatchField, Link] = {}
        self._guards = {field: field + _TINY for field in self._fields}

    def links_from(self, function: fd.Function) -> list[Link]:
        """Return the links of the fields that depend on a Function, each after those that it needs."""
        found = [field for field in self._fields if function in set(fields.all_coefficients([field.operand]))]
        for field in found:
            if field not in self._links:
                self._links[field] = link_of(field)
        return [self._links[field] for field in found]

    def refresh(self) -> None:
        """Linearize about the present values of all Functions."""
        fields.refresh(self._fields)
        for link in self._links.values():
            link.refresh()

    def sums(self, form: LPSForm) -> list[Sum]:
        """Return what assembles a derivative, unless it is zero."""
        if form.is_zero():
            return []
        terms = [term.map(lambda factor: ufl.replace(factor, self._guards)) for term in form.terms]
        plain = None if is_empty(form.plain) else ufl.replace(form.plain, self._guards)
        assembler = VectorAssembler(LPSForm(plain, terms, form.arguments()))
        return [lambda: assembler(refresh=False)]

    def sums_through(self, link: Link, function: fd.Function, direction: Expr, factor: Expr) -> list[Sum]:
        """Return what sums the derivative of a link's operand times a factor, unless that is zero."""
        if function not in set(extract_coefficients(link.field.operand)):
            return []
        change = expand_derivatives(ufl.derivative(link.field.operand, function, direction))
        return [] if isinstance(change, ufl.classes.Zero) else [link.summed(ufl.replace(change, self._guards) * factor)]


class IndirectChange:
    """What a linear form changes by through its patch fields, for a given change of a Function."""

    def __init__(self, form: LPSForm, function: fd.Function, chain: Chain) -> None:
        self._direction = fd.Function(function.function_space())
        changes: dict[Any, fd.Function] = {function: self._direction}
        self._steps, self._sums = [], []
        for link in chain.links_from(function):
            test = fd.TestFunction(link.space)
            sums = [s for source, change in changes.items() for s in chain.sums_through(link, source, change, test)]
            changes[link.field] = change = fd.Function(link.field.function_space())
            self._steps.append((link, _Total(link.space, sums), change))
            self._sums += chain.sums(derivative(form, link.field, change))

    def __bool__(self) -> bool:
        return bool(self._sums)

    def __call__(self, direction: np.ndarray) -> np.ndarray:
        """Return the change's owned entries."""
        write_values(self._direction, direction)
        for link, total, change in self._steps:
            link.forward(total(), change)
        return sum((values_of(part()) for part in self._sums), np.zeros_like(direction))


class Gradient:
    """The derivative of a functional by a Function, as owned entries."""

    def __init__(self, functional: LPSForm, function: fd.Function, chain: Chain) -> None:
        weights: dict[Link, fd.Function] = {}

        def through_later_links(source: fd.Function) -> list[Sum]:
            test = fd.TestFunction(source.function_space())
            return [s for link, weight in weights.items() for s in chain.sums_through(link, source, test, weight)]

        self._steps = []
        for link in reversed(chain.links_from(function)):
            sums = chain.sums(derivative(functional, link.field)) + through_later_links(link.field)
            weights[link] = fd.Function(link.space)
            self._steps.append((link, _Total(link.field.function_space(), sums), weights[link]))
        self._indirect = _Total(function.function_space(), through_later_links(function))
        self._direct = _Total(function.function_space(), chain.sums(derivative(functional, function)))

    def indirect(self) -> np.ndarray:
        """Return the part that comes through patch fields."""
        for link, total, weights in self._steps:
            link.backward(total(), weights)
        return values_of(self._indirect())

    def __call__(self) -> np.ndarray:
        """Return all of it."""
        return values_of(self._direct()) + self.indirect()


class _Total:
    def __init__(self, space: Any, sums: list[Sum]) -> None:
        self._sums, self._result = sums, fd.Cofunction(space.dual())

    def __call__(self) -> fd.Cofunction:
        if len(self._sums) == 1:
            return self._sums[0]()
        if self._sums:
            write_values(self._result, sum(values_of(part()) for part in self._sums))  # type: ignore[arg-type]
        return self._result
