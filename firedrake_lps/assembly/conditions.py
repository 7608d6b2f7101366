"""Dirichlet conditions: their values, and the rows that they fix."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.projection.elements import is_lagrange

BoundaryConditions: TypeAlias = fd.DirichletBC | Iterable[fd.DirichletBC] | None


class RegionCondition(fd.DirichletBC):
    """Zero at all nodes of some regions' cells; without the `border`, only at those that no other cell has."""

    def __init__(self, space: backend.Space, regions: Regions, *, border: bool) -> None:
        super().__init__(space, 0, ())
        self.regions = regions
        self.border = border
        self.nodes = np.flatnonzero(regions.nodes(space) if border else ~(~regions).nodes(space)).astype(PETSc.IntType)

    def reconstruct(self, *, V: Any = None, indices: Sequence[int] = (), **others: Any) -> "RegionCondition":
        """Return the condition on another space, also on another level."""
        space = self.function_space() if V is None else V
        for index in indices:
            space = space.sub(index)
        return RegionCondition(space, self.regions.on(backend.mesh_of(space)), border=self.border)


def zero_condition(bc: fd.DirichletBC, space: backend.Space) -> fd.DirichletBC:
    """Return a homogeneous condition in the same place, on another plain space or component."""
    return bc.reconstruct(V=space) if isinstance(bc, RegionCondition) else fd.DirichletBC(space, 0, bc.sub_domain)


def moved_condition(bc: fd.DirichletBC, space: backend.Space, indices: Sequence[int] = ()) -> fd.DirichletBC:
    """Return a homogeneous condition at the same nodes, on a part of another space that has the same element there."""
    for index in indices:
        space = space.sub(index)
    moved = zero_condition(bc, space)
    moved.nodes = bc.nodes  # a subclass may choose its own
    return moved


def dirichlet_conditions(bcs: BoundaryConditions, spaces: list[Any]) -> tuple[fd.DirichletBC, ...]:
    """Return `bcs` as a tuple, checking that each constrains one of the spaces."""
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"bcs must be DirichletBC objects, not {type(bc).__name__}")
        if not any(backend.whole_space(bc) == space for space in spaces):
            raise InputError("a boundary condition is not on the form's space. On a mixed space Z, use Z.sub(i).")
    return conditions


def boundary_expression(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """Return a condition's value as the user wrote it, as UFL."""
    return ufl.as_ufl(backend.boundary_value(bc))


def impose(bc: fd.DirichletBC, function: fd.Function) -> None:
    """Do as ``bc.apply(function)``. For a Constant, Firedrake would compile a kernel and run it over the whole mesh."""
    value, space = boundary_expression(bc), bc.function_space()
    is_usual = type(bc).apply is fd.DirichletBC.apply and type(bc).function_arg is fd.DirichletBC.function_arg
    if not (is_usual and isinstance(value, fd.Constant) and is_lagrange(space)):
        bc.apply(function)
        return
    for index in backend.boundary_indices(bc):
        function = function.sub(index)
    backend.assign_at_nodes_of(bc, function, value)


def boundary_inputs(
    mesh: backend.Mesh, bcs: Sequence[fd.DirichletBC], constants: Iterable[fd.Constant] = ()
) -> list[Any] | None:
    """Return the values of all that the conditions read, and of other Constants, if they are cheap to compare.

    Firedrake interpolates each value over the whole mesh whenever it is applied. Collective.
    """
    inputs: list[Any] = [backend.coordinates_version(mesh), [constant.values().tolist() for constant in constants]]
    for bc in bcs:
        value = boundary_expression(bc)
        terminals = list(traverse_unique_terminals(value))
        if any(isinstance(terminal, ufl.Coefficient) for terminal in terminals):
            return None
        inputs.append([backend.boundary_value_holder(bc)])
        inputs.append([terminal.values().tolist() for terminal in terminals if isinstance(terminal, fd.Constant)])
    return inputs


def constrained_rows(space: backend.Space, bcs: Sequence[fd.DirichletBC]) -> np.ndarray:
    """Return the owned entries of the space's vectors that the conditions fix."""
    marker = fd.Function(space)
    for dat in marker.dat:
        dat.data_wo[...] = 1
    for bc in bcs:
        if backend.whole_space(bc) == space:
            bc.zero(marker)
    return np.flatnonzero(values_of(marker) == 0)


def set_mask(vector: PETSc.Vec, zeros: np.ndarray) -> None:
    """Fill a vector with ones, but for the given owned entries."""
    with backend.writing(vector) as values:
        values[:] = 1
        values[zeros] = 0
