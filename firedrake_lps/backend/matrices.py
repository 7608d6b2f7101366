"""PyOP2's sparse matrices, and Firedrake's wrappers of them."""

from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import ExplicitMatrixAssembler
from firedrake.petsc import PETSc
from pyop2 import op2

from firedrake_lps.backend import older
from firedrake_lps.backend.environment import IS_OLDER
from firedrake_lps.backend.forms import typed_literals
from firedrake_lps.backend.types import Space
from firedrake_lps.backend.waiting import compiling


class SparseMatrix:
    """A preallocated PETSc matrix with one block for each pair of fields."""

    def __init__(
        self,
        spaces: Sequence[Space],
        stencils: Iterable[tuple[int, int, op2.Map, op2.Map]],
        mat_type: str,
        form: ufl.Form | None = None,
    ) -> None:
        maps: dict[tuple[int, int], list[Any]] = {}
        if form is not None:
            with typed_literals(), compiling(spaces[0].comm):
                maps.update(ExplicitMatrixAssembler(form, mat_type=mat_type)._make_maps_and_regions())
        for i, j, rows, columns in stencils:
            maps.setdefault((i, j), []).append((rows, columns, None))
        nest, blocked = mat_type == "nest", mat_type == "baij"
        sparsity = op2.Sparsity(tuple(space.dof_dset for space in spaces), maps, nest=nest, block_sparse=blocked)
        self._matrix = op2.Mat(sparsity, dtype=PETSc.ScalarType, mat_type=mat_type)
        self.petsc, self._type = self._matrix.handle, mat_type

    def block(self, i: int, j: int) -> PETSc.Mat:
        """Return a block that takes the local node numbers of fields `i` and `j`."""
        return self._matrix[i, j].handle

    def finish(self) -> None:
        """Send off-rank entries to their owners."""
        self._matrix.assemble()

    def as_firedrake(self, form: Any, bcs: Sequence[fd.DirichletBC] = ()) -> fd.matrix.Matrix:
        """Wrap the matrix; Firedrake lifts boundary values with `form`."""
        if IS_OLDER:
            return older.matrix(form, self._matrix, self._type, bcs)
        return fd.matrix.Matrix(form, self._matrix, bcs=bcs)


def node_maps(spaces: Sequence[Space], nodes: Sequence[np.ndarray]) -> list[op2.Map]:
    """Return maps from one set of owned items, such as patches, to rows of each plain space's nodes."""
    items = op2.Set((0, len(nodes[0]), len(nodes[0])), comm=spaces[0].comm)
    pairs = zip(spaces, nodes, strict=True)
    return [op2.Map(items, space.node_set, rows.shape[1], rows.astype(PETSc.IntType)) for space, rows in pairs]


def sampling_matrix(space: Space, samples: Space) -> PETSc.Mat:
    """Return the interpolation into a discontinuous Lagrange space."""
    if IS_OLDER:
        return older.sampling_matrix(space, samples)
    return fd.assemble(fd.interpolate(fd.TrialFunction(space), samples), mat_type="aij").petscmat


def wrap_matrix(arguments: Sequence[ufl.Argument], matrix: PETSc.Mat, bcs: Sequence[Any] = ()) -> fd.MatrixBase:
    """Present a matrix to Firedrake, whose own wrappers refuse foreign matrix-free ones."""
    wrapper = fd.MatrixBase(tuple(arguments), bcs, *["matfree"] * IS_OLDER)
    wrapper.petscmat, wrapper.mat_type = matrix, "matfree"
    return wrapper
