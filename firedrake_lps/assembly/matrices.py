"""Reusable assembly of bilinear forms: as sparse matrices, or matrix-free."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import read_values
from firedrake_lps.assembly.conditions import constrained_rows, set_mask
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.assembly.workload import Workload
from firedrake_lps.backend import Parameters
from firedrake_lps.compiler.matrix_kernel import MatrixKernel
from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import action, replace
from firedrake_lps.projection.forms import LPSForm


class MatrixAssembler:
    """Assembles a bilinear form into its own preallocated matrix, `petsc`."""

    def __init__(
        self, form: LPSForm, bcs: Sequence[fd.DirichletBC] = (), mat_type: str = "aij", parameters: Parameters = None
    ) -> None:
        self._spaces = spaces = [argument.function_space() for argument in form.arguments()]
        if mat_type not in ("aij", "baij", "nest") or (mat_type == "baij" and max(map(len, spaces)) > 1):
            raise InputError(
                f"mat_type must be 'aij', 'nest', 'matfree' or, on a plain space, 'baij', not {mat_type!r}"
            )
        if any(map(backend.has_reals, spaces)):
            raise InputError('a matrix with LPS terms and unknowns in the Real space needs mat_type="matfree"')
        self._work = work = Workload(form, parameters)
        if work.vectors:
            raise InputError(
                "a bilinear form cannot hold an assembled matrix, an interpolation or an external operator here. "
                "Put the interpolation into a Function first, or use firedrake.solve."
            )
        kernels = [MatrixKernel(kernel) for kernel in work.kernels]
        tight = mat_type == "aij" and spaces[0] == spaces[1]
        stencils = [stencil for kernel in kernels for stencil in kernel.stencils(tight=tight)]
        self.storage = backend.SparseMatrix(spaces, stencils, mat_type, work.remainder)
        self.petsc = self.storage.petsc
        self._loops = [kernel.loop(self.storage) for kernel in kernels]
        if work.remainder is not None:
            assemble = backend.form_assembler(work.remainder, parameters)
            tensor = self.storage.as_firedrake(work.remainder)
            self._loops.append(lambda: assemble(tensor=tensor))  # type: ignore[arg-type]
        self._rows = [constrained_rows(space, bcs) for space in spaces] if bcs else None

    @PETSc.Log.EventDecorator("LPSMatrix")
    def __call__(self) -> PETSc.Mat:
        """Assemble, with the identity in the constrained rows and columns."""
        self._work.refresh()
        self.petsc.zeroEntries()
        for loop in self._loops:
            loop()
        self.storage.finish()
        if self._rows is not None:
            _constrain(self.petsc, *self._rows, square=self._spaces[0] == self._spaces[1])
        return self.petsc


class MatrixFreeOperator:
    """Applies a bilinear form without storing it; `petsc` is the PETSc matrix that does so."""

    def __init__(self, form: LPSForm, bcs: Sequence[fd.DirichletBC] = (), parameters: Parameters = None) -> None:
        spaces = [argument.function_space() for argument in form.arguments()]
        self._definition = form, bcs, parameters
        self._direction = fd.Function(spaces[1])
        self._action = VectorAssembler(action(form, self._direction), parameters)
        self._rows, columns = (constrained_rows(space, bcs) for space in spaces)
        self._is_square = spaces[0] == spaces[1]
        sizes = [backend.vector_layout(space).getSizes() for space in spaces]
        ends = np.cumsum([0, *map(len, backend.owned_values(self._direction))]).tolist()
        self._parts = [(a, b, columns[(columns >= a) & (columns < b)] - a) for a, b in itertools.pairwise(ends)]
        self.petsc = PETSc.Mat().createPython(sizes, backend.lent(self), comm=spaces[0].comm)
        self.petsc.setUp()

    def __call__(self) -> PETSc.Mat:
        """Read the weights anew, and tell PETSc that the matrix has changed."""
        self._action.refresh()
        self.petsc.assemble()
        return self.petsc

    @PETSc.Log.EventDecorator("LPSProduct")
    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x, for PETSc."""
        with backend.writing(y) as values:
            self.multiply(x.array_r, values)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A^T x, for PETSc."""
        self._transposed.mult(matrix, x, y)

    @cached_property
    def _transposed(self) -> "MatrixFreeOperator":
        """It shares the patch fields, so it is always as current as this one."""
        form, bcs, parameters = self._definition
        test, trial = form.arguments()
        swapped = {test: fd.Argument(test.function_space(), 1), trial: fd.Argument(trial.function_space(), 0)}
        return MatrixFreeOperator(replace(form, swapped), bcs, parameters)

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Do the same with the owned entries."""
        parts = backend.owned_values(self._direction, write=True)
        for part, (start, end, fixed) in zip(parts, self._parts, strict=True):
            part[:] = x[start:end]
            part[fixed] = 0
        backend.share_reals(self._direction)
        read_values(self._action(refresh=False), y)
        y[self._rows] = x[self._rows] if self._is_square else 0


def _constrain(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, *, square: bool) -> None:
    """Clear rows and columns by scaling, which every storage format supports."""
    right, left = matrix.createVecs()
    for mask, entries in ((left, rows), (right, columns)):
        set_mask(mask, entries)
    matrix.diagonalScale(left, right)
    if square:
        left.scale(-1)
        left.shift(1)
        matrix.setDiagonal(left, addv=PETSc.InsertMode.ADD_VALUES)
    for mask in (left, right):
        mask.destroy()
