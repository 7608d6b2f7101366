"""Which cells meet at which faces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_lps.meshes.files.description import Elements

_LARGEST_KEY = 2**62


class RowIndex:
    """Numbers rows of vertices. Those with the same vertices, in any order, get one number.

    Attributes
    ----------
    numbers, counts
        The number of each row, and how many rows have each number.
    firsts, lasts
        The first and the last row with each number.
    """

    def __init__(self, rows: np.ndarray) -> None:
        self._base = int(rows.max(initial=0)) + 2
        self._tables: list[np.ndarray | None] = []
        first, *others = np.sort(rows).T + 1  # a padding of -1 becomes 0
        keys = first
        for column in others:
            table = None
            if int(keys.max(initial=0)) * self._base > _LARGEST_KEY:
                table, keys = np.unique(keys, return_inverse=True)
            self._tables.append(table)
            keys = keys * self._base + column
        self._keys, self.numbers, self.counts = np.unique(keys, return_inverse=True, return_counts=True)
        places = np.arange(len(rows))
        self.firsts, self.lasts = np.empty((2, len(self._keys)), int)
        self.firsts[self.numbers[::-1]] = places[::-1]
        self.lasts[self.numbers] = places

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of each row, or -1."""
        keys, *others = np.sort(rows).T + 1
        is_found = rows.max(axis=1) + 1 < self._base
        for column, table in zip(others, self._tables, strict=True):
            if table is not None:
                keys = _places(table, keys, is_found)
            keys = keys * self._base + column
        numbers = _places(self._keys, keys, is_found)
        return np.where(is_found, numbers, -1)


def _places(table: np.ndarray, keys: np.ndarray, is_found: np.ndarray) -> np.ndarray:
    places = np.searchsorted(table, keys).clip(max=len(table) - 1)
    is_found &= table[places] == keys
    return places


class Faces:
    """The faces of cells of any shapes. A cell that is listed several times counts once.

    A *side* is a face as one of its cells sees it.

    Attributes
    ----------
    cells
        The distinct ones, which are counted through the blocks.
    cell_numbers
        For each given block, the place of each of its rows among the distinct ones of that block.
    sides, cell_of_side
        ``[side, corner]``, padded with -1, and each one's cell.
    is_outer
        Whether each face has only one cell.
    """

    def __init__(self, blocks: Sequence[Elements]) -> None:
        self.cells: list[Elements] = []
        self.cell_numbers: list[np.ndarray] = []
        self._width = max(len(face) for block in blocks for face in block.shape.faces)
        sides, owners, self.cell_count = [], [], 0
        for block in blocks:
            index = RowIndex(block.corners)
            kept = np.sort(index.firsts)
            self.cells.append(block.subset(kept))
            self.cell_numbers.append(np.searchsorted(kept, index.firsts[index.numbers]))
            sides += [self.padded(self.cells[-1].nodes[:, face]) for face in block.shape.faces]
            owners += [self.cell_count + np.arange(len(kept))] * len(block.shape.faces)
            self.cell_count += len(kept)
        self.sides = np.concatenate(sides)
        self.cell_of_side = np.concatenate(owners)
        self.index = RowIndex(self.sides)
        self.is_outer = self.index.counts == 1

    def padded(self, corners: np.ndarray) -> np.ndarray:
        """Return faces with as many columns as the `sides` have."""
        missing = self._width - corners.shape[1]
        return np.pad(corners, [(0, 0), (0, missing)], constant_values=-1) if missing else corners

    def find(self, corners: np.ndarray) -> np.ndarray:
        """Return the number of the face with each row's corners, or -1."""
        if corners.shape[1] > self._width:
            return np.full(len(corners), -1)
        return self.index.find(self.padded(corners))

    def are_tagged(self, facets: Sequence[Elements]) -> np.ndarray:
        """Return whether each face is one of these facets."""
        is_tagged = np.zeros(len(self.is_outer), bool)
        for block in facets:
            numbers = self.find(block.corners)
            is_tagged[numbers[numbers >= 0]] = True
        return is_tagged

    @cached_property
    def outer_sides(self) -> np.ndarray:
        """The side of each outer face, in the order of the faces."""
        return self.index.firsts[self.is_outer]

    @cached_property
    def part_of_cell(self) -> np.ndarray:
        """A number for each cell, which those share that are connected through faces."""
        inner = ~self.is_outer
        pairs = self.cell_of_side[[self.index.firsts[inner], self.index.lasts[inner]]].T
        return connected(pairs, self.cell_count)

    def cell_centres(self, points: np.ndarray) -> np.ndarray:
        """Return the mean of each cell's corners."""
        return np.concatenate([sum(points[corner] for corner in b.corners.T) / b.shape.size for b in self.cells])


def connected(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return a number for each of so many items, which those share that a chain of pairs links."""
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def representatives(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return for each of so many items the first one that it is linked with."""
    groups = connected(pairs, count)
    return np.unique(groups, return_index=True)[1][groups]


def centres(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the mean of each row's corners, which may be padded with -1."""
    is_corner = (corners >= 0)[..., None]
    return (points[corners] * is_corner).sum(axis=1) / is_corner.sum(axis=1)


def place(point: np.ndarray) -> str:
    """Return a point for a message."""
    return f"({', '.join(f'{x:.4g}' for x in point)})"
