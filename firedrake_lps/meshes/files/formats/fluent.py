"""Fluent's mesh and case files, as text. meshio builds no cells from their faces, and reads no names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.collector import missing_node
from firedrake_lps.meshes.files.cursors import TRUNCATED, Numbers
from firedrake_lps.meshes.files.description import NO_TAG, Description, Elements, Numbering
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.formats.fluent_cells import cells_from_faces
from firedrake_lps.meshes.files.shapes import FACE_SHAPES
from firedrake_lps.meshes.files.source import Source

_DIMENSION, _NODES, _CELLS, _FACES, _ZONES = 2, 10, 12, 13, (39, 45)
_BINARY = (2010, 2012, 2013, 3010, 3012, 3013)
_MIXED, _POLYGONS = 0, 5  # the kinds of zones in which each face begins with its number of nodes
_INTERIOR = 2
_BRACKET_OR_STRING = re.compile(r'[()]|"[^"\n]*"')
_INDEX = re.compile(r"\(\s*(\d{1,4})\b")
_HEADER = re.compile(r"\s*\(([^()]*)\)")


@dataclass(frozen=True)
class _Section:
    """What stands between an index and its closing bracket."""

    source: Source
    index: int
    text: str
    line: int

    def error(self, message: str, offset: int = 0) -> InputError:
        return self.source.error(message, self.line + self.text.count("\n", 0, offset))

    def header(self) -> list[int]:
        """Return the zone, its first and last entry, its type and its kind of entries, or 0 for the last two."""
        header = _HEADER.match(self.text)
        if header is None or not re.fullmatch(r"(\s*\b[0-9a-fA-F]{1,12}\b){3,6}\s*", header[1]):
            raise self.error(f"a section {self.index} must begin with a zone and a range, in brackets")
        return [int(word, 16) for word in [*header[1].split(), "0", "0"][:5]]

    def body(self) -> str:
        """Return what follows the header, without brackets, on the lines where it stands."""
        header, _, rest = self.text.partition(")")
        return "\n" * header.count("\n") + rest.replace("(", " ").replace(")", " ")

    def hexadecimal_body(self) -> list[int]:
        body = self.body()
        if wrong := re.search(r"[^\s0-9a-fA-F]|[0-9a-fA-F]{13}", body):
            raise self.source.error(
                f"{wrong[0]!r} is no hexadecimal index", self.line + body.count("\n", 0, wrong.end())
            )
        return [int(word, 16) for word in body.split()]


def _sections(source: Source) -> Iterator[_Section]:
    text, depth, line, counted = source.text, 0, 1, 0
    for token in _BRACKET_OR_STRING.finditer(text):
        if token[0] == "(":
            depth += 1
            if depth == 1:
                line += text.count("\n", counted, token.start())
                counted = token.start()
                index = _INDEX.match(text, counted)
                if index and int(index[1]) in _BINARY:
                    raise source.error("this file of Fluent is binary. Write it without 'Write Binary Files'.", line)
        elif token[0] == ")" and depth:
            depth -= 1
            if depth == 0 and index:
                yield _Section(source, int(index[1]), text[index.end() : token.start()], line)
    if depth:
        raise source.error("the section that begins here does not end: the file is truncated. Copy it anew.", line)


@dataclass(frozen=True)
class _FaceZone:
    """Each row of `table` has a face's four nodes, padded with -1, and its two cells, or -1. All count from 0."""

    tag: int
    is_interior: bool
    table: np.ndarray

    def is_surface(self) -> bool:
        """Tell a plane that the user has named from all the faces between a region's cells, which share cells."""
        return not self.is_interior or len(np.unique(self.table[:, 4:])) > 1.5 * len(self.table)


