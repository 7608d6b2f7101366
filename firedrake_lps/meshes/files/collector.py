"""Gathers numbered points and elements, one at a time, into a description."""

from collections.abc import Mapping, Sequence

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.cursors import TRUNCATED, Place
from firedrake_lps.meshes.files.description import NO_TAG, Description, Elements, Numbering
from firedrake_lps.meshes.files.shapes import ORDERS, Shape, in_gmsh_order
from firedrake_lps.meshes.files.source import Source

_LARGEST_NUMBER = 2**62


class Collector:
    """Takes what a reader finds, and remembers the line of each element for an error.

    Parameters
    ----------
    layouts
        The format's order of the nodes of each shape, where it is not Gmsh's.
    """

    def __init__(self, layouts: Mapping[Shape, str]) -> None:
        self._layouts = layouts
        self._point_labels: list[int] = []
        self._points: list[Sequence[float]] = []
        # Each row has an element's line, label, tag and nodes.
        self._rows: dict[tuple[Shape, int, Source], list[list[int]]] = {}

    @property
    def has_points(self) -> bool:
        """Whether any point was added."""
        return bool(self._points)

    def add_point(self, label: int, coordinates: Sequence[float]) -> None:
        """Add a point with up to three coordinates."""
        self._point_labels.append(int(np.int64(label)))
        self._points.append((*coordinates, 0.0, 0.0, 0.0)[:3])

    def add_element(self, lines: Place, shape: Shape, nodes: Sequence[int], label: int, tag: int = NO_TAG) -> None:
        """Add an element of order 1 or 2."""
        if (shape, len(nodes)) not in ORDERS:
            raise lines.error(f"{shape.plural} cannot have {len(nodes)} nodes. {TRUNCATED}")
        row = [lines.number, label, tag, *nodes]
        if max(row) > _LARGEST_NUMBER or min(row) < -_LARGEST_NUMBER:
            raise lines.error("a number is too large")
        self._rows.setdefault((shape, len(nodes), lines.source), []).append(row)

    def point_numbering(self) -> Numbering:
        """Return the way from the points' labels to their rows."""
        return Numbering(np.array(self._point_labels, np.int64))

    def description(self, source: Source) -> Description:
        """Return all that was added."""
        numbering, points = self.point_numbering(), np.array(self._points, float).reshape(-1, 3)
        require_one_place(source, np.array(self._point_labels, np.int64), numbering, points)
        blocks = []
        for (shape, count, origin), rows in self._rows.items():
            table = np.array(rows, np.int64)
            nodes = numbering.rows(table[:, 3:])
            if (nodes < 0).any():
                row, column = np.argwhere(nodes < 0)[0]
                raise origin.error(missing_node(table[row, 3 + column]), table[row, 0])
            nodes = in_gmsh_order(shape, nodes, self._layouts.get(shape))
            blocks.append(Elements(shape, nodes, table[:, 2], table[:, 1], ORDERS[shape, count]))
        return Description(points, blocks)


def missing_node(label: int) -> str:
    """Return the message for a node that is used but not defined."""
    return f"an element has the node {label}, which the file does not define. Export the mesh anew."


def require_one_place(source: Source, labels: np.ndarray, numbering: Numbering, points: np.ndarray) -> None:
    """Refuse a node that is defined twice, at different places."""
    if len(numbering.repeated):
        differs = (points != points[numbering.rows(labels)]).any(axis=1)
        if differs.any():
            raise source.error(f"the node {labels[differs][0]} is defined twice, at different places")


def require_defined(source: Source, nodes: np.ndarray, count: int, first: int = 0) -> np.ndarray:
    """Return the rows of nodes that are numbered in order, from `first`."""
    is_missing = (nodes < first) | (nodes >= first + count)
    if is_missing.any():
        raise source.error(missing_node(nodes[is_missing][0]))
    return nodes.astype(np.int64) - first


class ElementIndex:
    """Finds elements by their labels, for the groups that list them."""

    def __init__(self, source: Source, blocks: Sequence[Elements]) -> None:
        self._source = source
        self._blocks = list(blocks)
        self._starts = np.cumsum([0, *map(len, blocks)])
        self.numbering = Numbering(np.concatenate([np.zeros(0, np.int64), *(block.labels for block in blocks)]))

    def members(self, labels: Sequence[int] | np.ndarray) -> list[Elements]:
        """Return the elements with these labels. Others, such as point masses, are no part of a mesh."""
        if len(self.numbering.repeated):
            raise self._ambiguous()
        rows = np.unique(self.numbering.rows(np.asarray(labels, np.int64)))
        bounds = np.searchsorted(rows, self._starts)
        return [
            block.subset(rows[first:last] - start)
            for block, start, first, last in zip(self._blocks, self._starts, bounds, bounds[1:], strict=False)
            if last > first
        ]

    def _ambiguous(self) -> InputError:
        number = self.numbering.repeated[0]
        return self._source.error(f"two elements have the number {number}, so a group cannot tell which it has")
