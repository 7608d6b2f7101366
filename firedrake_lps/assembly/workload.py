"""Divides a form between the patch kernels and Firedrake."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from firedrake_lps import backend
from firedrake_lps.compiler.kernel import Kernel
from firedrake_lps.compiler.scalars import TEST, TRIAL
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.facet_cells import FacetCells
from firedrake_lps.meshes.facets import Facets, counted_once, grouped_by_integrand
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection import fields
from firedrake_lps.projection.forms import LPSForm, is_empty
from firedrake_lps.projection.weights import WeightCheck


class Workload:
    """A form as patch kernels, a `remainder` for Firedrake's assembler, and `vectors` to add: Cofunctions and the like.

    An ordinary integral over all cells, or over exterior facets, goes to a patch kernel if it names its quadrature
    degree, and if the kernel is sure to give what Firedrake would. With an element for `at_nodes_of`, the kernels take
    its nodes for their points, whatever the degree.
    """

    def __init__(self, form: LPSForm, parameters: dict[str, Any] | None = None, *, at_nodes_of: Any = None) -> None:
        self._collocated = at_nodes_of
        self._arguments = sum((TEST, TRIAL)[: len(form.arguments())])
        self._fields = fields.patch_fields(form.expressions())
        self._checks = [WeightCheck(t.weight, t.patches) for t in form.terms if not extract_arguments(t.weight)]
        self._functions = fields.all_coefficients(form.expressions())
        self._split_cells = _split_cells([*form.arguments(), *self._functions])
        self._has_usual_rule = backend.has_usual_quadrature(parameters)
        self._kernels: dict[tuple[Patches, int, bool], Kernel] = {}
        self.vectors: list[tuple[Any, Any]] = []
        for term in form.terms:
            _check_rank(term.arguments(), form)
            kernel = self._kernel(term.patches, term.quadrature_degree, term.exponents is None)
            kernel.add_term(term.exponents, term.weight, term.left, term.right)
        left_over = []
        for group in grouped_by_integrand(self._integrals(form)):
            if len(group) == 1 or not self._join(group):
                left_over += [integral for integral in group if not self._join([integral])]
        left_over = list(expand_derivatives(ufl.Form(left_over)).integrals()) if left_over else []
        for integral in left_over:
            _check_rank(extract_arguments(integral.integrand()), form)
        self.remainder = ufl.Form(counted_once(left_over)) if left_over else None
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
            self._kernels[key] = Kernel(KernelWriter(patches, self._rule(patches, degree)))
        return self._kernels[key]

    def _rule(self, patches: Patches, degree: int) -> Any:
        on_facet = isinstance(patches, FacetCells)
        if self._collocated is not None:
            return reference.nodal_quadrature(self._collocated, on_facet=on_facet)
        cell = self._split_cells[0] if self._split_cells else patches.cell
        return (reference.facet_quadrature if on_facet else reference.quadrature)(cell, degree)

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
            yield from (part if isinstance(scale, int) and scale == 1 else scale * part).integrals()

    def _join(self, parts: list[ufl.Integral]) -> bool:
        """Put integrals with one integrand into a kernel if they can go there."""
        integral = parts[0]
        degree = integral.metadata().get("quadrature_degree")
        if len(integral.metadata()) != 1 or not isinstance(degree, int):
            return False
        if not self._has_usual_rule or not backend.is_plain_integral(integral):
            return False
        try:
            if (host := self._host(parts, degree)) is None:
                return False
            kernel = self._kernel(host, degree, False)
            (density,) = kernel.writer.lower(integral.integrand())
        except InputError:  # Firedrake has the answer, or its own error
            return False
        if density is not kernel.writer.graph.zero and density.arguments != self._arguments:
            return False
        if isinstance(host, FacetCells) and not kernel.writer.lower.can_turn_cells():
            return False
        kernel.add(density)
        return True

    def _host(self, parts: list[ufl.Integral], degree: int) -> Patches | None:
        """Return the patches whose kernel may take them."""
        integral = parts[0]
        mesh, integrand, where = integral.ufl_domain(), integral.integrand(), integral.subdomain_id()
        if integral.integral_type() == "exterior_facet" and not self._split_cells:
            return _facet_cells(parts)
        if (integral.integral_type(), where) != ("cell", "everywhere") or len(self._split_cells) > 1:
            return None
        if self._split_cells and not _split_cells([*extract_arguments(integrand), *extract_coefficients(integrand)]):
            return None
        hosts = [
            patches
            for patches, own_degree, filtered in self._kernels
            if own_degree == degree and patches.mesh is mesh and not filtered and not isinstance(patches, FacetCells)
        ]
        return max(hosts, key=lambda patches: patches.children, default=Patches.of(mesh, "cell"))


def _facet_cells(integrals: list[ufl.Integral]) -> FacetCells | None:
    """Return those of all the integrals, unless a facet would have to count twice."""
    if any(isinstance(integral.subdomain_id(), tuple) for integral in integrals):
        return None
    parts = [Facets.of_integral(integral) for integral in integrals]
    whole = functools.reduce(operator.or_, parts)
    return FacetCells.at(whole) if len(whole.kinds) == sum(len(part.kinds) for part in parts) else None


def _check_rank(arguments: Any, form: LPSForm) -> None:
    if [argument.number() for argument in arguments] != list(range(len(form.arguments()))):
        raise InputError("the parts of the form differ in their test and trial functions, or lack a test function")


def _split_cells(functions: list[Any]) -> list[Any]:
    """Return the distinct split reference cells of the macro elements among Functions and arguments."""
    spaces = [space for function in functions for space in function.function_space()]
    cells = [backend.scalar_element(space).complex for space in spaces if not backend.is_real(space)]
    return list(dict.fromkeys(cell for cell in cells if cell.is_macrocell()))
