"""CGNS. Gmsh reads the mesh, but skips the boundaries that are given by their vertices, or only as named sections."""

from collections.abc import Iterator

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.description import Description, Elements
from firedrake_lps.meshes.files.formats import Format, msh
from firedrake_lps.meshes.files.formats.cgns_tree import Node, root_of
from firedrake_lps.meshes.files.gmsh_process import converted
from firedrake_lps.meshes.files.source import Source
from firedrake_lps.neighbours import search_tree

# The shape and the number of nodes of each type of facet.
_FACETS = {3: (shapes.LINE, 2), 4: (shapes.LINE, 3), 5: (shapes.TRIANGLE, 3), 6: (shapes.TRIANGLE, 6)}
_FACETS |= {7: (shapes.QUADRILATERAL, 4), 8: (shapes.QUADRILATERAL, 8), 9: (shapes.QUADRILATERAL, 9)}
_MIXED, _POLYGONS = 20, 22


def read(source: Source) -> Description:
    """Read a structured or unstructured mesh, with a tag for each family or boundary condition."""
    try:
        zones = [zone for base in root_of(source).labelled("CGNSBase_t")[:1] for zone in base.labelled("Zone_t")]
        if any(section.values()[0] == _POLYGONS for zone in zones for section in zone.labelled("Elements_t")):
            raise source.error("it gives its cells as polyhedra (NGON_n). Export it with the standard elements.")
        description = msh.read(converted(source, ".cgns"))
        if description.dimension and all(zone.text("ZoneType") == "Unstructured" for zone in zones):
            _add_skipped(description, zones)
    except InputError:
        raise
    except (ValueError, LookupError, OSError, TypeError, OverflowError, RuntimeError) as error:
        raise source.error(f"this is no CGNS file, or it is truncated or damaged: {error}") from error
    return description


def _add_skipped(description: Description, zones: list[Node]) -> None:
    points = [_points(zone) for zone in zones]
    scale = np.abs(description.points).max() / max(np.abs(own).max() for own in points)  # Gmsh converts to metres
    tree = search_tree(description.points)
    tags: dict[str, int] = {}
    first_tag = 1 + max(description.spare_region, *(tag for _, tag in description.names), 0)
    for zone, own in zip(zones, points, strict=True):
        conditions = [condition for group in zone.labelled("ZoneBC_t") for condition in group.labelled("BC_t")]
        for condition in conditions:
            if len(vertices := _vertices(condition, len(own))):
                name = condition.text("FamilyName") or condition.name
                tag = tags.setdefault(name, first_tag + len(tags))
                rows = tree.query(scale * own[vertices - 1])[1]
                description.node_sets[tag] = (name, np.append(description.node_sets.get(tag, ("", rows))[1], rows))
        for section in () if conditions else zone.labelled("Elements_t"):
            for shape, nodes in _facets(section):
                if shape.dimension == description.dimension - 1:
                    facets = Elements.of(shape, tree.query(scale * own[nodes - 1])[1])
                    description.add_group(section.name, tags.setdefault(section.name, first_tag + len(tags)), [facets])


def _points(zone: Node) -> np.ndarray:
    grid = zone.labelled("GridCoordinates_t")[0]
    axes = [axis.values() for name in "XYZ" if (axis := grid.child(f"Coordinate{name}"))]
    return np.pad(np.column_stack(axes).astype(float), [(0, 0), (0, 3 - len(axes))])


def _vertices(condition: Node, count: int) -> np.ndarray:
    listed = condition.child("PointList", "PointRange")
    if listed is None or condition.text("GridLocation") not in ("", "Vertex"):
        return np.zeros(0, int)
    values = listed.values()
    return values if listed.name == "PointList" else np.arange(max(values[0], 1), min(values[1], count) + 1)


def _facets(section: Node) -> Iterator[tuple[shapes.Shape, np.ndarray]]:
    """Yield the corners of a section that holds lines, triangles and quadrilaterals alone."""
    kind, connectivity = int(section.values()[0]), section.child("ElementConnectivity")
    if connectivity is None or kind not in (*_FACETS, _MIXED):
        return
    values = connectivity.values()
    if kind != _MIXED:
        shape, count = _FACETS[kind]
        yield shape, values.reshape(-1, count)[:, : shape.size]
        return
    found: dict[shapes.Shape, list[np.ndarray]] = {}
    place = 0
    while place < len(values) and values[place] in _FACETS:
        shape, count = _FACETS[values[place]]
        found.setdefault(shape, []).append(values[place + 1 : place + 1 + shape.size])
        place += 1 + count
    if place == len(values):
        yield from ((shape, np.array(rows)) for shape, rows in found.items())


FORMAT = Format("CGNS", (".cgns",), read)
