"""Reusable assembly of bilinear forms: as sparse matrices, in node blocks, or matrix-free."""

import weakref
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_lps.errors import InputError
from firedrake_lps.projection import backend
from firedrake_lps.projection.algebra import action
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.lowering import Field
from firedrake_lps.projection.matrix_kernel import MatrixKernel
from firedrake_lps.projection.vectors import VectorAssembler, constrained_rows, read_values, write_values
from firedrake_lps.projection.workload import Workload

Parameters = dict[str, Any] | None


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
        self._loops = [kernel.loop(self.storage, _by_field) for kernel in kernels]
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


class NodeBlockAssembler:
    """Assembles a square form into a BAIJ matrix with all unknowns of a node side by side.

    Every field must have the same scalar element. `order` gives, for each owned row, its place
    in the space's own vectors.
    """

    def __init__(self, form: LPSForm, bcs: Sequence[fd.DirichletBC] = (), parameters: Parameters = None) -> None:
        self._space = space = form.arguments()[0].function_space()
        if not has_node_blocks(space):
            raise InputError("node-block storage needs the same scalar element in every field")
        self._offsets = np.cumsum([0, *(field.block_size for field in space)])
        nodes, self.block_size = space[0].node_set.size, int(self._offsets[-1])
        places = [
            nodes * o + np.arange(nodes * f.block_size).reshape(nodes, f.block_size)
            for o, f in zip(self._offsets, space, strict=False)
        ]
        self.order = np.hstack(places).ravel().astype(PETSc.IntType)
        self._rows = np.flatnonzero(np.isin(self.order, constrained_rows(space, bcs))).astype(PETSc.IntType)
        self._work = work = Workload(form, parameters)
        self._kernels = [MatrixKernel(kernel) for kernel in work.kernels]
        scalar = space[0].sub(0) if space[0].shape else space[0]
        self._blocked = fd.VectorFunctionSpace(backend.mesh_of(space), scalar.ufl_element(), dim=self.block_size)
        stencils = [(0, 0, rows, columns) for kernel in self._kernels for _, _, rows, columns in kernel.stencils()]
        stencils.append((0, 0, scalar.cell_node_map(), scalar.cell_node_map()))
        self._remainder = None
        if work.remainder is not None:
            self._remainder = MatrixAssembler(LPSForm(work.remainder), parameters=parameters)
            if any(integral.integral_type() == "interior_facet" for integral in work.remainder.integrals()):
                stencils.append((0, 0, scalar.interior_facet_node_map(), scalar.interior_facet_node_map()))
        self._storage = backend.SparseMatrix([self._blocked] * 2, stencils, "baij")
        self.petsc = self._storage.petsc
        self._loops = [kernel.loop(self._storage, self._by_node) for kernel in self._kernels]

    def _by_node(self, field: Field, component: int) -> tuple[int, int, int]:
        return 0, int(self._offsets[field.index]) + component, self.block_size

    @PETSc.Log.EventDecorator("LPSMatrix")
    def __call__(self) -> PETSc.Mat:
        """Assemble, with the identity in the constrained rows. Their columns only ever meet zeros."""
        self._work.refresh()
        self.petsc.zeroEntries()
        for loop in self._loops:
            loop()
        if self._remainder is not None:
            self._add_interleaved(self._remainder())
        self._storage.finish()
        self.petsc.zeroRows(self._rows + self.petsc.getOwnershipRange()[0])
        return self.petsc

    def _add_interleaved(self, matrix: PETSc.Mat) -> None:
        """Add a matrix that is numbered field by field."""
        space, blocked = self._space, backend.global_unknowns(self._blocked, 0)
        old = np.hstack([backend.global_unknowns(space, index) for index in range(len(space))]).ravel()
        starts, columns, values = matrix.getValuesCSR()
        owned = len(self.order)
        ordering = PETSc.AO().createBasic(old[:owned], blocked.ravel()[:owned], comm=space.comm)
        columns = ordering.app2petsc(columns)
        rows = scipy.sparse.csr_array((values, columns, starts), shape=(owned, matrix.getSize()[1]))[self.order]
        self.petsc.setValuesCSR(
            rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data, addv=True
        )
        ordering.destroy()


class MatrixFreeOperator:
    """Applies a bilinear form without storing it; `petsc` is the PETSc matrix that does so."""

    def __init__(self, form: LPSForm, bcs: Sequence[fd.DirichletBC] = (), parameters: Parameters = None) -> None:
        spaces = [argument.function_space() for argument in form.arguments()]
        self._direction = fd.Function(spaces[1])
        self._action = VectorAssembler(action(form, self._direction), parameters)
        self._rows, self._columns = (constrained_rows(space, bcs) for space in spaces)
        self._is_square = spaces[0] == spaces[1]
        sizes = [backend.vector_layout(space).getSizes() for space in spaces]
        self._scratch = np.empty(sizes[1][0])
        self.petsc = PETSc.Mat().createPython(sizes, _Product(self), comm=spaces[0].comm)
        self.petsc.setUp()

    def __call__(self) -> PETSc.Mat:
        """Read the weights anew, and tell PETSc that the matrix has changed."""
        self._action.refresh()
        self.petsc.assemble()
        return self.petsc

    @PETSc.Log.EventDecorator("LPSProduct")
    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y = A x."""
        self._scratch[:] = x
        self._scratch[self._columns] = 0
        write_values(self._direction, self._scratch)
        read_values(self._action(refresh=False), y)
        y[self._rows] = x[self._rows] if self._is_square else 0


class _Product:
    """The Python context of a matrix-free matrix."""

    def __init__(self, operator: MatrixFreeOperator) -> None:
        # PETSc holds this object, so a strong reference would be a cycle that Python cannot see.
        self._operator = weakref.proxy(operator)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with backend.writing(y) as values:
            self._operator.multiply(x.array_r, values)


def has_node_blocks(space: backend.Space) -> bool:
    """Return whether all fields of a space share one scalar element."""
    elements = {backend.scalar_ufl_element(field) for field in space}
    return len(elements) == 1 and not elements.pop().reference_value_shape


def set_mask(vector: PETSc.Vec, zeros: np.ndarray) -> None:
    """Fill a vector with ones, but for the given owned entries."""
    with backend.writing(vector) as values:
        values[:] = 1
        values[zeros] = 0


def _by_field(field: Field, component: int) -> tuple[int, int, int]:
    return field.index, component, field.space.block_size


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
