"""Sums of ordinary forms and LPS terms."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments
from ufl.equation import Equation

from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Exponents


@dataclass(frozen=True, eq=False)
class ProjectedTerm:
    """The sum over patches of ``weight (kappa left, kappa right)``.

    kappa removes the L2 projection onto the monomials with these `exponents`. Without them, each
    field in the operands loses its nodal interpolant on the parent cell instead.
    """

    patches: Patches
    exponents: Exponents | None
    quadrature_degree: int
    weight: Expr
    left: Expr
    right: Expr

    @property
    def factors(self) -> dict[str, Expr]:
        """The three expressions, by name."""
        return {"weight": self.weight, "left": self.left, "right": self.right}

    @property
    def least_degree(self) -> int:
        """The lowest quadrature degree that integrates the projection's mass matrix."""
        return 2 * reference.degree_of(self.patches.cell, self.exponents or ())

    def arguments(self) -> tuple[ufl.Argument, ...]:
        """Return the test and trial functions."""
        return _by_number(argument for factor in self.factors.values() for argument in extract_arguments(factor))

    def is_zero(self) -> bool:
        """Return whether a factor is symbolically zero."""
        return any(isinstance(factor, ufl.classes.Zero) for factor in self.factors.values())

    def map(self, change: Callable[[Expr], Expr]) -> "ProjectedTerm":
        """Return the term with `change` applied to each factor."""
        return dataclasses.replace(self, **{name: change(factor) for name, factor in self.factors.items()})


class LPSForm:
    """A UFL form plus LPS terms. It adds, subtracts and scales like a form.

    It is not a UFL form, so that stock Firedrake refuses it and cannot drop the projection.
    """

    __array_ufunc__ = None  # a NumPy number on the left defers to __rmul__

    def __init__(
        self,
        plain: ufl.BaseForm | None = None,
        terms: Iterable[ProjectedTerm] = (),
        arguments: Iterable[ufl.Argument] = (),
    ) -> None:
        self.plain = ufl.Form([]) if plain is None else plain
        terms = tuple(terms)
        self.terms = tuple(term for term in terms if not term.is_zero())
        # Remembered, because a form that has become zero still has a rank.
        self._arguments = _by_number([*arguments, *self.plain.arguments(), *(a for t in terms for a in t.arguments())])

    def arguments(self) -> tuple[ufl.Argument, ...]:
        """Return the test function, then the trial function, as far as there are any."""
        return self._arguments

    def is_zero(self) -> bool:
        """Return whether there is nothing to assemble."""
        return is_empty(self.plain) and not self.terms

    def expressions(self) -> list[Any]:
        """Return the plain form and every factor of every term."""
        return [self.plain, *(factor for term in self.terms for factor in term.factors.values())]

    @property
    def couples_cells(self) -> bool:
        """Whether any LPS term has patches of several cells."""
        return any(term.patches.children > 1 for term in self.terms)

    def parts(self) -> list[ufl.BaseForm]:
        """Return the summands of the plain form, each with its factor: ordinary forms, Cofunctions and the like."""
        if not isinstance(self.plain, ufl.FormSum):
            return [] if is_empty(self.plain) else [self.plain]
        pairs = zip(self.plain.weights(), self.plain.components(), strict=True)
        return [weight * part if _is_ordinary(part) else ufl.FormSum((part, weight)) for weight, part in pairs]

    def integrals(self) -> list[ufl.Integral]:
        """Return the integrals of the ordinary forms among those."""
        return [integral for part in self.parts() if _is_ordinary(part) for integral in part.integrals()]

    def loads(self) -> list[ufl.BaseForm]:
        """Return the other parts, which are assembled already or are no integrals."""
        return [part for part in self.parts() if not _is_ordinary(part)]

    def unprojected(self) -> ufl.Form:
        """Return the ordinary form in which kappa is the identity: more diffusive, with the cells' stencil."""
        form = self.plain
        for term in self.terms:
            measure = fd.dx(domain=term.patches.mesh, degree=term.quadrature_degree)
            form = form + term.weight * ufl.inner(term.left, term.right) * measure
        return form

    def __add__(self, other: "Form | float") -> "LPSForm":
        if not isinstance(other, LPSForm | ufl.BaseForm) and not _is_zero(other):
            return NotImplemented
        other = as_lps_form(other)
        plains = [form.plain for form in (self, other) if not is_empty(form.plain)]
        plain = sum(plains[1:], plains[0]) if plains else None
        return LPSForm(plain, self.terms + other.terms, self._arguments + other.arguments())

    __radd__ = __add__

    def __mul__(self, factor: Expr | float) -> "LPSForm":
        if not isinstance(factor, numbers.Real | Expr):
            return NotImplemented
        factor = float(factor) if isinstance(factor, numbers.Real) else factor
        if not ufl.checks.is_scalar_constant_expression(factor):
            raise InputError("a form can be scaled only by a scalar constant; put other factors into the weight")
        terms = [dataclasses.replace(term, weight=factor * term.weight) for term in self.terms]
        return LPSForm(None if is_empty(self.plain) else factor * self.plain, terms, self._arguments)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Expr | float) -> "LPSForm":
        return self * (1 / divisor)

    def __neg__(self) -> "LPSForm":
        return self * -1

    def __sub__(self, other: "Form | float") -> "LPSForm":
        return self + (-other)

    def __rsub__(self, other: "Form | float") -> "LPSForm":
        return -self + other

    def __eq__(self, other: object) -> Equation:
        return Equation(self, other)

    __hash__ = object.__hash__

    def equals(self, other: object) -> bool:
        """Return whether `other` is this very form; ``==`` builds an equation."""
        return self is other

    def __repr__(self) -> str:
        count = len(self.terms)
        return f"<form with {count} LPS term(s): use firedrake_lps.assemble or firedrake_lps.solve>"


