"""A system's Jacobian, as a map between arrays."""

from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator


class Updatable(Protocol):
    """A PETSc matrix that a call brings up to date."""

    petsc: PETSc.Mat

    def __call__(self) -> object:
        """Read the Functions and Constants anew."""


class Jacobian:
    """An operator that is assembled when its products are first needed.

    Attributes
    ----------
    is_prepared
        Whether it was updated ahead of the next iteration, which then need not.
    """

    def __init__(self, operator: MatrixAssembler | MatrixFreeOperator, fixed_rows: np.ndarray) -> None:
        self._operator, self._fixed_rows = operator, fixed_rows
        self._x, self._y = operator.petsc.createVecs()
        self._has_values = self.is_prepared = False

    def update(self) -> None:
        """Linearize about the unknown's present value."""
        self._operator()
        self._has_values = True

    def times(self, direction: np.ndarray) -> np.ndarray:
        """Return the product with a vector's owned entries, with zeros in the constrained rows."""
        if not self._has_values:
            self.update()
        with backend.writing(self._x) as values:
            values[:] = direction
        self._operator.petsc.mult(self._x, self._y)
        image = self._y.array_r.copy()
        image[self._fixed_rows] = 0
        return image
