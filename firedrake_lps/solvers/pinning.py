"""Makes a singular matrix fit for factorization."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.matrices import MatrixAssembler

_PIN = 1e40  # times the row's largest entry, which may have other units than its diagonal


class PinnedMatrix:
    """An assembled matrix with one diagonal entry raised for each null vector.

    For a right-hand side in the range it gives the exact solution that is zero at those entries,
    and needs no guess at which pivots are zero.
    """

    def __init__(self, assembler: MatrixAssembler, vectors: list[PETSc.Vec] | None = None) -> None:
        self._assembler, self.petsc, self._vectors = assembler, assembler.petsc, vectors

    def __call__(self) -> PETSc.Mat:
        """Assemble, and pin for the given vectors or else for the matrix's null space."""
        matrix = self._assembler()
        pin(matrix, null_vectors(matrix) if self._vectors is None else self._vectors)
        return matrix


def pin(matrix: PETSc.Mat, vectors: list[PETSc.Vec]) -> None:
    """Raise one diagonal entry for each null vector."""
    if not vectors:
        return
    shift = matrix.createVecLeft()
    first, last = shift.getOwnershipRange()
    own = [row for row in _independent_rows(vectors) if first <= row < last]
    with backend.writing(shift) as values:
        for row in own:
            values[row - first] = _PIN * np.abs(matrix.getRow(row)[1]).max()
    matrix.setDiagonal(shift, addv=PETSc.InsertMode.ADD_VALUES)
    shift.destroy()


def null_vectors(matrix: PETSc.Mat) -> list[PETSc.Vec]:
    """Return the basis of the null space that a matrix was given, if any."""
    nullspace = matrix.getNullSpace()
    vectors = list(nullspace.getVecs()) if nullspace.handle else []
    if nullspace.handle and nullspace.hasConstant():
        vectors.append(matrix.createVecRight())
        vectors[-1].set(1)
    return vectors


def _independent_rows(basis: list[PETSc.Vec]) -> list[int]:
    """Return one row for each vector, by Gaussian elimination with pivoting."""
    vectors, rows, unit = [vector.copy() for vector in basis], [], basis[0].duplicate()
    for index, vector in enumerate(vectors):
        vector.copy(unit).abs()
        rows.append(unit.max()[0])
        with backend.writing(unit) as values:
            values[:] = np.arange(*unit.getOwnershipRange()) == rows[-1]
        for later in vectors[index + 1 :]:
            later.axpy(-later.dot(unit) / vector.dot(unit), vector)
    return rows
