"""SU2's native format. meshio drops the names of its markers."""

import re

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import Collector
from firedrake_lps.meshes.files.cursors import TRUNCATED, Lines, real
from firedrake_lps.meshes.files.description import NO_TAG, Description
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source

_SHAPES = {
    3: shapes.LINE,
    5: shapes.TRIANGLE,
    9: shapes.QUADRILATERAL,
    10: shapes.TETRAHEDRON,
    12: shapes.HEXAHEDRON,
    13: shapes.PRISM,
    14: shapes.PYRAMID,
}
_NODES_PER_ZONE = 2**40  # each zone numbers its nodes from 0


class _Reader:
    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self.collector = Collector({})
        self.markers: dict[str, int] = {}
        self.dimension = 0
        self._zone = 0
        self._marker = NO_TAG
        self._markers_left = 0
        self._is_counted = False  # whether the line before was the last of a list

    def read(self) -> None:
        for line in self._lines:
            key, is_keyword, value = line.partition("=")
            if not is_keyword and self._is_counted and not line.strip()[0].isalpha():
                raise self._lines.error("there are more entries than announced. Correct the count above them.")
            self._is_counted = False
            self._read_keyword(key.strip().upper(), re.split(r"\s%", value)[0].strip())
        if self._markers_left > 0:
            raise self._lines.error(f"{self._markers_left} of the announced markers are missing. {TRUNCATED}")

    def _read_keyword(self, key: str, value: str) -> None:
        match key:
            case "NDIME":
                self.dimension = int(value)
            case "IZONE":
                self._zone = int(value)
            case "NELEM":
                self._read_elements(value, self._zone or NO_TAG)
            case "NPOIN":
                self._read_points(value.split()[0])
            case "NMARK":
                self._markers_left = int(value)
            case "MARKER_TAG":
                self._marker = self.markers.setdefault(value, self._next_tag(value))
            case "MARKER_ELEMS":
                self._read_elements(value, self._marker)
                self._markers_left -= 1

    def _next_tag(self, name: str) -> int:
        tag = int(name) if name.isdecimal() else max(self._marker, 0) + 1
        return max(self.markers.values()) + 1 if tag in self.markers.values() else tag

    def _read_elements(self, count: str, tag: int) -> None:
        first = self._zone * _NODES_PER_ZONE
        for label in range(self._lines.count(count)):
            kind, *nodes = map(int, self._lines.line().partition("%")[0].split())
            if kind not in _SHAPES:
                raise self._lines.error(f"SU2 has no element of the type {kind}. {TRUNCATED}")
            shape = _SHAPES[kind]
            self.collector.add_element(self._lines, shape, [first + node for node in nodes[: shape.size]], label, tag)
        self._is_counted = True

    def _read_points(self, count: str) -> None:
        if self.dimension not in (2, 3):
            raise self._lines.error("NDIME= 2 or NDIME= 3 must come before the points")
        for label in range(self._lines.count(count)):
            words = self._lines.line().split()
            coordinates = [real(words[axis]) for axis in range(self.dimension)]
            self.collector.add_point(self._zone * _NODES_PER_ZONE + label, coordinates)
        self._is_counted = True


def read(source: Source) -> Description:
    """Read a mesh. Its markers are numbered from 1, and its zones are regions."""
    with Lines(source, "%", is_whole_line=True) as lines:
        reader = _Reader(lines)
        reader.read()
    description = reader.collector.description(source)
    description.names = {(reader.dimension - 1, tag): name for name, tag in reader.markers.items()}
    return description


FORMAT = Format("SU2", (".su2",), read, signature=r"^[ \t]*NDIME[ \t]*=")
