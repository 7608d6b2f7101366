"""A rank's overlapping share of a node-block matrix, for restricted additive Schwarz."""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.solvers.multigrid.patch_ilu.node_blocks import NodeBlockAssembler


class Subdomain:
    """The owned nodes and then the ghost nodes of the neighbouring patches, numbered from 0.

    Without that overlap, multigrid takes four times the iterations at a Courant number above one.
    Only the rows near the border are copied: the others are complete in the rank's diagonal block.

    Attributes
    ----------
    border
        The nodes whose rows are in `border_rows`.
    ghost_values
        The ghosts' part of the vector last given to `gather`, node by node.
    """

    def __init__(self, assembler: NodeBlockAssembler) -> None:
        self._matrix, self._size = assembler.petsc, assembler.block_size
        first, last = (row // self._size for row in self._matrix.getOwnershipRange())
        owned = np.arange(first, last)
        ghosts = np.setdiff1d(self._with_neighbours(owned), owned)
        inner_border = np.intersect1d(self._with_neighbours(ghosts), owned)
        self.owned, self.count = len(owned), len(owned) + len(ghosts)
        self.border = np.concatenate([inner_border - first, np.arange(self.owned, self.count)])
        self._rows, self._columns = (self._unknowns(np.concatenate([part, ghosts])) for part in (inner_border, owned))
        self._copies: list[PETSc.Mat] | None = None

        self.ghost_values = PETSc.Vec().createSeq(len(ghosts) * self._size, comm=PETSc.COMM_SELF)
        places = self._matrix.createVecRight()
        with backend.writing(places) as values:
            values[:] = assembler.order + first * self._size
        PETSc.Scatter().create(places, self._unknowns(ghosts), self.ghost_values, None)(places, self.ghost_values)
        sources = PETSc.IS().createGeneral(self.ghost_values.array_r.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(places, sources, self.ghost_values, None)

    def _unknowns(self, nodes: np.ndarray) -> PETSc.IS:
        return PETSc.IS().createBlock(self._size, nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)

    def _with_neighbours(self, nodes: np.ndarray) -> np.ndarray:
        if self._matrix.comm.size == 1:
            return nodes
        unknowns = self._unknowns(nodes)
        self._matrix.increaseOverlap(unknowns, 1)
        return np.unique(unknowns.indices // self._size)

    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the diagonal block, and the border's rows as they are now."""
        if self._copies is None or self._matrix.comm.size > 1:  # a single rank has no border
            self._copies = self._matrix.createSubMatrices([self._rows], [self._columns], self._copies)
        return self._matrix.getDiagonalBlock(), self._copies[0]

    def sources(self) -> np.ndarray:
        """Return each node's row in the two `matrices`, one stacked on the other."""
        rows = np.arange(self.count)
        rows[self.border] = self.owned + np.arange(len(self.border))
        return rows

    def pattern(self) -> scipy.sparse.csr_array:
        """Return which nodes are coupled."""
        parts = []
        for matrix in self.matrices():
            starts, nodes = matrix.getRowIJ(compressed=self._size > 1) if matrix.size[0] else ([0], [])
            parts.append(
                scipy.sparse.csr_array((np.ones(len(nodes), bool), nodes, starts), (len(starts) - 1, self.count))
            )
        return scipy.sparse.vstack(parts, format="csr")[self.sources()]

    def gather(self, x: PETSc.Vec) -> None:
        """Fetch `ghost_values` from a vector of the space."""
        self._scatter(x, self.ghost_values)
