"""What every reader returns: points, elements and named groups."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from firedrake_lps.meshes.files.shapes import FACE_SHAPES, Shape

NO_TAG = -1
LARGEST_TAG = 2**31 - 1  # of a PETSc label


@dataclass(frozen=True)
class Elements:
    """Cells or facets of one shape and order. One that is in several groups is listed once for each.

    Attributes
    ----------
    nodes
        ``[element, node]``: rows of the points, in Gmsh's order, which begins with the corners.
    tags
        Each element's group, or `NO_TAG`.
    labels
        Each element's number in the file, for groups that list them and for messages.
    """

    shape: Shape
    nodes: np.ndarray
    tags: np.ndarray
    labels: np.ndarray
    order: int = 1

    @classmethod
    def of(cls, shape: Shape, nodes: np.ndarray, tags: np.ndarray | int = NO_TAG, order: int = 1) -> Self:
        """Return elements that the file does not number."""
        return cls(shape, nodes, np.full(len(nodes), tags, dtype=np.int64), np.arange(1, len(nodes) + 1), order)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def corners(self) -> np.ndarray:
        """``[element, corner]``."""
        return self.nodes[:, : self.shape.size]

    def subset(self, rows: np.ndarray) -> Self:
        """Return some of the elements."""
        return dataclasses.replace(self, nodes=self.nodes[rows], tags=self.tags[rows], labels=self.labels[rows])

    def tagged(self, tag: int) -> Self:
        """Return the elements as members of one group."""
        return dataclasses.replace(self, tags=np.full(len(self), tag))

    def side(self, corners: Sequence[int], tag: int) -> "Elements":
        """Return the same face of each element, as members of one group."""
        return Elements(FACE_SHAPES[len(corners)], self.nodes[:, list(corners)], self.tagged(tag).tags, self.labels)


@dataclass
class Description:
    """A mesh as its file has it.

    Attributes
    ----------
    points
        ``[point, axis]``, with two or three axes.
    elements
        Those of the highest dimension are the cells, and those of the next are facets. The rest is ignored.
    names
        Of the groups, by their dimension and tag.
    node_sets
        The name and the points of each tag that stands for the boundary facets between those points.
    periodic_pairs
        ``[pair, 2]``: points that are one.
    spare_region
        The tag of the cells that have none, unless other cells have taken it.
    """

    points: np.ndarray
    elements: list[Elements]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    node_sets: dict[int, tuple[str, np.ndarray]] = field(default_factory=dict)
    periodic_pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    spare_region: int = 1

    @property
    def dimension(self) -> int:
        """That of the cells."""
        return max((block.shape.dimension for block in self.elements if len(block)), default=0)

    def of_dimension(self, dimension: int) -> list[Elements]:
        """Return the elements of a dimension, in one block for each kind."""
        return merged(block for block in self.elements if block.shape.dimension == dimension)

    def add_group(self, name: str, tag: int, members: Iterable[Elements]) -> None:
        """Put elements into a group, besides any that they are in. An empty name is none."""
        for block in members:
            if len(block):
                self.elements.append(block.tagged(tag))
                if name:
                    self.names[block.shape.dimension, tag] = name


def merged(blocks: Iterable[Elements]) -> list[Elements]:
    """Return the elements in one block for each shape and number of nodes."""
    kinds: dict[tuple[Shape, int, int], list[Elements]] = {}
    for block in blocks:
        if len(block):
            kinds.setdefault((block.shape, block.order, block.nodes.shape[1]), []).append(block)
    return [_concatenated(parts) for parts in kinds.values()]


def _concatenated(parts: list[Elements]) -> Elements:
    return dataclasses.replace(
        parts[0],
        nodes=np.concatenate([part.nodes for part in parts]),
        tags=np.concatenate([part.tags for part in parts]),
        labels=np.concatenate([part.labels for part in parts]),
    )


def zero_as_no_tag(tags: np.ndarray) -> np.ndarray:
    """Return the tags of a format in which 0 is no group, and a sign is an orientation."""
    return np.where(tags == 0, NO_TAG, np.abs(tags))


class Numbering:
    """Finds rows by the numbers that a file gives them. Those may be of any size, in any order."""

    def __init__(self, labels: np.ndarray) -> None:
        self.order = np.argsort(labels, kind="stable")
        self._sorted = labels[self.order]
        self.repeated = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """Return the row of each label, or -1 for one that does not occur."""
        count = len(self._sorted)
        if not count:
            return np.full(np.shape(labels), -1)
        has_no_gaps = not len(self.repeated) and int(self._sorted[-1]) - int(self._sorted[0]) == count - 1
        places = labels - self._sorted[0] if has_no_gaps else np.searchsorted(self._sorted, labels)
        places = np.clip(places, 0, count - 1)
        return np.where(self._sorted[places] == labels, self.order[places], -1)

    def between(self, first: int, last: int) -> np.ndarray:
        """Return the labels that occur from `first` to `last`."""
        return self._sorted[np.searchsorted(self._sorted, first) : np.searchsorted(self._sorted, last, "right")]
