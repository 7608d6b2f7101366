"""Divides a form between the patch kernels and Firedrake."""

from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from firedrake_lps import backend
from firedrake_lps.compiler.kernel import Kernel
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection import fields
from firedrake_lps.projection.forms import LPSForm, is_empty
from firedrake_lps.projection.weights import WeightCheck


class Workload:
    """A form as patch kernels, a `remainder` for Firedrake's assembler, and `vectors` to add: Cofunctions and the like.

    An ordinary integral over all cells goes to a patch kernel if it names its quadrature degree,
    and if the kernel is sure to give what Firedrake would. If `batched`, small patches share a kernel's lanes.
    """

    def __init__(self, form: LPSForm, parameters: dict[str, Any] | None = None, *, batched: bool = True) -> None:
        self._batched = batched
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
        patches = patches.vectorized if self._batched and not filtered else patches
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
            check_integrand_arity(remove_complex_nodes(apply_algebra_lowering(integrand)), arguments)
            own = Patches.of(mesh, "cell") if self._batched else Patches.widest(mesh)
            host = max(hosts, key=lambda patches: patches.children, default=own)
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
    cells = [backend.scalar_element(space).complex for space in spaces if not backend.is_real(space)]
    return list(dict.fromkeys(cell for cell in cells if cell.is_macrocell()))
