"""Dirichlet conditions: their values, and the rows that they fix."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.errors import InputError

BoundaryConditions: TypeAlias = fd.DirichletBC | Iterable[fd.DirichletBC] | None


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


def constrained_rows(space: backend.Space, bcs: Sequence[fd.DirichletBC]) -> np.ndarray:
    """Return the owned entries of the space's vectors that the conditions fix."""
    marker = fd.Function(space)
    for dat in marker.dat:
        dat.data_wo[...] = 1
    for bc in bcs:
        if backend.whole_space(bc) == space:
            bc.zero(marker)
    return np.flatnonzero(values_of(marker) == 0).astype(PETSc.IntType)


def set_mask(vector: PETSc.Vec, zeros: np.ndarray) -> None:
    """Fill a vector with ones, but for the given owned entries."""
    with backend.writing(vector) as values:
        values[:] = 1
        values[zeros] = 0
