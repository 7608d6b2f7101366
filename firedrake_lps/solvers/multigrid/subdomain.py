"""A rank's overlapping share of a node-block matrix, for restricted additive Schwarz."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes.node_blocks import NodeBlocks

_NO_ENTRIES = np.zeros(0)
_BYTES_AT_ONCE = 4e6  # of the border's rows, which PETSc copies and sends in double precision


@dataclass(frozen=True)
class Stencil:
    """Which of a rank's nodes are coupled.

    Attributes
    ----------
    groups
        ``[owned line, cell or patch; node]``: those that the kernels couple.
    layers
        How many layers of groups the overlap has.
    room
        More groups, which are coupled only in the factors.
    """

    groups: np.ndarray
    layers: int
    room: np.ndarray | None = None

    def members(self, nodes: int) -> scipy.sparse.csr_array:
        """Return which of so many nodes each group has, as ``[group, node]``."""
        parts = [self.groups] if self.room is None else [self.groups, self.room]
        sizes = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
        starts, columns = np.cumsum(np.append(0, sizes), dtype=np.int32), np.concatenate(parts, axis=None)
        return scipy.sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(sizes), nodes))


class Border:
    """The rows that ranks share, and those that Firedrake adds to: the only ones that PETSc stores.

    Attributes
    ----------
    has_row
        For each of the rank's nodes, halo included.
    petsc
        A matrix of blocks. Its first assembly only learns its pattern, and then replaces it.
    """

    def __init__(self, space: Space, blocks: NodeBlocks, stencil: Stencil, remainder: PETSc.Mat | None) -> None:
        self.blocks, self.stencil, self._remainder = blocks, stencil, remainder
        host = blocks.host
        self._layout = backend.vector_layout(space)
        owned = backend.owned_node_count(host)
        nodes = backend.global_nodes(host)
        self.first = space.comm.exscan(owned) or 0
        self._numbering = PETSc.LGMap().create(nodes, bsize=blocks.size, comm=space.comm)
        self.petsc = self._new_matrix("preallocator")
        self.petsc.setUp()

        marks = np.zeros(len(nodes), bool)
        if space.comm.size > 1:
            members = stencil.members(len(nodes))
            marks[members.indices] = members.indices >= owned
            for _ in range(stencil.layers):
                marks = backend.any_rank_marks(host, marks)
                marks |= members.T @ (members @ marks)
        if remainder is not None:
            marks[:owned] |= self._prepare_remainder(remainder)
        self.has_row = backend.any_rank_marks(host, marks)
        if stencil.room is not None:
            self._make_room(stencil.room[self.has_row[stencil.room].any(axis=1)].astype(PETSc.IntType))

    def _make_room(self, groups: np.ndarray) -> None:
        zeros = np.zeros((groups.shape[1] * self.blocks.size) ** 2)
        for rows, columns in zip(np.where(self.has_row[groups], groups, -1), groups, strict=True):
            self.petsc.setValuesBlockedLocal(rows, columns, zeros, addv=True)

    def _new_matrix(self, kind: str) -> PETSc.Mat:
        matrix, size = PETSc.Mat().create(comm=self._layout.comm), self.blocks.size
        matrix.setSizes([(backend.owned_node_count(self.blocks.host) * size, None)] * 2, bsize=size)
        matrix.setType(kind)
        matrix.setLGMap(self._numbering, self._numbering)
        return matrix

    def _prepare_remainder(self, matrix: PETSc.Mat) -> np.ndarray:
        """Work out where the entries of a matrix that is numbered field by field go; return the nodes that get any."""
        starts, columns, values = matrix.getValuesCSR()
        entries, is_used = self.blocks.entries, self.blocks.entries >= 0
        positions = np.empty(is_used.sum(), dtype=int)
        positions[entries[is_used]] = np.flatnonzero(is_used)
        rows = np.repeat(np.arange(len(positions)), np.diff(starts))
        kept = np.flatnonzero((np.diff(starts)[rows] > 1) | (values != 0))  # every row has a place for its diagonal
        self._order = kept[np.argsort(positions[rows[kept]], kind="stable")]
        counts = np.bincount(positions[rows[kept]], minlength=entries.size)
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(PETSc.IntType)
        wanted, inverse = np.unique(columns[self._order], return_inverse=True)
        self._columns = fetch(self._layout, positions + self.first * self.blocks.size, wanted)[inverse]
        return counts.reshape(entries.shape).sum(axis=1) > 0

    def finish(self) -> None:
        """Add Firedrake's part, and send the rows to their owners."""
        if self._remainder is not None:
            self.petsc.setValuesCSR(
                self._starts, self._columns, self._remainder.getValuesCSR()[2][self._order], addv=True
            )
        self.petsc.assemble()
        if self.petsc.getType() == "preallocator":
            pattern, self.petsc = self.petsc, self._new_matrix("baij")
            pattern.preallocatorPreallocate(self.petsc)
            pattern.destroy()


