"""The smoother's matrix, with all unknowns of a node side by side."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.matrices import MatrixAssembler
from firedrake_lps.assembly.workload import Workload
from firedrake_lps.backend import Parameters
from firedrake_lps.compiler.lowering import Field
from firedrake_lps.compiler.matrix_kernel import MatrixKernel
from firedrake_lps.errors import InputError
from firedrake_lps.projection.forms import LPSForm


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
        self._work = work = Workload(form, parameters, batched=False)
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


def has_node_blocks(space: backend.Space) -> bool:
    """Return whether all fields of a space share one scalar element."""
    elements = {backend.scalar_ufl_element(field) for field in space}
    return len(elements) == 1 and not elements.pop().reference_value_shape
