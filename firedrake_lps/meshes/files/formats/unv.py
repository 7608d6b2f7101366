"""The universal file of I-DEAS, as Salome and NX write it. Gmsh cuts the names of its groups at a blank."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import Collector, ElementIndex
from firedrake_lps.meshes.files.cursors import TRUNCATED, Lines, real
from firedrake_lps.meshes.files.description import Description
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source

_DESCRIPTORS = {
    shapes.LINE: (11, 21, 22, 23, 24, 25, 31, 32),
    shapes.TRIANGLE: (41, 42, 51, 52, 61, 62, 72, 74, 81, 82, 91, 92),
    shapes.QUADRILATERAL: (44, 45, 54, 55, 64, 65, 71, 75, 84, 85, 94, 95),
    shapes.TETRAHEDRON: (111, 118),
    shapes.PYRAMID: (114, 119, 312),
    shapes.PRISM: (101, 102, 112, 113),
    shapes.HEXAHEDRON: (104, 105, 115, 116),
}
_SHAPES = {descriptor: shape for shape, descriptors in _DESCRIPTORS.items() for descriptor in descriptors}
_LAYOUTS = {
    shapes.LINE: "0 01 1",
    shapes.TRIANGLE: "0 01 1 12 2 20",
    shapes.QUADRILATERAL: "0 01 1 12 2 23 3 30 0123",
    shapes.TETRAHEDRON: "0 01 1 12 2 20 03 13 23 3",
    shapes.PYRAMID: "0 01 1 12 2 23 3 30 04 14 24 34 4 0123",
    shapes.PRISM: "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53 0143 1254 2035",
    shapes.HEXAHEDRON: "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74 0123 0154 0374 1265 2376 4567 01234567",
}
_NODES, _ELEMENTS = ("781", "2411"), "2412"
_NUMBERS_PER_MEMBER = {"2417": 2, "2429": 2, "2430": 2, "2432": 2, "2435": 4, "2452": 4, "2467": 4, "2477": 4}
_NODE_MEMBER, _ELEMENT_MEMBER = 7, 8
_DELIMITER = "-1"


@dataclass
class _Group:
    number: int
    name: str
    members: np.ndarray  # [member, its kind and label]

    def labels(self, kind: int) -> np.ndarray:
        return self.members[self.members[:, 0] == kind, 1]


def read(source: Source) -> Description:
    """Read a mesh, whose groups keep their numbers."""
    collector, groups = Collector(_LAYOUTS), []
    with Lines(source) as lines:
        for line in lines:
            if line.strip() != _DELIMITER or (heading := next(lines, None)) is None:
                continue
            dataset = heading.split()[0]
            for record in _records(lines):
                if dataset in _NODES:
                    x, y, z = map(real, lines.line().split())
                    collector.add_point(int(record[0]), (x, y, z))
                elif dataset == _ELEMENTS:
                    _read_element(lines, record, collector)
                elif dataset in _NUMBERS_PER_MEMBER:
                    groups.append(_read_group(lines, record, _NUMBERS_PER_MEMBER[dataset]))
    description = collector.description(source)
    _add_groups(description, groups, ElementIndex(source, description.elements), collector)
    return description


def _records(lines: Lines) -> Iterator[list[str]]:
    """Yield the words of each entry's first line, up to the end of the dataset."""
    while (line := lines.line().strip()) != _DELIMITER:
        yield line.split()


def _integers(lines: Lines, count: int) -> list[int]:
    found: list[int] = []
    while len(found) < count:
        found += lines.integers()
    if len(found) != count:
        raise lines.error(f"{count} numbers are announced, but {len(found)} follow. {TRUNCATED}")
    return found


def _read_element(lines: Lines, record: list[str], collector: Collector) -> None:
    label, descriptor, _, _, _, count = map(int, record)
    shape = _SHAPES.get(descriptor)
    if shape is None and count > 2:
        raise lines.error(f"elements of the type {descriptor} are not supported. Export cells of order 1 or 2.")
    if shape is shapes.LINE:
        lines.line()  # a beam's orientation and cross sections
    nodes = _integers(lines, count)
    if shape is not None:
        collector.add_element(lines, shape, nodes, label)


def _read_group(lines: Lines, record: list[str], width: int) -> _Group:
    name = lines.line().strip()
    members = np.array(_integers(lines, width * int(record[7])), np.int64)
    return _Group(int(np.int32(record[0])), name, members.reshape(-1, width)[:, :2])


def _add_groups(description: Description, groups: list[_Group], index: ElementIndex, collector: Collector) -> None:
    points, taken = collector.point_numbering(), set()
    spare = max((group.number for group in groups), default=0)
    for group in groups:
        tag = group.number
        if tag < 1 or tag in taken:
            spare += 1
            tag = spare
        taken.add(tag)
        description.add_group(group.name, tag, index.members(group.labels(_ELEMENT_MEMBER)))
        if len(nodes := points.rows(group.labels(_NODE_MEMBER))):
            description.node_sets[tag] = (group.name, nodes[nodes >= 0])


FORMAT = Format("I-DEAS universal", (".unv",), read, signature=r"\A\s*-1[ \t]*\n\s*(151|164|2411|2420)[ \t]*$")
