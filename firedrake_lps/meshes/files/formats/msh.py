"""Gmsh's MSH 2 and 4.1, as text or binary.

Gmsh itself pools the tags of MSH 2 by entity, believes every count, and names no line.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from firedrake_lps.meshes.files.collector import missing_node, require_one_place
from firedrake_lps.meshes.files.cursors import TRUNCATED, Numbers
from firedrake_lps.meshes.files.description import NO_TAG, Description, Elements, Numbering, zero_as_no_tag
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.formats.msh_sections import Binary, Sections
from firedrake_lps.meshes.files.gmsh_elements import ElementType, element_type
from firedrake_lps.meshes.files.gmsh_process import converted
from firedrake_lps.meshes.files.source import Source

Cursor: TypeAlias = Numbers | Binary


def read(source: Source) -> Description:
    """Read a mesh with its physical groups and its periodic nodes."""
    sections = Sections(source)
    if sections.version == 4.1:
        return _Version4(sections).description()
    if 2 <= sections.version < 3 and "parametricnodes" not in sections:
        return _Version2(sections).description()
    return read(converted(source, ".msh"))


class _Reader(ABC):
    """What the versions share."""

    def __init__(self, sections: Sections) -> None:
        self._sections = sections
        self._source = sections.source
        for name in ("nodes", "elements"):
            if name not in sections:
                raise self._source.error(f"it is truncated, or has no {name}: mesh the geometry before saving")
        labels, self._points = self._nodes()
        self._numbering = Numbering(labels)
        require_one_place(self._source, labels, self._numbering, self._points)

    def description(self) -> Description:
        description = Description(self._points, list(self._elements()), self._names())
        if "periodic" in self._sections:
            pairs = self._numbering.rows(self._periodic_pairs())
            description.periodic_pairs = pairs[(pairs >= 0).all(axis=1)]
        used = [block for block in description.elements if block.shape.dimension >= description.dimension - 1]
        description.spare_region = 1 + max((int(block.tags.max(initial=0)) for block in used), default=0)
        return description

    def _names(self) -> dict[tuple[int, int], str]:
        text = self._sections.text("physicalnames") if "physicalnames" in self._sections else ""
        entries = re.findall(r"^[ \t]*(\d)[ \t]+-?(\d{1,18})[ \t]+(.*)$", text, re.MULTILINE)
        names = {(int(dimension), int(tag)): name.strip() for dimension, tag, name in entries}
        return {key: name.removeprefix('"').removesuffix('"').rstrip() for key, name in names.items()}

    def _type(self, cursor: Cursor, number: int) -> ElementType:
        if (kind := element_type(int(number))) is None:
            raise cursor.error(f"the element type {number} is none of a mesh. {TRUNCATED}")
        return kind

    def _rows(self, cursor: Cursor, nodes: np.ndarray) -> np.ndarray:
        rows = self._numbering.rows(nodes)
        if (rows < 0).any():
            raise cursor.error_at(nodes[rows < 0][0], missing_node(nodes[rows < 0][0]))
        return rows

    @abstractmethod
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes' labels and places."""

    @abstractmethod
    def _elements(self) -> Iterator[Elements]:
        """Yield the elements, once for each of their groups."""

    @abstractmethod
    def _periodic_pairs(self) -> np.ndarray:
        """Return the labels of the nodes that are one."""


class _Version2(_Reader):
    """Each element has its own physical tag."""

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        cursor = self._sections.cursor("nodes")
        count = _leading_count(cursor)
        if isinstance(cursor, Binary):
            records = cursor.take([("label", "i4"), ("point", "3f8")], count)
            labels, points = records["label"].astype(np.int64), records["point"].astype(float)
        else:
            table = cursor.reals(4 * count).reshape(-1, 4)
            labels, points = cursor.whole(table[:, 0]), table[:, 1:]
        cursor.finish()
        return labels, points

    def _elements(self) -> Iterator[Elements]:
        cursor = self._sections.cursor("elements", int)
        left = _leading_count(cursor)
        while left > 0:
            kind, tag_count, table = self._binary_run(cursor) if isinstance(cursor, Binary) else self._run(cursor)
            left -= len(table)
            if kind.shape:
                tags = zero_as_no_tag(table[:, -kind.nodes - tag_count]) if tag_count else np.full(len(table), NO_TAG)
                yield Elements(kind.shape, self._rows(cursor, table[:, -kind.nodes :]), tags, table[:, 0], kind.order)
        if left:
            raise cursor.error(f"there are more elements than announced. {TRUNCATED}")
        cursor.finish()

    def _run(self, cursor: Numbers) -> tuple[ElementType, int, np.ndarray]:
        """Return the next elements that are of one kind. Each is a label, a type, a number of tags, and the rest."""
        if cursor.left < 3:
            raise cursor.error(f"there are fewer elements than announced. {TRUNCATED}")
        ahead = cursor.values[cursor.place :]
        kind, tag_count = self._type(cursor, ahead[1]), self._tag_count(cursor, ahead[2])
        width = 3 + tag_count + kind.nodes
        return kind, tag_count, cursor.integers(width * _alike(ahead, width, [1, 2])).reshape(-1, width)

    def _binary_run(self, cursor: Binary) -> tuple[ElementType, int, np.ndarray]:
        """Return the same. A header has a type, a count and a number of tags, and Gmsh writes one for each element."""
        number, count, tag_count = cursor.ahead(3).tolist()
        kind, tag_count = self._type(cursor, number), self._tag_count(cursor, tag_count)
        if count < 1:
            raise cursor.error(f"{count} elements are announced. {TRUNCATED}")
        width = 1 + tag_count + kind.nodes
        stride = 3 + count * width
        blocks = cursor.integers(stride * _alike(cursor.ahead(), stride, [0, 1, 2])).reshape(-1, stride)
        return kind, tag_count, blocks[:, 3:].reshape(-1, width)

    def _tag_count(self, cursor: Cursor, count: int) -> int:
        if count < 0:
            raise cursor.error(f"an element has {count} tags. {TRUNCATED}")
        return int(count)

    def _periodic_pairs(self) -> np.ndarray:
        pairs = re.findall(r"^[ \t]*(\d{1,18})[ \t]+(\d{1,18})[ \t]*$", self._sections.text("periodic"), re.MULTILINE)
        return np.array(pairs, np.int64).reshape(-1, 2)