Form: TypeAlias = LPSForm | ufl.BaseForm


def as_lps_form(form: Any) -> LPSForm:
    """Return an ordinary form, an `LPSForm` or 0 as an `LPSForm`."""
    if isinstance(form, LPSForm):
        return form
    if isinstance(form, ufl.BaseForm):
        return LPSForm(form)
    if _is_zero(form):
        return LPSForm()
    raise InputError(f"expected a form, not a {type(form).__name__}. Is a measure such as dx missing?")


def total(forms: Iterable[Form | float]) -> LPSForm:
    """Return the sum of forms. Adding them one by one would have UFL analyse every partial sum."""
    summands = [as_lps_form(form) for form in forms]
    plains = [form.plain for form in summands if not is_empty(form.plain)]
    plain = ufl.Form([integral for part in plains if _is_ordinary(part) for integral in part.integrals()])
    for other in (part for part in plains if not _is_ordinary(part)):
        plain = other if is_empty(plain) else plain + other
    terms = [term for form in summands for term in form.terms]
    return LPSForm(plain, terms, [argument for form in summands for argument in form.arguments()])


def _is_ordinary(plain: ufl.BaseForm) -> bool:
    return isinstance(plain, ufl.Form)


def is_empty(plain: ufl.BaseForm) -> bool:
    """Return whether an ordinary form has nothing to assemble."""
    return isinstance(plain, ufl.ZeroBaseForm) or (isinstance(plain, ufl.Form) and plain.empty())


def _is_zero(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value == 0


def _by_number(arguments: Iterable[ufl.Argument]) -> tuple[ufl.Argument, ...]:
    found: dict[int, ufl.Argument] = {}
    for argument in arguments:
        if found.setdefault(argument.number(), argument).function_space() != argument.function_space():
            raise InputError("the form mixes test or trial functions of different spaces")
    return tuple(found[number] for number in sorted(found))
