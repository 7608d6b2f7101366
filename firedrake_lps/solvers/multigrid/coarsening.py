"""Rediscretization of a form, LPS terms included, on the parent mesh."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.analysis import extract_type

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference, transfer
from firedrake_lps.meshes.levels import parent_mesh
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection.fields import PatchField, all_coefficients, patch_fields
from firedrake_lps.projection.forms import LPSForm, is_empty


def can_coarsen(*forms: LPSForm) -> bool:
    """Return whether the forms' mesh has a parent with the patches that they need, and their Functions can go there."""
    expressions, space = [e for form in forms for e in form.expressions()], forms[0].arguments()[0].function_space()
    kinds = {t.patches.kind for form in forms for t in form.terms} | {f.patches.kind for f in patch_fields(expressions)}
    fields = [*space, *(field for function in all_coefficients(expressions) for field in function.function_space())]
    if not all(field.mesh() is backend.mesh_of(space) and _can_inject(field) for field in fields):
        return False
    try:
        parent = Patches.of(backend.mesh_of(space), "parent").parent
        return all(Patches.of(parent, kind) for kind in kinds)
    except InputError:
        return False


def _can_inject(field: Space) -> bool:
    if backend.is_real(field):
        return field.parent is None
    element = backend.scalar_element(field)
    return backend.has_reference_basis(element) and reference.node_points(element) is not None


class Coarsening:
    """Moves spaces, forms and conditions from a mesh to its parent, and keeps the moved Functions current."""

    def __init__(self, fine_mesh: Mesh) -> None:
        self._patches = Patches.of(fine_mesh, "parent")
        self._injections: dict[Space, PETSc.Mat] = {}
        self._functions: dict[Any, tuple[fd.Function, fd.Function]] = {}
        self._fields: dict[PatchField, PatchField] = {}
        self.mesh = parent_mesh(fine_mesh)

    def space(self, space: Space) -> Space:
        """Return the same elements on the parent."""
        fields = [fd.FunctionSpace(self.mesh, field.ufl_element()) for field in space]
        return fd.MixedFunctionSpace(fields) if len(fields) > 1 else fields[0]

    def prolongation(self, space: Space) -> PETSc.Mat:
        """Return the interpolation from the parent's version of `space`."""
        return transfer.prolongation(self._patches, space, self.space(space))

    def function(self, function: fd.Function) -> fd.Function:
        """Return a Function's interpolant on the parent. Functions that share their data share it."""
        key, space = tuple(id(dat) for dat in function.dat), function.function_space()
        if backend.is_real(space):
            return fd.Function(self.space(space), val=function.dat)
        if key not in self._functions:
            self._functions[key] = function, fd.Function(self.space(space))
            if space not in self._injections:
                self._injections[space] = transfer.injection(self._patches, space, self.space(space))
        return self._functions[key][1]

    def update(self) -> None:
        """Interpolate the Functions again."""
        for fine, coarse in self._functions.values():
            transfer.apply(self._injections[fine.function_space()], fine, coarse)

    def bcs(self, bcs: Sequence[fd.DirichletBC], space: Space) -> list[fd.DirichletBC]:
        """Return homogeneous conditions on the same boundaries of `space`, which is on the parent."""
        return [bc.reconstruct(V=space, g=0, indices=backend.boundary_indices(bc)) for bc in bcs]

    def form(self, form: LPSForm) -> LPSForm:
        """Return the form on the parent, with that level's own patches and weights."""
        integrals = [] if is_empty(form.plain) else form.plain.integrals()
        plain = ufl.Form([i.reconstruct(self._expression(i.integrand()), domain=self.mesh) for i in integrals])
        terms = [
            dataclasses.replace(term.map(self._expression), patches=Patches.of(self.mesh, term.patches.kind))
            for term in form.terms
        ]
        return LPSForm(plain, terms)

    def _expression(self, expression: Any) -> Any:
        terminals = extract_type(expression, (ufl.classes.FormArgument, ufl.classes.GeometricQuantity))
        # Sorted, since making a Function is collective.
        ordered = sorted(terminals, key=lambda terminal: terminal.count() if isinstance(terminal, fd.Function) else -1)
        return ufl.replace(expression, {terminal: self._terminal(terminal) for terminal in ordered})

    def _terminal(self, terminal: Any) -> Any:
        if isinstance(terminal, ufl.Argument):
            return fd.Argument(self.space(terminal.function_space()), terminal.number())
        if isinstance(terminal, PatchField):
            if terminal not in self._fields:
                patches = Patches.of(self.mesh, terminal.patches.kind)
                self._fields[terminal] = terminal.of(patches, self._expression(terminal.operand), **terminal.options)
            return self._fields[terminal]
        return self.function(terminal) if isinstance(terminal, fd.Function) else type(terminal)(self.mesh)
