"""The fields of a model that can be solved for alone: a flow, and after it each scalar that does not act on it."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components, shortest_path

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows, moved_condition
from firedrake_lps.backend import Expr
from firedrake_lps.models.fields import Field, Fields, Role, components_of
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.models.placeholders import Lagged, Rate, substitute
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import joined, rows_of
from firedrake_lps.solvers.residual import BoundaryValues


class Block:
    """All fields of a model.

    Attributes
    ----------
    state
        The unknown, which shares its values with the model's.
    whole_state
        The model's state, written with that.
    bcs
        Conditions on the unknown, whose values are those of `boundary_values`.
    rows, components
        Its places among the owned entries of the model's state, and among its components.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.state = self.whole_state = model.state
        self.bcs = essential_bcs(model)
        self._indices = [field.index for field in model.formulation.fields]
        self.rows: slice | np.ndarray = slice(None)
        self.components: slice | list[int] = slice(None)

    def holds(self, field: Field) -> bool:
        """Return whether one of the model's fields is among them."""
        return field.index in self._indices

    def rows_of(self, field: Field) -> slice:
        """Return such a field's places among the unknown's owned entries."""
        return Fields.of(self.state)[self._indices.index(field.index)].rows

    def form(self, form: LPSForm) -> LPSForm:
        """Return the part of a residual or a Jacobian that belongs to these fields."""
        return form

    def nullspace(self) -> backend.Nullspace | None:
        """Return that of their equations."""
        return self._model.nullspace

    def boundary_values(self) -> BoundaryValues:
        """Return what gives the constrained rows their values."""
        space = self.state.function_space()
        return BoundaryValues(space, self.bcs, constrained_rows(space, self.bcs))


class _SomeFields(Block):
    def __init__(self, model: Model, fields: Sequence[Field]) -> None:
        super().__init__(model)
        self._indices = [field.index for field in fields]
        self._original_bcs = [bc for bc in self.bcs if backend.boundary_indices(bc)[0] in self._indices]
        self.state = backend.view_of_parts(model.state, self._indices)
        others = [backend.view_of_parts(model.state, [field.index]) for field in model.formulation.fields]
        self.whole_state = self._embedded(self.state, others)
        self.bcs = [self._moved(bc) for bc in self._original_bcs]
        self.rows = np.concatenate([np.arange(field.rows.start, field.rows.stop) for field in fields])
        self.components = sorted(place for (place,) in components_of(fields))

    def _embedded(self, own: Expr, others: Sequence[Expr]) -> Expr:
        """Return a whole state whose fields come from `own` if they belong to the block, and else from `others`."""
        parts = dict(zip(self._indices, ufl.split(own) if len(self._indices) > 1 else [own], strict=True))
        return joined([parts.get(index, other) for index, other in enumerate(others)])

    def _moved(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        field, *components = backend.boundary_indices(bc)
        indices = [self._indices.index(field)] if len(self._indices) > 1 else []
        return moved_condition(bc, self.state.function_space(), [*indices, *components])

    def form(self, form: LPSForm) -> LPSForm:
        if form.is_zero():
            return LPSForm()
        space = self.state.function_space()
        zeros = [ufl.zero(field.space.value_shape) for field in self._model.formulation.fields]
        mapping = {given: self._embedded(fd.Argument(space, given.number()), zeros) for given in form.arguments()}
        restricted = replace(form, mapping | {self._model.state: self.whole_state})
        return LPSForm() if restricted.is_zero() else restricted

    def nullspace(self) -> backend.Nullspace | None:
        null_space = self._model.formulation.null_space
        has_pressure = len(self._indices) > 1 and self._indices[0] == 0
        return null_space.basis_in(self.state.function_space()) if null_space and has_pressure else None

    def boundary_values(self) -> BoundaryValues:
        space = self._model.state.function_space()
        return BoundaryValues(space, self._original_bcs, constrained_rows(space, self._original_bcs))


def blocks_of(model: Model) -> list[Block]:
    """Return the smallest blocks of which each needs only those before it. The first holds the flow."""
    formulation = model.formulation
    has_own_null_space = model.nullspace is not (formulation.null_space and formulation.null_space.basis)
    if not formulation.scalars or has_own_null_space or model.residual.loads():
        return [Block(model)]
    fields = formulation.fields
    reads = _dependencies(model)
    of_flow = [field.index for field in fields if field.role is not Role.SCALAR]
    reads[np.ix_(of_flow, of_flow)] = True
    reads[:, of_flow] = True
    count, groups = connected_components(reads, connection="strong")
    if count == 1:
        return [Block(model)]
    needed = np.isfinite(shortest_path(reads)).sum(axis=1)
    order = dict.fromkeys(groups[np.argsort(needed, kind="stable")])
    return [_SomeFields(model, [field for field in fields if groups[field.index] == group]) for group in order]


def _dependencies(model: Model) -> np.ndarray:
    """Return which fields each one's equation reads."""
    fields = model.formulation.fields
    parts = [backend.view_of_parts(model.state, [field.index]) for field in fields]
    whole = joined(parts)
    residual = replace(substitute(substitute(model.residual, Rate, whole), Lagged, whole), {model.state: whole})
    read = [set(all_coefficients(rows_of(residual, field.components).expressions())) for field in fields]
    return np.array([[part in functions for part in parts] for functions in read])