class Subdomain:
    """The owned nodes and then the ghost nodes round them, numbered from 0.

    Without that overlap, multigrid takes four times the iterations at a Courant number above one.

    Attributes
    ----------
    border_nodes
        The nodes whose rows are in `border_rows`.
    entries
        ``[node, place]``: the position in a vector's owned entries followed by the ghosts', or -1.
    is_free
        ``[node, place]``: whether the place is used, and not fixed by a condition.
    ghost_count
        How many entries the ghosts have.
    """

    def __init__(self, space: Space, border: Border, fixed_rows: np.ndarray) -> None:
        self._border, self._matrix, blocks = border, border.petsc, border.blocks
        self._size, self.owned = blocks.size, len(blocks.entries)
        owned = border.first + np.arange(self.owned)
        own_border = np.flatnonzero(border.has_row[: self.owned])
        reach = self._unknowns(owned[own_border])
        if space.comm.size > 1:
            self._matrix.increaseOverlap(reach, border.stencil.layers)
        ghosts = np.setdiff1d(reach.indices // self._size, owned)
        self.count = self.owned + len(ghosts)
        self.border_nodes = np.concatenate([own_border, np.arange(self.owned, self.count)]).astype(np.int32)
        row_bytes = 8 * self._size**2 * 3 * max(border.stencil.groups.shape[1], 9)  # roughly
        count = space.comm.allreduce(int(len(self.border_nodes) * row_bytes / _BYTES_AT_ONCE) + 1, MPI.MAX)
        self._rows = [*map(self._unknowns, np.array_split(np.concatenate([owned[own_border], ghosts]), count))]
        self._columns = self._unknowns(np.concatenate([owned, ghosts]))

        vector, blocked, wanted = (
            backend.vector_layout(space),
            self._matrix.createVecRight(),
            self._unknowns(ghosts).indices,
        )
        is_free = (blocks.entries >= 0) & ~np.isin(blocks.entries, fixed_rows)
        sources = fetch(blocked, np.where(is_free, blocks.entries + vector.getOwnershipRange()[0], -1).ravel(), wanted)
        places = np.where(sources >= 0, vector.getLocalSize() + np.cumsum(sources >= 0) - 1, -1).reshape(-1, self._size)
        self.entries, self.is_free = np.vstack([blocks.entries, places]), np.vstack([is_free, places >= 0])
        self._scatter, self._ghost_values = _gatherer(vector, sources[sources >= 0])
        self.ghost_count = self._ghost_values.size
        self._is_alone = space.comm.size == 1

    def _unknowns(self, nodes: np.ndarray) -> PETSc.IS:
        return PETSc.IS().createBlock(self._size, nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)

    def border_rows(self) -> Iterator[tuple[np.ndarray, PETSc.Mat]]:
        """Yield some of the `border_nodes` at a time, and their rows with the subdomain's columns. Collective."""
        for nodes, rows in zip(np.array_split(self.border_nodes, len(self._rows)), self._rows, strict=True):
            (copy,) = self._matrix.createSubMatrices([rows], [self._columns])
            if len(nodes):
                yield nodes, copy
            copy.destroy()

    def pattern(self) -> scipy.sparse.csr_array:
        """Return which nodes are coupled, in either direction."""
        has_row, shape = self._border.has_row, (self.count, self.count)
        members = self._border.stencil.members(len(has_row))
        pattern = members.multiply(~has_row).T.tocsr() @ members
        pattern.resize(shape)
        rows, columns = [self.border_nodes], [self.border_nodes]
        for nodes, matrix in self.border_rows():
            starts, entries = matrix.getRowIJ(compressed=True)
            rows.append(np.repeat(nodes, np.diff(starts)))
            columns.append(entries)
        places = np.concatenate(rows), np.concatenate(columns)
        pattern += scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), shape)
        return pattern + pattern.T if len(self.border_nodes) else pattern

    def gather(self, x: PETSc.Vec) -> np.ndarray:
        """Return the ghosts' entries of a vector of the space. Collective."""
        if self._is_alone:
            return _NO_ENTRIES
        self._scatter(x, self._ghost_values)
        return self._ghost_values.array_r


def fetch(like: PETSc.Vec, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return entries of an array of integers that is shared out among the ranks as a vector is."""
    source = like.duplicate()
    with backend.writing(source) as values:
        values[:] = own
    scatter, target = _gatherer(source, wanted)
    scatter(source, target)
    return target.array_r.astype(PETSc.IntType)


def _gatherer(source: PETSc.Vec, wanted: np.ndarray) -> tuple[PETSc.Scatter, PETSc.Vec]:
    target = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
    indices = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    return PETSc.Scatter().create(source, indices, target, None), target
