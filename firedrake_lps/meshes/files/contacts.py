"""Boundaries that touch: parts that were never joined, and thin walls that are meant to be there."""

from collections.abc import Callable, Sequence

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.faces import Faces, centres, place, representatives
from firedrake_lps.neighbours import search_tree

_SAME_POINT = 1e-3  # of a cell's thickness or its face's shortest edge
_STEP_OUTSIDE = 1e-3  # of the way from a cell's centre to its face
_CANDIDATES = 8  # the nearest outer faces, whose cells may hold a point
_PARTS_TRIED = 20  # for whether they lie inside another
_JOIN_REMEDY = "In Gmsh, call Coherence or BooleanFragments before meshing."


class Outside:
    """The outer faces of a mesh, with their cells and whether they have a tag."""

    def __init__(self, points: np.ndarray, faces: Faces, facets: Sequence[Elements]) -> None:
        self.points = points
        self.faces = faces
        self.corners = faces.sides[faces.outer_sides]
        self.cells = faces.cell_of_side[faces.outer_sides]
        self.centres = centres(points, self.corners)
        self.cell_centres = faces.cell_centres(points)
        self.outwards = self.centres - self.cell_centres[self.cells]
        self.is_tagged = faces.are_tagged(facets)[faces.is_outer]
        self.tree = search_tree(self.centres)

    def are_one_part(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return whether the cells of two outer faces are connected some other way."""
        parts = self.faces.part_of_cell
        return parts[self.cells[first]] == parts[self.cells[second]]


def joined_points(outside: Outside, join: bool | None, warn: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the point that stands for each one once doubled faces are one, and the points of the thin walls."""
    first, second, partners = _coinciding(outside)
    is_wall = np.full(len(first), not join)
    if join is None and len(first):
        tags = outside.is_tagged[first].astype(int) + outside.is_tagged[second]
        is_slit = outside.are_one_part(first, second)
        # Where no boundary has a tag, the lack of one says nothing.
        is_wall = (tags == 2) | (is_slit & ((tags == 1) | ~outside.is_tagged.any()))
        if len(doubtful := first[is_wall & ~(is_slit & (tags == 2))]):
            warn(
                f"has {len(doubtful)} doubled facet(s), such as at {place(outside.centres[doubtful[0]])}. They stay a "
                "thin wall, through which nothing flows. Pass join=True to join the sides, or join=False to keep them."
            )
        if len(joined := first[~is_wall]):
            warn(
                f"had {len(joined)} doubled facet(s), such as at {place(outside.centres[joined[0]])}, whose nodes are "
                "now joined. If they are a thin wall, tag both of its sides, or pass join=False."
            )
    pairs = np.stack([outside.corners[first], partners], axis=-1)
    linked, on_walls = (chosen[chosen[..., 0] >= 0] for chosen in (pairs[~is_wall], pairs[is_wall]))
    points = representatives(linked, len(outside.points))
    return points, points[on_walls.ravel()]


def _coinciding(outside: Outside) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return pairs of outer faces that lie back to back, and the second one's corners in the order of the first."""
    if len(outside.centres) < 2:
        return np.zeros(0, int), np.zeros(0, int), outside.corners[:0]
    own = np.arange(len(outside.centres))
    distances, nearest = outside.tree.query(outside.centres, k=2)
    other = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
    edges = np.linalg.norm(outside.points[outside.corners[:, 0]] - outside.points[outside.corners[:, 1]], axis=1)
    reach = _SAME_POINT * np.minimum(edges, np.linalg.norm(outside.outwards, axis=1))
    first = np.flatnonzero((own < other) & (distances[:, 1] <= np.minimum(reach, reach[other])))
    second = other[first]
    mine, theirs = outside.corners[first], outside.corners[second]
    gaps = np.linalg.norm(outside.points[mine][:, :, None] - outside.points[theirs][:, None], axis=3)
    gaps[(mine < 0)[:, :, None] != (theirs < 0)[:, None]] = np.inf
    is_same_face = gaps.min(axis=2).max(axis=1, initial=0) <= reach[first]
    is_same_cell = np.linalg.norm(outside.outwards[first] - outside.outwards[second], axis=1) <= reach[first]
    chosen = is_same_face & ~is_same_cell
    return first[chosen], second[chosen], np.take_along_axis(theirs, gaps.argmin(axis=2), axis=1)[chosen]


def on_cell_points(points: np.ndarray, is_used: np.ndarray, facets: Elements) -> np.ndarray:
    """Return the facets' corners, with each that no cell has replaced by a cell's point at its place."""
    corners = facets.corners.copy()
    rows, columns = np.nonzero(~is_used[corners])
    if len(rows):
        used = np.flatnonzero(is_used)
        distances, nearest = search_tree(points[used]).query(points[corners[rows, columns]])
        is_near = distances <= _SAME_POINT * np.linalg.norm(points[corners[rows, 0]] - points[corners[rows, 1]], axis=1)
        corners[rows[is_near], columns[is_near]] = used[nearest[is_near]]
    return corners


def check_contacts(outside: Outside, on_walls: np.ndarray, join: bool | None, warn: Callable[[str], None]) -> None:
    """Refuse cells of one shape that touch without sharing their faces, unless a wall is meant, or that overlap."""
    _refuse_parts_within_others(outside)
    if join is False or len(outside.centres) < 2:
        return
    first = np.flatnonzero(~np.isin(outside.corners, on_walls).all(axis=1))
    probes = outside.centres[first] + _STEP_OUTSIDE * outside.outwards[first]
    candidates = outside.tree.query(probes, k=min(_CANDIDATES, len(outside.centres)))[1]
    second = np.full(len(first), -1)
    for others in candidates.T[::-1]:
        holds = _holds(outside, outside.cells[others], probes) & (outside.cells[others] != outside.cells[first])
        second[holds] = others[holds]
    first, second = first[second >= 0], second[second >= 0]
    is_wall = outside.is_tagged[first] & outside.is_tagged[second] & (join is None)
    if not is_wall.all():
        where = place(outside.centres[first[~is_wall][0]])
        raise InputError(
            f"cells touch or overlap without sharing their nodes, such as at {where}: the mesh has hanging nodes, or "
            f"parts that were meshed apart. {_JOIN_REMEDY} If this is a thin wall, tag both of its sides, or pass "
            "join=False."
        )
    if len(apart := first[~outside.are_one_part(first, second)]):
        where = place(outside.centres[apart[0]])
        warn(
            f"has parts that touch or overlap without sharing their nodes, such as at {where}. Nothing flows between "
            f"them. {_JOIN_REMEDY} Pass join=False if they are meant to be apart."
        )


def _refuse_parts_within_others(outside: Outside) -> None:
    parts, (cells,) = outside.faces.part_of_cell, outside.faces.cells
    if not parts.any():
        return
    corners = outside.points[cells.corners]
    low, high = corners.min(axis=1), corners.max(axis=1)
    for cell in np.unique(parts, return_index=True)[1][:_PARTS_TRIED]:
        point = outside.cell_centres[cell]
        others = np.flatnonzero((parts != parts[cell]) & ((low <= point) & (point <= high)).all(axis=1))
        if _holds(outside, others, point[None]).any():
            raise InputError(
                f"two parts of the mesh overlap at {place(point)}. Subtract the one from the other, or delete a copy. "
                f"{_JOIN_REMEDY}"
            )


def _holds(outside: Outside, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return whether each point lies behind all faces of its cell."""
    (block,), is_inside = outside.faces.cells, np.ones(len(cells), bool)
    for face in block.shape.faces:
        corners = outside.points[block.nodes[cells][:, face]]
        normal, middle = normals(corners), corners.mean(axis=1)
        inwards = np.sign(((outside.cell_centres[cells] - middle) * normal).sum(axis=1))
        is_inside &= inwards * ((points - middle) * normal).sum(axis=1) >= 0
    return is_inside


def normals(corners: np.ndarray) -> np.ndarray:
    """Return the mean normals of faces ``[face, corner, axis]``, as long as the faces are large."""
    if corners.shape[1] == 2:
        tangents = corners[:, 1] - corners[:, 0]
        return np.column_stack([tangents[:, 1], -tangents[:, 0]])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2