def read(source: Source) -> Description:
    """Read a mesh, whose zones keep their numbers."""
    sections = list(_sections(source))
    points, numbering = _points(source, sections)
    zones = [_face_zone(s, numbering) for s in sections if s.index == _FACES and s.header()[0]]
    if not zones:
        raise source.error(f"it has no faces. {TRUNCATED}")
    _require_announced(sections, _FACES, sum(len(zone.table) for zone in zones), "faces")
    faces = np.concatenate([zone.table for zone in zones])
    description = Description(points, cells_from_faces(source, faces[:, :4], faces[:, 4:]))
    dimension, names = description.dimension, _names(sections)
    regions = [s.header()[:3] for s in sections if s.index == _CELLS and s.header()[0]]
    for block in description.elements:
        for tag, first, last in regions:
            block.tags[np.searchsorted(block.labels, first) : np.searchsorted(block.labels, last, "right")] = tag
    description.names = {(dimension, tag): names[tag] for tag, _, _ in regions if tag in names}
    for zone in filter(_FaceZone.is_surface, zones):
        sizes = (zone.table[:, :4] >= 0).sum(axis=1)
        members = [Elements.of(shape, zone.table[sizes == size, :size], NO_TAG) for size, shape in FACE_SHAPES.items()]
        description.add_group(names.get(zone.tag, ""), zone.tag, members)
    return description


def _names(sections: list[_Section]) -> dict[int, str]:
    """Return the zones' names. Here their numbers are decimal."""
    matches = (re.match(r"\s*\(\s*(\d{1,9})\s+[^\s()]+\s+([^\s()]+)", s.text) for s in sections if s.index in _ZONES)
    return {int(match[1]): match[2] for match in matches if match}


def _require_announced(sections: list[_Section], index: int, found: int, what: str) -> None:
    for section in sections:
        if section.index == index and not section.header()[0] and section.header()[2] > found:
            raise section.error(f"{section.header()[2]} {what} are announced, but {found} follow. {TRUNCATED}")


def _points(source: Source, sections: list[_Section]) -> tuple[np.ndarray, Numbering]:
    dimension = next((2 if s.text.strip() == "2" else 3 for s in sections if s.index == _DIMENSION), 3)
    points, labels = [np.zeros((0, 3))], [np.zeros(0, np.int64)]
    for section in sections:
        if section.index == _NODES and section.header()[0]:
            _, first, last, _, axes = section.header()
            axes = axes if axes in (2, 3) else dimension
            numbers = Numbers(source, section.body(), section.line)
            table = numbers.reals(axes * (last + 1 - first)).reshape(-1, axes)
            numbers.finish()
            points.append(np.pad(table, [(0, 0), (0, 3 - axes)]))
            labels.append(np.arange(first, last + 1))
    _require_announced(sections, _NODES, sum(map(len, labels)), "nodes")
    return np.concatenate(points), Numbering(np.concatenate(labels))


def _face_zone(section: _Section, numbering: Numbering) -> _FaceZone:
    tag, first, last, condition, kind = section.header()
    values, rows, place = section.hexadecimal_body(), [], 0
    while place < len(values):
        size = kind
        if kind in (_MIXED, _POLYGONS):
            size = values[place]
            place += 1
        if size not in FACE_SHAPES:
            raise section.error(f"a face has {size} nodes. Polyhedra are not supported: export the mesh without them.")
        face = values[place : place + size + 2]
        rows.append([*face[:size], *[-1] * (4 - size), *face[size:]])
        place += size + 2
    if place != len(values) or len(rows) != last + 1 - first:
        raise section.error(f"{last + 1 - first} faces are announced, but {len(rows)} follow. {TRUNCATED}")
    table = np.array(rows, np.int64).reshape(-1, 6)
    nodes = numbering.rows(table[:, :4])
    if len(missing := table[:, :4][(nodes < 0) & (table[:, :4] >= 0)]):
        raise section.error(missing_node(missing[0]))
    return _FaceZone(tag, condition == _INTERIOR, np.hstack([nodes, table[:, 4:] - 1]))


FORMAT = Format("Fluent", (".cas", ".msh"), read, signature=r"\A\s*\(\s*\d+[\s(\"]")
