"""XDMF, as DOLFIN, DOLFINx and meshio write it. meshio reads neither several grids nor their files of tags."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import require_defined
from firedrake_lps.meshes.files.cursors import TRUNCATED
from firedrake_lps.meshes.files.description import NO_TAG, Description, Elements
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.formats.through_meshio import is_marker
from firedrake_lps.meshes.files.hdf5 import dataset_values
from firedrake_lps.meshes.files.source import Source
from firedrake_lps.meshes.files.tag_files import add_marked, tag_sources
from firedrake_lps.neighbours import search_tree

# By the first three letters of a topology's name, which may end in its number of nodes.
_SHAPES = {
    "edg": shapes.LINE,
    "tri": shapes.TRIANGLE,
    "qua": shapes.QUADRILATERAL,
    "tet": shapes.TETRAHEDRON,
    "pyr": shapes.PYRAMID,
    "wed": shapes.PRISM,
    "hex": shapes.HEXAHEDRON,
}
_MIXED = {4: "tri", 5: "qua", 6: "tet", 7: "pyr", 8: "wed", 9: "hex", 34: "edg3", 35: "qua9", 36: "tri6", 37: "qua8"}
_MIXED |= {38: "tet10", 39: "pyr13", 40: "wed15", 41: "wed18", 48: "hex20", 50: "hex27"}
_POLYVERTEX, _POLYLINE = 1, 2  # which are followed by their number of nodes
_SAME_POINT = 1e-6  # of the mesh's extent


class _File:
    def __init__(self, source: Source) -> None:
        self._source = source
        try:
            self._root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", source.text))
        except ElementTree.ParseError as error:
            raise source.error(f"the XML is broken or truncated: {error}") from None

    def add_to(self, description: Description | None) -> Description:
        """Add the grids to a mesh, or return the mesh of the first one with the tags of all."""
        try:
            for grid in self._grids():
                description = self._add_grid(grid, description)
            if description is None:
                raise self._source.error("it has no grid with a topology")
            description.names |= dict(self._names())
        except InputError:
            raise
        except (ValueError, LookupError, OSError, TypeError, OverflowError, AttributeError) as error:
            raise self._source.error(f"its data cannot be read: {error}. Is its .h5 file whole?") from error
        return description

    def _grids(self) -> list[ElementTree.Element]:
        """Return those with a topology. Of a series in time, that is the first."""
        series = (grid for grid in self._root.iter("Grid") if grid.get("CollectionType") == "Temporal")
        later = {grid for collection in series for grid in collection.findall("Grid")[1:]}
        return [grid for grid in self._root.iter("Grid") if grid not in later and grid.find("Topology") is not None]

    def _add_grid(self, grid: ElementTree.Element, description: Description | None) -> Description:
        points = self._points(grid)
        is_first = description is None
        if description is None:
            if points is None:
                raise self._source.error("it has no points. Read the mesh's own file, with tag_files=[this one].")
            description = Description(points, [])
        blocks = self._elements(grid, len(description.points if points is None else points))
        if is_first:
            description.elements += [block.tagged(NO_TAG) for block in blocks]
        elif points is not None and not np.array_equal(points, description.points):
            for block in blocks:
                block.nodes[:] = self._same_points(points[block.nodes], description.points)
        for block in blocks:
            add_marked(description, block)
        return description

    def _same_points(self, points: np.ndarray, mesh_points: np.ndarray) -> np.ndarray:
        distances, rows = search_tree(mesh_points).query(points)
        if distances.max(initial=0) > _SAME_POINT * np.ptp(mesh_points, axis=0).max():
            raise self._source.error("it has points that the mesh lacks, so it belongs to another mesh")
        return rows

    def _points(self, grid: ElementTree.Element) -> np.ndarray | None:
        geometry = grid.find("Geometry")
        if geometry is None or geometry.find("DataItem") is None:  # it points to the mesh's
            return None
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        arrays = [self._values(item) for item in geometry.findall("DataItem")]
        points = np.column_stack(arrays) if "_" in kind else arrays[0].reshape(-1, len(kind))
        return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])

    def _elements(self, grid: ElementTree.Element, point_count: int) -> list[Elements]:
        (topology,) = grid.findall("Topology")
        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower().replace("polyline", "edge")
        if kind == "polyvertex":
            return []
        values = self._values(topology.findall("DataItem")[0]).astype(np.int64)
        if kind == "mixed":
            tables = self._mixed(values.ravel().tolist())
        else:
            nodes = values.reshape(-1, self._type(kind)[1])
            tables = {kind: np.column_stack([np.arange(len(nodes)), nodes])}
        markers, blocks = self._markers(grid), []
        for name, table in tables.items():
            shape, count = self._type(name)
            nodes = require_defined(self._source, table[:, 1:], point_count)
            nodes = shapes.in_gmsh_order(shape, nodes, shapes.VTK_LAYOUTS.get(shape))
            tags = NO_TAG if markers is None else markers[table[:, 0]]
            blocks.append(Elements.of(shape, nodes, tags, shapes.ORDERS[shape, count]))
        return blocks

    def _type(self, name: str) -> tuple[shapes.Shape, int]:
        shape, digits = _SHAPES.get(name[:3]), re.sub(r"\D", "", name)
        if shape is None or (shape, int(digits or shape.size)) not in shapes.ORDERS:
            raise self._source.error(f"the topology {name!r} is not supported. Export an unstructured mesh.")
        return shape, int(digits or shape.size)

    def _mixed(self, values: list[int]) -> dict[str, np.ndarray]:
        """Return rows of an element's position and its nodes, for each type."""
        rows: dict[str, list[list[int]]] = {}
        place = position = 0
        while place < len(values):
            code = values[place]
            has_count = code in (_POLYVERTEX, _POLYLINE)
            name = "edge" if has_count else _MIXED.get(code, str(code))
            count = values[place + 1] if has_count else self._type(name)[1]
            place += 2 if has_count else 1
            if not 0 < count <= len(values) - place:
                raise self._source.error(f"its last element is not whole. {TRUNCATED}")
            if code != _POLYVERTEX:
                rows.setdefault(name, []).append([position, *values[place : place + count]])
            place += count
            position += 1
        return {name: np.array(table).reshape(len(table), 1 + self._type(name)[1]) for name, table in rows.items()}

    def _markers(self, grid: ElementTree.Element) -> np.ndarray | None:
        """Return the first attribute of the cells that holds whole numbers."""
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") == "Cell" and is_marker(attribute.get("Name", "")):
                values = self._values(attribute.findall("DataItem")[0])
                if values.size == len(values) and values.dtype.kind in "iu":
                    return values.ravel().astype(np.int64)
        return None

    def _values(self, item: ElementTree.Element) -> np.ndarray:
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            if not (path := self._source.beside(name)).is_file():
                raise self._source.error(f"its data are in {path}, which is missing. Copy that file too.")
            with h5py.File(path) as file:
                return dataset_values(self._source, file[dataset])
        number = item.get("DataType") or item.get("NumberType") or "Float"
        kind = {"Int": "i", "UInt": "u"}.get(number, "f")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if storage == "Binary":
            return np.fromfile(self._source.beside(text), f"{kind}{item.get('Precision', 4)}").reshape(shape)
        return np.array(text.split(), f"{kind}8").reshape(shape)

    def _names(self) -> Iterator[tuple[tuple[int, int], str]]:
        """Yield those that meshio has carried over from Gmsh."""
        for information in self._root.iter("Information"):
            if "<map" in (text := information.text or ""):
                try:
                    entries = ElementTree.fromstring(text)
                except ElementTree.ParseError:
                    continue  # it is another program's
                for entry in entries.iter("map"):
                    yield (int(entry.attrib["dim"]), int(entry.text or "")), entry.attrib["key"]


def read(source: Source) -> Description:
    """Read the first grid as the mesh, and the attributes of all grids as its tags."""
    return _File(source).add_to(None)


def add_tags(description: Description, source: Source, paths: Sequence[Path] | None) -> None:
    """Add the grids of other files."""
    for other in tag_sources(source, paths):
        _File(other).add_to(description)


FORMAT = Format("XDMF", (".xdmf", ".xmf"), read, signature=r"<Xdmf\b", add_tags=add_tags)
