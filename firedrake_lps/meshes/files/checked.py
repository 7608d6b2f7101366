"""From any file to a conforming mesh of one shape: the one place where a description is checked and repaired."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files import SURFACE_REMEDY, contacts, defects, splitting
from firedrake_lps.meshes.files.curves import Curvature, measure_curvature
from firedrake_lps.meshes.files.description import LARGEST_TAG, NO_TAG, Description, Elements, merged
from firedrake_lps.meshes.files.faces import Faces, centres, place, representatives
from firedrake_lps.meshes.files.formats import format_of
from firedrake_lps.meshes.files.node_sets import facets_of_node_sets
from firedrake_lps.meshes.files.periodicity import periodic_faces
from firedrake_lps.meshes.files.shapes import PRISM, PYRAMID
from firedrake_lps.meshes.files.source import Source
from firedrake_lps.meshes.files.splitting import Piece
from firedrake_lps.parallel import logger

_PLANE = 1e-12  # of the extent
_FARTHEST = 1e50  # beyond which volumes and their products overflow


@dataclass(frozen=True)
class CheckedMesh:
    """A mesh that Firedrake can use.

    Attributes
    ----------
    same_points
        Each point's periodic original, or itself.
    regions, boundaries
        For each tag, the rows of its cells, or the corners of its facets.
    untagged
        The corners of the outer facets that have no tag.
    names
        By codimension and tag.
    """

    points: np.ndarray
    cells: Elements
    same_points: np.ndarray
    regions: dict[int, np.ndarray]
    boundaries: dict[int, np.ndarray]
    untagged: np.ndarray
    names: dict[tuple[int, int], str]
    curvature: Curvature


def read_checked(
    path: Path, *, scale: float = 1.0, join: bool | None = None, tag_files: Sequence[Path] | None = None
) -> CheckedMesh:
    """Read a file on this rank alone, with the keywords of `read_mesh`. Each repair is logged in one line."""
    description = _described(Source(path), tag_files)
    try:
        return _Repair(description, scale, join, lambda what: logger.warning(f"{path} {what}")).result()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _described(source: Source, tag_files: Sequence[Path] | None) -> Description:
    kind = format_of(source)
    if tag_files and kind.add_tags is None:
        raise source.error(f"tag_files are for DOLFIN's XML and XDMF. The format {kind.name} has its tags in the file.")
    description = kind.read(source)
    if kind.add_tags is not None:
        kind.add_tags(description, source, tag_files)
    return description


class _Repair:
    """The steps, in their order. Each replaces the cells and the tagged facets."""

    def __init__(self, description: Description, scale: float, join: bool | None, warn: Callable[[str], None]) -> None:
        self._description = description
        self._join = join
        self._warn = warn
        self._dimension = description.dimension
        if self._dimension < 2:
            raise InputError(
                "it has no surface or volume cells. It may be truncated. Gmsh saves only physical groups: add one for "
                "the domain."
            )
        self._cells = description.of_dimension(self._dimension)
        self._facets = merged(b.subset(b.tags != NO_TAG) for b in description.of_dimension(self._dimension - 1))
        self._names = {(self._dimension - d, tag): name for (d, tag), name in description.names.items() if name}
        self._is_used = np.zeros(len(description.points), bool)
        for block in self._cells:
            self._is_used[block.nodes] = True
        self._points = self._scaled_points(scale)
        self._pairs = description.periodic_pairs
        self._on_walls = np.zeros(0, int)
        self._faces = Faces(self._cells)

    def result(self) -> CheckedMesh:
        self._tag_node_sets()
        self._join_parts()
        same_points = representatives(self._pairs, len(self._points))
        curvature = measure_curvature(self._points, self._split(same_points))
        defects.check_cells(self._points, self._faces, self._warn)
        if self._dimension == self._points.shape[1]:
            outside = contacts.Outside(self._points, self._faces, self._facets)
            contacts.check_contacts(outside, self._on_walls, self._join, self._warn)
        else:
            self._warn(f"is a surface in space. {SURFACE_REMEDY}")
        regions, boundaries = self._regions(), self._boundaries()
        names = {key: name for key, name in self._names.items() if key[0] in (0, 1)}
        untagged = self._untagged(same_points)
        cells = self._faces.cells[0]
        return CheckedMesh(self._points, cells, same_points, regions, boundaries, untagged, names, curvature)

    def _scaled_points(self, scale: float) -> np.ndarray:
        """Return them with two axes if the mesh lies at constant z."""
        points = self._description.points
        is_sound = (np.abs(points) < _FARTHEST / scale).all(axis=1)
        if len(wrong := points[self._is_used & ~is_sound]):
            raise InputError(f"a node lies at {place(wrong[0])}. Export the mesh anew.")
        points = np.where(is_sound[:, None], points, 0.0) * scale
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        used = points[self._is_used]
        extents = np.ptp(used, axis=0)
        is_plane = self._dimension == 2 and extents[2] <= _PLANE * max(extents.max(), abs(used[0, 2]))
        return points[:, :2].copy() if is_plane else points

    def _tag_node_sets(self) -> None:
        """A set that has the name of a group of elements is that group's copy."""
        taken = {name.upper() for name in self._names.values()}
        given = self._description.node_sets
        if sets := {tag: nodes for tag, (name, nodes) in given.items() if name.upper() not in taken}:
            facets = merged(facets_of_node_sets(contacts.Outside(self._points, self._faces, self._facets), sets))
            tags = {tag for block in facets for tag in np.unique(block.tags).tolist()}
            self._names |= {(1, tag): given[tag][0] for tag in tags if given[tag][0]}
            self._facets = merged([*self._facets, *facets])

    def _join_parts(self) -> None:
        self._facets = [
            Elements(block.shape, contacts.on_cell_points(self._points, self._is_used, block), block.tags, block.labels)
            for block in self._facets
        ]
        outside = contacts.Outside(self._points, self._faces, self._facets)
        kept, self._on_walls = contacts.joined_points(outside, self._join, self._warn)
        if (kept != np.arange(len(kept))).any():
            self._cells = [dataclasses.replace(block, nodes=kept[block.nodes]) for block in self._cells]
            self._facets = [dataclasses.replace(block, nodes=kept[block.nodes]) for block in self._facets]
            self._pairs = kept[self._pairs]
            self._faces = Faces(self._cells)

    def _split(self, same_points: np.ndarray) -> list[Piece]:
        """Make the cells straight and of one shape, and return where each came from."""
        distinct = self._faces.cells
        counts = {block.shape: sum(len(b) for b in distinct if b.shape is block.shape) for block in distinct}
        collapsed = sum(int(splitting.has_collapsed(block.corners).sum()) for block in distinct)
        is_mixed = len(counts) > 1 or PRISM in counts or PYRAMID in counts or collapsed > 0
        if is_mixed:
            ranks = splitting.vertex_ranks(self._points, distinct, same_points)
            pieces = [piece for block in self._cells for piece in self._simplices(block, ranks)]
            self._facets = merged(p.straight() for block in self._facets for p in splitting.simplices(block, ranks))
            if not pieces:
                raise InputError("all its cells are flat: each has a node twice. Export the mesh anew.")
        else:
            pieces = [Piece.all_of(block) for block in self._cells]
        self._cells = merged(piece.straight() for piece in pieces)
        if is_mixed or len(pieces) > 1 or pieces[0].whole.order > 1:
            self._faces = Faces(self._cells)
        if is_mixed:
            before = " and ".join(f"{count} {shape.plural}" for shape, count in counts.items())
            before += f", {collapsed} of them with a node twice" if collapsed else ""
            self._warn(f"has {before}, which are split into {self._faces.cell_count} {self._cells[0].shape.plural}.")
        return pieces

    def _simplices(self, block: Elements, ranks: np.ndarray) -> list[Piece]:
        if self._dimension == 2:
            return list(splitting.best_triangles(block, self._points))
        return list(splitting.simplices(block, ranks))

    def _regions(self) -> dict[int, np.ndarray]:
        (cells,), (rows,) = self._cells, self._faces.cell_numbers
        listed = _by_tag(cells.tags, rows)
        regions = {tag: np.unique(members) for tag, members in listed.items()}
        if doubled := sum(len(listed[tag]) - len(regions[tag]) for tag in regions):
            self._warn(f"lists {doubled} cell(s) twice. Each is taken once.")
        regions.pop(NO_TAG, None)
        is_untagged = np.ones(self._faces.cell_count, bool)
        is_untagged[rows[cells.tags != NO_TAG]] = False
        if is_untagged.any():
            spare = self._description.spare_region
            is_taken = spare in regions or (0, spare) in self._names
            regions[min(max([spare, *regions]) + 1 if is_taken else spare, LARGEST_TAG)] = np.flatnonzero(is_untagged)
        return regions

    def _boundaries(self) -> dict[int, np.ndarray]:
        tags, numbers, strays = [np.zeros(0, int)], [np.zeros(0, int)], []
        for block in self._facets:
            found = self._faces.find(block.corners)
            tags.append(block.tags[found >= 0])
            numbers.append(found[found >= 0])
            strays += merged([block.subset(found < 0)])
        if strays:
            tag, centre = int(strays[0].tags[0]), centres(self._points, strays[0].corners)[0]
            self._warn(
                f"has {sum(map(len, strays))} tagged facet(s) that no cell has, such as one of "
                f"{self._names.get((1, tag), tag)!r} at {place(centre)}. They are left out. To keep a line or surface "
                "inside the domain, embed it in the geometry before meshing."
            )
        groups = _by_tag(np.concatenate(tags), np.concatenate(numbers))
        return {tag: self._faces.sides[self._faces.index.firsts[np.unique(found)]] for tag, found in groups.items()}

    def _untagged(self, same_points: np.ndarray) -> np.ndarray:
        faces = self._faces
        sides = faces.index.firsts[faces.is_outer & ~faces.are_tagged(self._facets)]
        if len(self._pairs):
            closed = periodic_faces(self._points, faces, same_points, self._warn)
            sides = sides[closed.is_outer[closed.index.numbers[sides]]]
        if len(sides):
            self._warn(
                f"has no tag on {len(sides)} of its {len(faces.outer_sides)} boundary facets, such as at "
                f"{place(centres(self._points, faces.sides[sides[:1]])[0])}. A flow is open there, unless a condition "
                "is given 'on_boundary'. Put them into a group."
                + ("" if self._facets else " For DOLFIN's XML or XDMF, pass tag_files.")
            )
        return faces.sides[sides]


def _by_tag(tags: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    if len(wrong := tags[(tags < NO_TAG) | (tags > LARGEST_TAG)]):
        raise InputError(f"it has the tag {wrong[0]}, but PETSc's are from 0 to {LARGEST_TAG}. Renumber its groups.")
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(members[order], starts[1:]), strict=False))
