"""The cells that bisection makes of a coarse mesh, as a binary tree for each coarse cell.

A cell is always cut through its longest edge, as in Rivara, "Algorithms for refining triangular grids suitable for
adaptive and multigrid techniques". So any two forests share their trees as far as both go: a mesh is coarsened by
growing it anew, and a point is found in another mesh without any geometry. PETSc's local refinement cannot be undone,
and takes the edges across a periodic seam for long ones.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from firedrake_lps.meshes.adapted.roots import Roots, edge_keys

_MOST_HALVINGS = 24  # of a coarse cell's size: double precision has to tell the nodes apart


@dataclass(frozen=True)
class Places:
    """Points, each given by a cell and by its barycentric coordinates ``[point, corner]`` there."""

    cells: np.ndarray
    weights: np.ndarray

    def subset(self, rows: np.ndarray) -> "Places":
        """Return some."""
        return Places(self.cells[rows], self.weights[rows])


@dataclass(frozen=True)
class Leaves:
    """The cells that are not cut. Each array has a row for each.

    Attributes
    ----------
    nodes, roots, depths
        Its number in the forest, its coarse cell, and the cuts between them.
    vertices
        ``[leaf, corner]``. Periodic copies of a vertex have one number.
    corners
        ``[leaf, corner, root's corner]``: barycentric coordinates, which are exact.
    squares
        ``[leaf, corner, corner]``: the squared lengths. Each edge has the same bits in all its cells, so that they
        agree on how to cut their faces.
    """

    nodes: np.ndarray
    roots: np.ndarray
    depths: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray
    squares: np.ndarray

    def __len__(self) -> int:
        return len(self.nodes)

    def subset(self, rows: np.ndarray) -> "Leaves":
        """Return copies of some."""
        return Leaves(**{name: values[rows] for name, values in vars(self).items()})

    @staticmethod
    def joined(*parts: "Leaves") -> "Leaves":
        """Return all of them, in this order."""
        return Leaves(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    def longest_edges(self) -> np.ndarray:
        """Return each one's two corners."""
        size = self.vertices.shape[1]
        return np.column_stack(np.divmod(self.squares.reshape(len(self), size**2).argmax(axis=1), size))

    def on_facets_of_roots(self) -> np.ndarray:
        """Return whether each has a facet in each of its root's, where the opposite corner has no weight."""
        return (self.corners != 0).sum(axis=1) == 1

    def halves(self, kept: np.ndarray, moved: np.ndarray, midpoints: np.ndarray, nodes: np.ndarray) -> "Leaves":
        """Return the cells in which one corner has moved halfway to another."""
        rows = np.arange(len(self))
        vertices, corners, squares = self.vertices.copy(), self.corners.copy(), self.squares.copy()
        quarter = squares[rows, kept, moved] / 4
        medians = (squares[rows, kept] + squares[rows, moved]) / 2 - quarter[:, None]
        medians[rows, kept] = quarter
        medians[rows, moved] = 0
        squares[rows, moved] = squares[rows, :, moved] = medians
        vertices[rows, moved] = midpoints
        corners[rows, moved] = (corners[rows, kept] + corners[rows, moved]) / 2
        return Leaves(nodes, self.roots, self.depths + 1, vertices, corners, squares)


@dataclass(frozen=True, eq=False)
class Forest:
    """A conforming mesh and all its ancestors. Every rank holds the whole of it, and no method communicates.

    Attributes
    ----------
    children, cuts
        For each node: the first of its two children, or -1, and the corners of the edge that was cut.
    cut_edges, midpoints
        The sorted `edge_keys` of all edges that were cut, and the vertex in the middle of each.
    """

    roots: Roots
    leaves: Leaves
    children: np.ndarray
    cuts: np.ndarray
    cut_edges: np.ndarray
    midpoints: np.ndarray

    @classmethod
    def of(cls, roots: Roots) -> Self:
        """Return the coarse mesh itself."""
        count, size = roots.vertices.shape
        numbers, corners = np.arange(count), np.tile(np.eye(size), (count, 1, 1))
        leaves = Leaves(numbers, numbers, np.zeros(count, int), roots.vertices, corners, roots.squared_lengths)
        none = np.zeros(0, np.int64)
        return cls(roots, leaves, np.full(count, -1), np.zeros((count, 2), np.int8), none, none)

    @property
    def deepest(self) -> int:
        """The most cuts that may be asked for between a coarse cell and a leaf."""
        return _MOST_HALVINGS * self.roots.dimension

    @property
    def volumes(self) -> np.ndarray:
        """Those of the leaves, if the coarse cells were straight."""
        return self.roots.volumes[self.leaves.roots] * 0.5**self.leaves.depths

    @property
    def centres(self) -> Places:
        """Those of the leaves, in the coarse cells."""
        return Places(self.leaves.roots, self.leaves.corners.mean(axis=1))

    def locate(self, places: Places) -> Places:
        """Return the leaves that points of the coarse cells lie in."""
        found = self._descend(places)
        return Places(self._leaf_of_node()[found.cells], found.weights)

    def refined(self, cuts: np.ndarray) -> "Forest":
        """Return the forest in which each leaf is cut so many more times, and its neighbours as often as they must."""
        wanted = np.minimum(self.leaves.depths + cuts, self.deepest)
        forest = self
        while (marks := (forest.leaves.depths < wanted) | forest.has_hanging_nodes()).any():
            wanted = np.concatenate([wanted[~marks], wanted[marks], wanted[marks]])
            forest = forest._cut(marks)
        return forest

    def resolving(self, places: Places, depths: np.ndarray) -> "Forest":
        """Return the least refinement in which the leaves at some points of the coarse cells have these depths."""
        depths = np.minimum(depths, self.deepest)
        forest = self
        while True:
            places = forest._descend(places)
            leaves = forest._leaf_of_node()[places.cells]
            is_open = forest.leaves.depths[leaves] < depths
            if not is_open.any():
                return forest.refined(np.zeros(len(forest.leaves), int))
            places, depths = places.subset(is_open), depths[is_open]
            forest = forest._cut(np.bincount(leaves[is_open], minlength=len(forest.leaves)) > 0)

    def record(self) -> np.ndarray:
        """Return whether each node is cut, by generations. Each has the first halves of the last, then the second."""
        flags, generation = [], np.arange(len(self.roots))
        while len(generation):
            first = self.children[generation]
            flags.append(first >= 0)
            generation = np.concatenate([first[first >= 0], first[first >= 0] + 1])
        return np.concatenate(flags)

    @classmethod
    def from_record(cls, roots: Roots, flags: np.ndarray) -> "Forest | None":
        """Return the forest of a `record`, unless that cannot have come from these roots."""
        forest: Forest = cls.of(roots)
        count = len(roots)
        while 0 < count <= len(flags):
            marks, flags = flags[:count], flags[count:]
            forest = forest._cut(np.pad(marks, (len(forest.leaves) - count, 0)))
            count = 2 * int(marks.sum())
        return None if count or len(flags) or forest.has_hanging_nodes().any() else forest

    def _leaf_of_node(self) -> np.ndarray:
        rows = np.full(len(self.children), -1)
        rows[self.leaves.nodes] = np.arange(len(self.leaves))
        return rows

    def _descend(self, places: Places) -> Places:
        """Return the places in the nodes of the leaves, given them in any nodes above."""
        nodes, weights = places.cells.copy(), places.weights.copy()
        rows = np.flatnonzero(self.children[nodes] >= 0)
        while len(rows):
            first, second = self.cuts[nodes[rows]].T
            is_second = weights[rows, second] > weights[rows, first]
            kept, moved = np.where(is_second, second, first), np.where(is_second, first, second)
            weights[rows, kept] -= weights[rows, moved]
            weights[rows, moved] *= 2
            nodes[rows] = self.children[nodes[rows]] + is_second
            rows = rows[self.children[nodes[rows]] >= 0]
        return Places(nodes, weights)

    def has_hanging_nodes(self) -> np.ndarray:
        """Return which leaves have an edge that a neighbour has cut."""
        vertices = self.leaves.vertices
        if not len(self.cut_edges):
            return np.zeros(len(vertices), bool)
        keys = edge_keys(vertices[:, list(itertools.combinations(range(vertices.shape[1]), 2))])
        return (self.cut_edges.take(np.searchsorted(self.cut_edges, keys), mode="clip") == keys).any(axis=1)

    def _cut(self, marks: np.ndarray) -> "Forest":
        """Cut some leaves once. The others come first among the new leaves, then all first halves, then all second."""
        parents = self.leaves.subset(marks)
        ends = parents.longest_edges()
        keys = edge_keys(np.take_along_axis(parents.vertices, ends, axis=1))
        forest = self._with_midpoints(keys)
        midpoints = forest.midpoints[np.searchsorted(forest.cut_edges, keys)]
        first_children = len(self.children) + 2 * np.arange(len(parents))
        first = parents.halves(ends[:, 0], ends[:, 1], midpoints, first_children)
        second = parents.halves(ends[:, 1], ends[:, 0], midpoints, first_children + 1)
        children = np.concatenate([self.children, np.full(2 * len(parents), -1)])
        cuts = np.concatenate([self.cuts, np.zeros((2 * len(parents), 2), np.int8)])
        children[parents.nodes] = first_children
        cuts[parents.nodes] = ends
        leaves = Leaves.joined(self.leaves.subset(~marks), first, second)
        return dataclasses.replace(forest, leaves=leaves, children=children, cuts=cuts)

    def _with_midpoints(self, keys: np.ndarray) -> "Forest":
        new = np.setdiff1d(keys, self.cut_edges)
        numbers = self.roots.vertex_count + len(self.midpoints) + np.arange(len(new))
        places = np.searchsorted(self.cut_edges, new)
        return dataclasses.replace(
            self, cut_edges=np.insert(self.cut_edges, places, new), midpoints=np.insert(self.midpoints, places, numbers)
        )