def _leading_count(cursor: Cursor) -> int:
    return cursor.count_in_text() if isinstance(cursor, Binary) else int(cursor.integers(1)[0])


def _alike(values: np.ndarray, width: int, columns: list[int]) -> int:
    """Return how many rows agree with the first in some columns: at least 1. The time is linear in that number."""
    available, count = len(values) // width, 1
    while count < available:
        more = values[count * width : min(2 * count, available) * width].reshape(-1, width)
        differs = (more[:, columns] != values[columns]).any(axis=1)
        if differs.any():
            return count + int(differs.argmax())
        count += len(more)
    return count


class _Version4(_Reader):
    """Elements come in blocks, which have the physical tags of their entities."""

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        cursor = self._sections.cursor("nodes")
        blocks, total = cursor.sizes(4)[:2].tolist()
        labels, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
        for _ in range(blocks):
            dimension, _, is_parametric = cursor.integers(3).tolist()
            count, width = _size(cursor), 3 + (dimension % 4 if is_parametric else 0)
            labels.append(cursor.sizes(count))
            points.append(cursor.reals(count * width).reshape(-1, width)[:, :3])
        _finish(cursor, total, sum(map(len, labels)), "nodes")
        return np.concatenate(labels), np.concatenate(points)

    def _elements(self) -> Iterator[Elements]:
        groups = self._groups_of_entities()
        cursor = self._sections.cursor("elements", int)
        blocks, total = cursor.sizes(4)[:2].tolist()
        found = 0
        for _ in range(blocks):
            dimension, entity, number = cursor.integers(3).tolist()
            kind, count = self._type(cursor, number), _size(cursor)
            table = cursor.sizes(count * (1 + kind.nodes)).reshape(-1, 1 + kind.nodes)
            found += count
            if kind.shape:
                nodes = self._rows(cursor, table[:, 1:])
                for tag in groups.get((dimension, entity)) or [NO_TAG]:
                    yield Elements(kind.shape, nodes, np.full(count, tag), table[:, 0], kind.order)
        _finish(cursor, total, found, "elements")

    def _groups_of_entities(self) -> dict[tuple[int, int], list[int]]:
        groups: dict[tuple[int, int], list[int]] = {}
        for name in ("entities", "partitionedentities"):
            if name in self._sections:
                groups |= dict(self._entities(self._sections.cursor(name), is_partitioned=name != "entities"))
        return groups

    def _entities(self, cursor: Cursor, *, is_partitioned: bool) -> Iterator[tuple[tuple[int, int], Any]]:
        if is_partitioned:
            _size(cursor)  # of the partitions
            cursor.integers(2 * _size(cursor))  # the ghost entities
        for dimension, count in enumerate(cursor.sizes(4).tolist()):
            for _ in range(count):
                entity, parent_dimension = int(cursor.integers(1)[0]), dimension
                if is_partitioned:
                    parent_dimension = cursor.integers(2)[0]
                    cursor.integers(_size(cursor))
                cursor.reals(6 if dimension else 3)
                tags = np.abs(cursor.integers(_size(cursor))).tolist()
                if dimension:
                    cursor.integers(_size(cursor))  # its boundary
                # A border between partitions has the tags of the domain that it cuts.
                yield (dimension, entity), tags if parent_dimension == dimension else []

    def _periodic_pairs(self) -> np.ndarray:
        cursor, pairs = self._sections.cursor("periodic"), [np.zeros(0, np.int64)]
        for _ in range(_size(cursor)):
            cursor.integers(3)  # the entities
            cursor.reals(_size(cursor))  # the map between them
            pairs.append(cursor.sizes(2 * _size(cursor)))
        return np.concatenate(pairs).reshape(-1, 2)


def _size(cursor: Cursor) -> int:
    return int(cursor.sizes(1)[0])


def _finish(cursor: Cursor, announced: int, found: int, what: str) -> None:
    cursor.finish()
    if announced != found:
        raise cursor.error_at(announced, f"{announced} {what} are announced, but {found} follow. {TRUNCATED}")


FORMAT = Format("Gmsh", (".msh",), read, signature=r"^[ \t]*\$(MeshFormat|NOD)[ \t]*$")
