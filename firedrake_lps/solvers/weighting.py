"""Weights for the equations of a system, which PETSc's solvers see but its preconditioners do not."""

import weakref

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.solvers.couplings import FieldLayout


class Weighting:
    """Turns ``J x = f`` into ``W J x = W f``, and the preconditioner into ``P^-1 W^-1``. W may change at no cost."""

    def __init__(self, layout: FieldLayout) -> None:
        self.layout = layout
        self.weights = self.row_scales = self.column_scales = np.ones(len(layout))

    def attach(self, ksp: PETSc.KSP, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> PETSc.Mat:
        """Wrap a Krylov solver's preconditioner, and return W J for it to solve with."""
        inner = ksp.getPC()
        inner.setOperators(matrix, preconditioner)
        own = weakref.proxy(self)
        self._contexts = _WeightedPreconditioner(inner, own), _WeightedMatrix(matrix, own)
        ksp.setPC(PETSc.PC().createPython(backend.lent(self._contexts[0]), comm=ksp.comm))
        weighted = PETSc.Mat().createPython(matrix.getSizes(), backend.lent(self._contexts[1]), comm=matrix.comm)
        weighted.setUp()
        if (nullspace := matrix.getNullSpace()).handle:
            weighted.setNullSpace(nullspace)
        return weighted

    def balance(self, preconditioner: PETSc.Mat, row_scales: np.ndarray, column_scales: np.ndarray) -> None:
        """Scale a newly assembled matrix, field by field, so that the choice of its pivots does not depend on units."""
        self.row_scales, self.column_scales = row_scales, column_scales
        right, left = preconditioner.createVecs()
        for vector, scales in ((left, row_scales), (right, column_scales)):
            vector.set(1)
            self.apply(vector, scales)
        preconditioner.diagonalScale(left, right)

    def apply(self, vector: PETSc.Vec, factors: np.ndarray | None = None) -> None:
        """Multiply each equation by its weight, or by another factor."""
        with backend.writing(vector) as values:
            self.layout.scale(values, self.weights if factors is None else factors)

    def change_to(self, weights: np.ndarray, residual: PETSc.Vec) -> None:
        """Take new weights, and bring a weighted vector in line."""
        self.apply(residual, weights / self.weights)
        self.weights = weights

    def unweighted_norms(self, residual: PETSc.Vec) -> np.ndarray:
        """Return the norms that the equations of a weighted vector have in their own units."""
        return self.layout.norms(self.layout.scale(residual.array_r.copy(), 1 / self.weights))


class _WeightedMatrix:
    def __init__(self, matrix: PETSc.Mat, weighting: Weighting) -> None:
        self._matrix, self._weighting = matrix, weighting

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        self._weighting.apply(y)


class _WeightedPreconditioner:
    def __init__(self, inner: PETSc.PC, weighting: Weighting) -> None:
        self._inner, self._weighting = inner, weighting
        self._unweighted: PETSc.Vec | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._unweighted = x.copy(self._unweighted)
        self._weighting.apply(self._unweighted, self._weighting.row_scales / self._weighting.weights)
        self._inner.apply(self._unweighted, y)
        self._weighting.apply(y, self._weighting.column_scales)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)
