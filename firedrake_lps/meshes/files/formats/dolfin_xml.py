"""DOLFIN's XML. meshio reads no tags of facets from it."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import Collector
from firedrake_lps.meshes.files.cursors import TRUNCATED, Place
from firedrake_lps.meshes.files.description import Description, Elements, Numbering
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source
from firedrake_lps.meshes.files.tag_files import add_marked, tag_sources

# The shape, and which of DOLFIN's vertices each corner is.
_CELLS = {
    "triangle": (shapes.TRIANGLE, "012"),
    "quadrilateral": (shapes.QUADRILATERAL, "0132"),
    "tetrahedron": (shapes.TETRAHEDRON, "0123"),
    "hexahedron": (shapes.HEXAHEDRON, "01324576"),
}
# The corners of each facet of a cell that is no simplex, in DOLFIN's order.
_FACETS = {shapes.QUADRILATERAL: "01 32 03 12", shapes.HEXAHEDRON: "0123 4567 0154 3267 0374 1265"}
_COLLECTIONS = ("mesh_value_collection", "mesh_function", "meshfunction")
_UNMARKED = -1


@dataclass
class _Markers:
    """Rows of a cell, a facet of it and a value; or in the old form, of an entity and a value."""

    dimension: int
    rows: list[tuple[int, ...]] = field(default_factory=list)


class _Reader(Place):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.collector = Collector({})
        self.markers: list[_Markers] = []
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler = self._start
        try:
            with self:
                self._parser.Parse(re.sub(r"\A\s*<\?xml[^>]*>", _blanked, source.text).encode(), True)
        except expat.ExpatError as error:
            raise source.error(
                f"the XML is broken or truncated: {expat.ErrorString(error.code)}", error.lineno
            ) from None
        except KeyError as error:
            raise self.error(f"the attribute {error} is missing") from None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.number = self._parser.CurrentLineNumber
        name = name.lower()
        if name == "vertex":
            coordinates = [float(attributes["x"]), float(attributes["y"]), float(attributes.get("z", 0))]
            self.collector.add_point(int(attributes["index"]), coordinates)
        elif name in _CELLS:
            shape, vertices = _CELLS[name]
            nodes = [int(attributes[f"v{vertex}"]) for vertex in vertices]
            self.collector.add_element(self, shape, nodes, int(attributes["index"]))
        elif name in _COLLECTIONS and "dim" in attributes:
            self.markers.append(_Markers(int(attributes["dim"])))
        elif name in ("value", "entity") and self.markers:
            keys = ("index",) if name == "entity" else ("cell_index", "local_entity")
            place = [int(np.int64(attributes[key])) for key in keys]
            self.markers[-1].rows.append((*place, _marker(attributes["value"])))


def _blanked(declaration: re.Match[str]) -> str:
    return "\n" * declaration[0].count("\n")


def _marker(text: str) -> int:
    value = float({"true": "1", "false": "0"}.get(text, text))
    return int(value) if value.is_integer() and 0 <= value < 2**31 else _UNMARKED


def read(source: Source) -> Description:
    """Read a mesh with the markers that stand in its own file."""
    reader = _Reader(source)
    description = reader.collector.description(source)
    if reader.markers and not description.elements:
        raise source.error("it has tags, but no mesh. Read the mesh's own file, with tag_files=[this one].")
    # DOLFIN's facets follow the numbers of the vertices.
    order = reader.collector.point_numbering().order
    description.points = description.points[order]
    for block in description.elements:
        block.nodes[:] = np.argsort(order)[block.nodes]
    _add_markers(description, reader)
    return description


def add_tags(description: Description, source: Source, paths: Sequence[Path] | None) -> None:
    """Add the markers of other files."""
    for other in tag_sources(source, paths):
        reader = _Reader(other)
        if not reader.markers:
            raise other.error("it has no mesh function, so it is no file of tags")
        _add_markers(description, reader)


def _add_markers(description: Description, reader: _Reader) -> None:
    for markers in reader.markers:
        if markers.rows and description.elements and markers.dimension >= description.dimension - 1:
            if len(set(map(len, markers.rows))) > 1:
                raise reader.source.error("a mesh function has both values and entities")
            add_marked(description, _marked(reader.source, description.elements[0], markers))


def _marked(source: Source, cells: Elements, markers: _Markers) -> Elements:
    table = np.array(markers.rows, np.int64)
    cells = cells.subset(np.argsort(cells.labels))
    entities, shape = cells.nodes[:, None], cells.shape
    if markers.dimension < cells.shape.dimension:
        entities = _facets(cells)
        shape = shapes.FACE_SHAPES[entities.shape[2]]
    is_old_form = table.shape[1] == 2
    if is_old_form and shape is not cells.shape:
        return Elements.of(shape, _numbered_facets(source, entities, table), table[:, -1])
    rows, places = Numbering(cells.labels).rows(table[:, 0]), 0 * table[:, 0] if is_old_form else table[:, 1]
    if (rows < 0).any() or places.min() < 0 or places.max() >= entities.shape[1]:
        raise source.error("it marks cells or facets that the mesh does not have, so it belongs to another mesh")
    return Elements.of(shape, entities[rows, places], table[:, -1])


def _facets(cells: Elements) -> np.ndarray:
    """Return ``[cell, facet, corner]``. That of a simplex lies opposite its vertex, once those are sorted."""
    if not cells.shape.is_simplex:
        return cells.nodes[:, [list(map(int, facet)) for facet in _FACETS[cells.shape].split()]]
    facets = list(itertools.combinations(range(cells.shape.size), cells.shape.dimension))
    return np.sort(cells.nodes)[:, facets[::-1]]


def _numbered_facets(source: Source, facets: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the facets that the old form numbers.

    Some versions of DOLFIN sort them by their vertices, and others by their first cell. The right order is the one
    that gives the interior facets one value.
    """
    facets = facets.reshape(-1, facets.shape[2])
    _, firsts, counts = np.unique(np.sort(facets), axis=0, return_index=True, return_counts=True)
    if sorted(table[:, 0].tolist()) != list(range(len(firsts))):
        raise source.error(f"it has {len(table)} values for {len(firsts)} facets. {TRUNCATED}")

    def uniform_share(order: np.ndarray) -> float:
        inner = table[counts[order][table[:, 0]] > 1, 1]
        return np.unique(inner, return_counts=True)[1].max() / len(inner) if len(inner) else 1.0

    best = max(np.arange(len(firsts)), np.argsort(firsts), key=uniform_share)
    return facets[firsts[best][table[:, 0]]]


FORMAT = Format("DOLFIN XML", (".xml",), read, signature=r"^\s*<dolfin\b", add_tags=add_tags)
