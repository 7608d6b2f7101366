"""Cells of mixed shapes as simplices, with no new vertex.

Each element is the cone from its lowest-ranked corner over its other faces, which are split by the same rule. So two
neighbours cut the face between them alike. See Dompierre, Labbé, Vallet and Camarero, "How to subdivide pyramids,
prisms and hexahedra into tetrahedra".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_lps.meshes.files.contacts import normals
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.faces import connected
from firedrake_lps.meshes.files.shapes import HEXAHEDRON, QUADRILATERAL, SIMPLICES, Shape

# The ends of a hexahedron's four edges along each of its axes.
_PARALLEL_EDGES = np.array([[(0, 3, 4, 7), (1, 2, 5, 6)], [(0, 1, 4, 5), (3, 2, 7, 6)], [(0, 1, 2, 3), (4, 5, 6, 7)]])
_THIN = 0.5  # of a layer's cell, against its width
_HALVES = (((0, 1, 2), (0, 2, 3)), ((1, 2, 3), (1, 3, 0)))  # of a quadrilateral, for either diagonal


@dataclass(frozen=True)
class Piece:
    """The same part of each of some elements: the `shape` between these of their `corners`."""

    whole: Elements
    shape: Shape
    corners: tuple[int, ...]

    @classmethod
    def all_of(cls, block: Elements) -> "Piece":
        """Return elements that are not split."""
        return cls(block, block.shape, tuple(range(block.shape.size)))

    def straight(self) -> Elements:
        """Return the parts, without their curvature."""
        return Elements(self.shape, self.whole.nodes[:, self.corners], self.whole.tags, self.whole.labels)


def has_collapsed(corners: np.ndarray) -> np.ndarray:
    """Return whether each row has a vertex twice, as a prism has that is written as a hexahedron."""
    ordered = np.sort(corners)
    return (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)


def vertex_ranks(points: np.ndarray, cells: Sequence[Elements], same_points: np.ndarray) -> np.ndarray:
    """Return a rank for each point, which periodic copies share.

    The points across a stack of thin hexahedra rank together, so that all its layers get the same diagonal. On a
    curved wall, crossed diagonals would cut through each other.
    """
    links = [np.zeros((0, 2), int)]
    for block in cells:
        if block.shape is HEXAHEDRON:
            ends = block.corners[:, _PARALLEL_EDGES]  # [cell, axis, end, edge]
            lengths = np.linalg.norm(points[ends[:, :, 1]] - points[ends[:, :, 0]], axis=3).mean(axis=2)
            is_across = lengths < _THIN * np.median(lengths, axis=1, keepdims=True)
            links.append(same_points[ends[is_across]].swapaxes(1, 2).reshape(-1, 2))
    stacks = connected(np.concatenate(links), len(points)).astype(np.int64)
    return (stacks * len(points) + np.arange(len(points)))[same_points]


def simplices(block: Elements, ranks: np.ndarray) -> Iterator[Piece]:
    """Yield the parts of cells or facets."""
    for rows, corners in _cones(block, np.arange(len(block)), range(block.shape.size), block.shape, ranks):
        yield from _proper(block.subset(rows), corners)


def _cones(
    block: Elements, rows: np.ndarray, corners: Sequence[int], shape: Shape, ranks: np.ndarray
) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """Yield rows and the corners of a simplex in each, which together fill the `shape` between some `corners`."""
    if shape.is_simplex:
        yield rows, tuple(corners)
        return
    lowest = ranks[block.nodes[rows][:, corners]].argmin(axis=1)
    for apex in np.unique(lowest):
        for face in shape.faces:
            if apex not in face:
                face_shape = QUADRILATERAL if len(face) == 4 else SIMPLICES[len(face) - 1]
                for found, base in _cones(block, rows[lowest == apex], [corners[i] for i in face], face_shape, ranks):
                    yield found, (corners[apex], *base)


def best_triangles(block: Elements, points: np.ndarray) -> Iterator[Piece]:
    """Yield the halves of cells in 2D. Those share no diagonal, so each takes the one that leaves no small half."""
    if block.shape.is_simplex:
        yield from _proper(block, (0, 1, 2))
        return
    corners = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[block.corners]
    areas = [[(normals(corners[:, half]) * normals(corners)).sum(axis=1) for half in halves] for halves in _HALVES]
    first, second = np.min(areas, axis=1)
    takes_second = second > first + 1e-6 * np.abs(first)
    for halves, rows in zip(_HALVES, (~takes_second, takes_second), strict=True):
        for half in halves:
            yield from _proper(block.subset(rows), half)


def _proper(block: Elements, corners: tuple[int, ...]) -> Iterator[Piece]:
    block = block.subset(~has_collapsed(block.nodes[:, corners]))
    if len(block):
        yield Piece(block, SIMPLICES[block.shape.dimension], corners)
