"""Divides a form between the patch kernels and Firedrake."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from firedrake_lps.errors import InputError
from firedrake_lps.projection import backend, fields, reference
from firedrake_lps.projection.forms import LPSForm, Term, is_empty
from firedrake_lps.projection.patches import Patches
from firedrake_lps.projection.scalars import Scalar
from firedrake_lps.projection.weights import WeightCheck
from firedrake_lps.projection.writer import Exponents, KernelWriter


@dataclass(frozen=True)
class MomentProduct:
    """One component of a term with the test function on one side and the trial function on the other."""

    exponents: Exponents
    weight: Scalar
    left: Scalar
    right: Scalar


class Kernel:
    """The terms and integrals that share patches and a quadrature rule, and so one pass over the mesh.

    Its value is the integral of `integrand` less the products of the moments in `moment_products`.
    """

    def __init__(self, writer: KernelWriter) -> None:
        self.writer, self._graph = writer, writer.graph
        self._density = self._graph.zero
        self.moment_products: list[MomentProduct] = []

    @property
    def integrand(self) -> Scalar:
        """The integrand times the quadrature weight."""
        return self._graph.multiply(self.writer.measure, self._density)

    def add_integral(self, integral: ufl.Integral) -> None:
        """Add an ordinary integral over all cells."""
        self._density = self._graph.add(self._density, *self.writer.lower(integral.integrand()))

    def add_term(self, term: Term) -> None:
        """Add an LPS term."""
        graph, (weight,) = self._graph, self.writer.lower(term.weight)
        sides = (self.writer.lower(side, filtered=term.exponents is None) for side in (term.left, term.right))
        for left, right in zip(*sides, strict=True):
            if term.exponents is not None and left.arguments and right.arguments:
                self.moment_products.append(MomentProduct(term.exponents, weight, left, right))
            elif term.exponents is not None:
                # kappa is an orthogonal projection, so one side would do. Taking both where
                # possible makes S(u, u) a sum of squares, which cannot round below zero.
                left, right = (x if x.arguments else self.writer.fluctuation(x, term.exponents) for x in (left, right))
            known, unknown = (right, left) if left.arguments else (left, right)
            self._density = graph.add(self._density, graph.multiply(graph.multiply(weight, known), unknown))


class Workload:
    """A form as patch kernels, a `remainder` for Firedrake's assembler, and `vectors` to add: Cofunctions and the like.

    An ordinary integral over all cells goes to a patch kernel if it names its quadrature degree,
    and if the kernel is sure to give what Firedrake would.
    """

    def __init__(self, form: LPSForm, parameters: dict[str, Any] | None = None) -> None:
        self._fields = fields.patch_fields(form.expressions())
        self._checks = [WeightCheck(t.weight, t.patches) for t in form.terms if not extract_arguments(t.weight)]
        self._functions = fields.all_coefficients(form.expressions())
        self._split_cells = _split_cells([*form.arguments(), *self._functions])
        self._has_usual_rule = backend.has_usual_quadrature(parameters)
        self._kernels: dict[tuple[Patches, int, bool], Kernel] = {}
        self.vectors: list[tuple[Any, Any]] = []
        for term in form.terms:
            _check_rank(term.arguments(), form)
            self._kernel(term.patches, term.quadrature_degree, term.exponents is None).add_term(term)
        left_over = [integral for integral in self._integrals(form) if not self._join(integral)]
        self.remainder = ufl.Form(left_over) if left_over else None
        self.kernels = [kernel for kernel in self._kernels.values() if kernel.integrand is not kernel.writer.graph.zero]

    def refresh(self) -> None:
        """Recompute the patch fields, and check the weights."""
        backend.update_halos_of_views(self._functions)
        fields.refresh(self._fields)
        for check in self._checks:
            check()

    def _kernel(self, patches: Patches, degree: int, filtered: bool) -> Kernel:
        key = (patches, degree, filtered)
        if key not in self._kernels:
            cell = self._split_cells[0] if self._split_cells else patches.cell
            self._kernels[key] = Kernel(KernelWriter(patches, reference.quadrature(cell, degree)))
        return self._kernels[key]

    def _integrals(self, form: LPSForm) -> Iterator[ufl.Integral]:
        plain = form.plain
        is_sum = isinstance(plain, ufl.FormSum)
        for part, scale in zip(plain.components(), plain.weights(), strict=True) if is_sum else [(plain, 1)]:
            if is_empty(part):
                continue
            if not isinstance(part, ufl.Form) or part.base_form_operators():
                _check_rank(part.arguments(), form)
                self.vectors.append((scale, part))
                continue
            for integral in expand_derivatives(scale * part).integrals():
                _check_rank(extract_arguments(integral.integrand()), form)
                yield integral

    def _join(self, integral: ufl.Integral) -> bool:
        """Put an integral into a kernel if it can go there."""
        degree = integral.metadata().get("quadrature_degree")
        if (integral.integral_type(), integral.subdomain_id(), len(integral.metadata())) != ("cell", "everywhere", 1):
            return False
        mesh, integrand = integral.ufl_domain(), integral.integrand()
        if not isinstance(degree, int) or not self._has_usual_rule or not backend.is_plain_integral(integral):
            return False
        arguments = extract_arguments(integrand)
        if len(self._split_cells) > 1 or self._split_cells != _split_cells(
            [*arguments, *extract_coefficients(integrand)]
        ):
            return False
        hosts = [patches for patches, d, _ in self._kernels if d == degree and patches.mesh is mesh]
        try:
            check_integrand_arity(integrand, arguments)
            host = max(hosts, key=lambda patches: patches.children) if hosts else Patches.widest(mesh)
            self._kernel(host, degree, False).add_integral(integral)
        except (InputError, ArityMismatch):  # Firedrake has the answer, or its own error
            return False
        return True


def _check_rank(arguments: Any, form: LPSForm) -> None:
    if [argument.number() for argument in arguments] != list(range(len(form.arguments()))):
        raise InputError("the parts of the form differ in their test and trial functions, or lack a test function")


def _split_cells(functions: list[Any]) -> list[Any]:
    """Return the distinct split reference cells of the macro elements among Functions and arguments."""
    spaces = [space for function in functions for space in function.function_space()]
    cells = [backend.scalar_element(space).complex for space in spaces if space.ufl_element().family() != "Real"]
    return list(dict.fromkeys(cell for cell in cells if cell.is_macrocell()))
