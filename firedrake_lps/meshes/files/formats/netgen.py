"""Netgen's ``.vol``. meshio cannot read those of present versions."""

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import Collector
from firedrake_lps.meshes.files.cursors import TRUNCATED, Lines, real
from firedrake_lps.meshes.files.description import NO_TAG, Description
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source

# By the number of nodes.
_SURFACES = {3: shapes.TRIANGLE, 6: shapes.TRIANGLE, 4: shapes.QUADRILATERAL, 8: shapes.QUADRILATERAL}
_VOLUMES = {
    **dict.fromkeys((4, 10), shapes.TETRAHEDRON),
    **dict.fromkeys((5, 13), shapes.PYRAMID),
    **dict.fromkeys((6, 15), shapes.PRISM),
    **dict.fromkeys((8, 20), shapes.HEXAHEDRON),
}
_LAYOUTS = {
    shapes.TRIANGLE: "0 1 2 12 02 01",
    shapes.QUADRILATERAL: "0 1 2 3 01 23 30 12",
    shapes.TETRAHEDRON: "0 1 2 3 01 02 03 12 13 23",
    shapes.PYRAMID: "0 1 2 3 4 01 23 03 12 04 14 24 34",
    shapes.PRISM: "0 1 2 3 4 5 01 02 12 03 14 25 34 35 45",
    shapes.HEXAHEDRON: "0 1 2 3 4 5 6 7 01 23 30 12 45 67 74 56 04 15 26 37",
}
_CODIMENSIONS = {"materials": 0, "bcnames": 1}


class _Reader:
    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self.collector = Collector(_LAYOUTS)
        self.names: dict[tuple[int, int], str] = {}  # by codimension and tag

    def read(self) -> None:
        for line in self._lines:
            keyword = line.strip().lower()
            if keyword == "endmesh":
                return
            if keyword.startswith(("points", "surfaceelements", "volumeelements", "edgesegments", *_CODIMENSIONS)):
                for label in range(1, 1 + self._lines.count(self._lines.line())):
                    self._read_entry(keyword, self._lines.line(), label)

    def _read_entry(self, keyword: str, line: str, label: int) -> None:
        words = line.split()
        if keyword == "points":
            self.collector.add_point(label, [real(words[axis]) for axis in range(3)])
        elif keyword in _CODIMENSIONS:
            self.names[_CODIMENSIONS[keyword], int(words[0])] = line.strip().removeprefix(words[0]).strip()
        elif keyword == "volumeelements":
            self._add(_VOLUMES, words[1:], label, int(words[0]))
        elif keyword.startswith("surfaceelements"):
            self._add(_SURFACES, words[4:], label, int(words[1]))
        elif keyword == "edgesegmentsgi3":  # which counts the boundaries from 0
            self._add({2: shapes.LINE}, ["2", *words], label, int(words[6]) + 1)
        else:
            self._add({2: shapes.LINE}, ["2", *words[2:]], label, int(words[0]))

    def _add(self, kinds: dict[int, shapes.Shape], words: list[str], label: int, tag: int) -> None:
        """Add an element whose `words` begin with its number of nodes."""
        count = int(words[0])
        if count not in kinds:
            raise self._lines.error(f"elements with {count} nodes are not supported. {TRUNCATED}")
        nodes = [int(words[1 + node]) for node in range(count)]
        self.collector.add_element(self._lines, kinds[count], nodes, label, tag if tag > 0 else NO_TAG)


def read(source: Source) -> Description:
    """Read a mesh, with the numbers and names of its boundary conditions and materials."""
    with Lines(source, "#", is_whole_line=True) as lines:
        reader = _Reader(lines)
        reader.read()
    description = reader.collector.description(source)
    dimension = description.dimension
    description.names = {(dimension - codimension, tag): name for (codimension, tag), name in reader.names.items()}
    return description


FORMAT = Format("Netgen", (".vol",), read, signature=r"^[ \t]*mesh3d[ \t]*$")
