"""Nastran's bulk data, in short, long or free fields. Its names are in comments, which Gmsh and meshio skip."""

import re
from collections.abc import Iterator

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import Collector
from firedrake_lps.meshes.files.cursors import Lines, real
from firedrake_lps.meshes.files.description import NO_TAG, Description
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.includes import included
from firedrake_lps.meshes.files.source import Source

# The shape, and the most nodes that a card has.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD"), (shapes.LINE, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (shapes.TRIANGLE, 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), (shapes.QUADRILATERAL, 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (shapes.PYRAMID, 13)),
    "CTRIA6": (shapes.TRIANGLE, 6),
    "CQUAD8": (shapes.QUADRILATERAL, 8),
    "CQUAD": (shapes.QUADRILATERAL, 9),
    "CTETRA": (shapes.TETRAHEDRON, 10),
    "CPENTA": (shapes.PRISM, 15),
    "CHEXA": (shapes.HEXAHEDRON, 20),
}
# A property's number and name, in the comments of HyperMesh (components, then properties), ANSA, Femap and Patran.
_NAME_COMMENTS = (
    r'^\$HMNAME COMP[ \t]+(?P<tag>\d{1,9})[ \t]*"(?P<name>[^"\n]*)"',
    r'^\$HMNAME PROP[ \t]+(?P<tag>\d{1,9})[ \t]*"(?P<name>[^"\n]*)"',
    r"^\$ANSA_NAME_COMMENT;(?P<tag>\d{1,9});P\w+;(?P<name>[^;\n]*);",
    r"^\$ Femap[ \w]{0,40} Property (?P<tag>\d{1,9}) :(?P<name>.*)",
    r"^\$ Elements and Element Properties for region :(?P<name>.*)\n\s*P[A-Z]+\*?[ ,\t]+(?P<tag>\d{1,9})",
)
_WIDTH, _END_OF_DATA = 8, 72


def read(source: Source) -> Description:
    """Read a mesh, whose properties are the tags."""
    collector = Collector(shapes.PATRAN_LAYOUTS)
    names: dict[int, str] = {}
    _read_file([source], collector, names)
    description = collector.description(source)
    for block in description.elements:
        tags = names.keys() & set(block.tags.tolist())
        description.names |= {(block.shape.dimension, tag): names[tag] for tag in tags}
    return description


def _read_file(sources: list[Source], collector: Collector, names: dict[int, str]) -> None:
    """Read the last of the files, which the others include."""
    for comment in _NAME_COMMENTS:
        matches = re.finditer(comment, sources[-1].text, re.MULTILINE | re.IGNORECASE)
        names |= {int(match["tag"]): match["name"].strip() for match in matches}
    with Lines(sources[-1], "$") as lines:
        for keyword, fields in _cards(lines):
            if keyword == "ENDDATA":
                return
            if keyword == "INCLUDE":
                _read_file([*sources, included(lines, fields[0], sources)], collector, names)
            elif keyword == "GRID":
                _add_point(lines, fields, collector)
            elif keyword in _ELEMENTS:
                _add_element(lines, keyword, fields, collector)


def _cards(lines: Lines) -> Iterator[tuple[str, list[str]]]:
    """Yield each card with its continuations, while `lines` stands at its last line."""
    keyword = ""
    fields: list[str] = []
    last = 0
    for line in lines:
        first, more = _fields(line)
        if first and first[0] not in "+*":
            present, lines.number = lines.number, last
            yield keyword, fields
            lines.number = present
            keyword, fields = first.rstrip("*").upper(), []
        fields += more
        last = lines.number
    lines.number = last
    yield keyword, fields


def _fields(line: str) -> tuple[str, list[str]]:
    """Return a line's first field and those with data, blank ones too."""
    if line.lstrip().upper().startswith("INCLUDE"):
        return "INCLUDE", [line.lstrip()[len("INCLUDE") :]]
    if "," in line:
        first, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        if fields[-1].startswith(("+", "*")) and (len(fields) > count or not fields[-1][1:2].isdigit()):
            fields.pop()  # the mark of a continuation
        return first, fields + [""] * (count - len(fields))
    line = line.expandtabs(_WIDTH)
    first = line[:_WIDTH].strip()
    width = 2 * _WIDTH if "*" in first else _WIDTH
    return first, [line[start : start + width].strip() for start in range(_WIDTH, _END_OF_DATA, width)]


def _add_point(lines: Lines, fields: list[str], collector: Collector) -> None:
    if int(fields[1] or 0):
        raise lines.error(f"the node lies in the coordinate system {fields[1]}. Export the mesh in the basic system.")
    collector.add_point(int(fields[0]), [real(fields[2 + axis] or "0") for axis in range(3)])


def _add_element(lines: Lines, keyword: str, fields: list[str], collector: Collector) -> None:
    shape, most = _ELEMENTS[keyword]
    nodes = [int(field) for field in fields[2 : 2 + shape.size]]
    others = [int(field) for field in fields[2 + shape.size : 2 + most] if field]
    if (shape, len(nodes) + len(others)) in shapes.ORDERS and all(others):  # any of them may be left out
        nodes += others
    collector.add_element(lines, shape, nodes, int(fields[0]), int(fields[1] or 0) or NO_TAG)


FORMAT = Format("Nastran", (".bdf", ".nas", ".fem", ".blk"), read, signature=r"^(BEGIN BULK|GRID\*?[ ,\t]+\d)")
