"""Rediscretization of a form, LPS terms included, on the parent mesh or at a lower degree."""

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
from firedrake_lps.meshes.facets import share_selections
from firedrake_lps.meshes.levels import parent_coordinates, parent_mesh
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection.elements import is_lagrange
from firedrake_lps.projection.fields import PatchField, all_coefficients, patch_fields
from firedrake_lps.projection.forms import LPSForm, ProjectedTerm, is_empty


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
    """Moves spaces, forms and conditions to a coarser level on `mesh`, and keeps the moved Functions current."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._injections: dict[Space, PETSc.Mat] = {}
        self._functions: dict[Any, tuple[fd.Function, fd.Function]] = {}
        self._fields: dict[PatchField, PatchField] = {}

    def _element(self, field: Space) -> Any:
        return field.ufl_element()

    def _term(self, term: ProjectedTerm) -> ProjectedTerm:
        return dataclasses.replace(term.map(self._expression), patches=Patches.of(self.mesh, term.patches.kind))

    def _injection(self, space: Space) -> PETSc.Mat:
        raise NotImplementedError

    def prolongation(self, space: Space) -> PETSc.Mat:
        """Return the interpolation from the coarser version of `space`."""
        raise NotImplementedError

    def space(self, space: Space) -> Space:
        """Return the coarser version."""
        fields = [fd.FunctionSpace(self.mesh, self._element(field)) for field in space]
        return fd.MixedFunctionSpace(fields) if len(fields) > 1 else fields[0]

    def function(self, function: fd.Function) -> fd.Function:
        """Return a Function's interpolant on the coarser level. Functions that share their data share it."""
        key, space = tuple(id(dat) for dat in function.dat), function.function_space()
        if backend.is_real(space):
            return fd.Function(self.space(space), val=function.dat)
        if key not in self._functions:
            self._functions[key] = function, fd.Function(self.space(space))
            if space not in self._injections:
                self._injections[space] = self._injection(space)
        return self._functions[key][1]

    def update(self) -> None:
        """Interpolate the Functions again."""
        for fine, coarse in self._functions.values():
            transfer.apply(self._injections[fine.function_space()], fine, coarse)

    def bcs(self, bcs: Sequence[fd.DirichletBC], space: Space) -> list[fd.DirichletBC]:
        """Return homogeneous conditions on the same boundaries of a coarser `space`."""
        return [bc.reconstruct(V=space, g=0, indices=backend.boundary_indices(bc)) for bc in bcs]

    def form(self, form: LPSForm) -> LPSForm:
        """Return the form on the coarser level, with that level's own patches and weights."""
        integrals = [] if is_empty(form.plain) else form.plain.integrals()
        plain = ufl.Form([i.reconstruct(self._expression(i.integrand()), domain=self.mesh) for i in integrals])
        return LPSForm(plain, map(self._term, form.terms))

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


class MeshCoarsening(Coarsening):
    """To the same elements on the parent mesh.

    Parameters
    ----------
    follows
        Whether the parent is a copy, whose coordinates `update` keeps current too.
    """

    def __init__(self, fine_mesh: Mesh, *, follows: bool = False) -> None:
        self._patches = Patches.of(fine_mesh, "parent")
        super().__init__(fd.Mesh(parent_coordinates(fine_mesh)) if follows else parent_mesh(fine_mesh))
        self._version = backend.coordinates_version(fine_mesh) if follows else None
        share_selections(fine_mesh, self.mesh)

    def _injection(self, space: Space) -> PETSc.Mat:
        return transfer.injection(self._patches, space, self.space(space))

    def prolongation(self, space: Space) -> PETSc.Mat:
        """Return the interpolation from the parent's version of `space`."""
        return transfer.prolongation(self._patches, space, self.space(space))

    def update(self) -> None:
        """Interpolate the coordinates and the Functions again."""
        version = backend.coordinates_version(self._patches.mesh)
        if self._version not in (None, version):
            self.mesh.coordinates.dat.data_wo[...] = parent_coordinates(self._patches.mesh).dat.data_ro
            self._version = version
        super().update()


class DegreeCoarsening(Coarsening):
    """To the same mesh, where Lagrange elements and projections get about half their degrees.

    Those below the velocity's lose as many as it does, which keeps a Taylor-Hood pair one.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(backend.mesh_of(space))
        vectors = [field for field in space if field.value_shape]
        self._leading = max(backend.scalar_element(field).degree for field in vectors or space)

    def _lowered(self, degree: int) -> int:
        above = max(degree, self._leading)
        loss = max(above - max(above // 2, 2), 0)
        return max(degree - loss, 1)

    def _element(self, field: Space) -> Any:
        return field.ufl_element().reconstruct(degree=self._lowered(backend.scalar_element(field).degree))

    def _term(self, term: ProjectedTerm) -> ProjectedTerm:
        exponents, cell = term.exponents, term.patches.cell
        if exponents is not None:
            degree = self._lowered(reference.degree_of(cell, exponents) + 1) - 1
            exponents = tuple(powers for powers in exponents if reference.degree_of(cell, [powers]) <= degree)
        return dataclasses.replace(super()._term(term), exponents=exponents)

    def function(self, function: fd.Function) -> fd.Function:
        """Return a Function's interpolant, or the Function if its degree is low or it is no Lagrange one."""
        space = function.function_space()
        is_reduced = all(map(is_lagrange, space)) and any(backend.scalar_element(field).degree > 2 for field in space)
        return super().function(function) if is_reduced else function

    def _injection(self, space: Space) -> PETSc.Mat:
        return transfer.between_degrees(self.space(space), space)

    def prolongation(self, space: Space) -> PETSc.Mat:
        """Return the embedding of the lower degree."""
        return transfer.between_degrees(space, self.space(space))
