"""Cells that are flat or folded, and faces that too many cells have."""

from collections.abc import Callable, Iterator

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.contacts import normals
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.faces import Faces, centres, place

# The neighbours of each corner, in the order that has a positive volume.
_FRAMES = {
    shapes.TRIANGLE: "12 20 01",
    shapes.QUADRILATERAL: "13 20 31 02",
    shapes.TETRAHEDRON: "123 203 013 021",
    shapes.HEXAHEDRON: "134 205 316 027 750 461 572 643",
}
_ROUNDING = 1e-14  # of the coordinates


def corner_volumes(points: np.ndarray, cells: Elements) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each corner the signed volume that its edges span in each cell, and their lengths ``[edge, cell]``."""
    corners = [np.ascontiguousarray(points[column].T) for column in cells.corners.T]
    for corner, frame in enumerate(_FRAMES[cells.shape].split()):
        edges = np.array([corners[int(other)] - corners[corner] for other in frame])
        lengths = np.sqrt(np.einsum("eac,eac->ec", edges, edges))
        if points.shape[1] == 2:
            yield edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0], lengths
            continue
        third = edges[2] if cells.shape.dimension == 3 else _unit_normals(points, cells).T
        yield (np.cross(edges[0], edges[1], axis=0) * third).sum(axis=0), lengths


def _unit_normals(points: np.ndarray, cells: Elements) -> np.ndarray:
    normal = normals(points[cells.corners])
    return normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)


def check_cells(points: np.ndarray, faces: Faces, warn: Callable[[str], None]) -> None:
    """Refuse cells of one shape that are flat, or lie over their neighbours. Their own orientation may be either."""
    (cells,), volumes, noise = faces.cells, [], []
    reach = np.abs(points[cells.corners[:, 0]]).max(axis=1)
    for volume, lengths in corner_volumes(points, cells):
        volumes.append(volume)
        noise.append(_ROUNDING * (reach + lengths.max(axis=0)) * np.sort(lengths, axis=0)[1:].prod(axis=0))
        if cells.shape.is_simplex:
            break
    total = np.sum(volumes, axis=0)
    if (is_flat := np.abs(total) <= np.sum(noise, axis=0)).any():
        flat = _some(points, cells, is_flat, "flat")
        raise InputError(f"it has {flat}. Mesh that place anew, or export the coordinates with more digits.")
    require_two_cells_at_most(points, faces)
    if cells.shape.dimension == points.shape[1]:
        _refuse_folds(points, faces, np.sign(total))
    if (is_concave := (np.sign(total) * np.array(volumes) < -np.array(noise)).any(axis=0)).any():
        warn(f"has {_some(points, cells, is_concave, 'inverted')}. They are not convex, so results near them are poor.")


def _some(points: np.ndarray, cells: Elements, is_chosen: np.ndarray, adjective: str) -> str:
    first = is_chosen.argmax()
    centre = points[cells.corners[first]].mean(axis=0)
    return f"{is_chosen.sum()} {adjective} cell(s), such as element {cells.labels[first]} near {place(centre)}"


def require_two_cells_at_most(points: np.ndarray, faces: Faces) -> None:
    """Refuse a face with more cells."""
    if len(crowded := faces.index.firsts[faces.index.counts > 2]):
        where = place(centres(points, faces.sides[crowded])[0])
        raise InputError(
            f"{len(crowded)} facet(s) have more than two cells, such as at {where}. Cells overlap there, or a surface "
            "branches. Delete the doubled part of the geometry, and mesh anew."
        )


def _refuse_folds(points: np.ndarray, faces: Faces, orientations: np.ndarray) -> None:
    """Two cells lie on opposite sides of their face if they run round it in opposite senses."""
    sides, rows = faces.sides, np.arange(len(faces.sides))
    lowest, width = sides.argmin(axis=1), sides.shape[1]
    is_rising = lowest == 0 if width == 2 else sides[rows, (lowest + 1) % width] < sides[rows, lowest - 1]
    senses = np.where(is_rising, 1, -1) * orientations[faces.cell_of_side]
    is_folded = (np.abs(np.bincount(faces.index.numbers, senses)) > 1)[faces.index.numbers]
    if is_folded.any():
        folds = np.bincount(faces.cell_of_side[is_folded], minlength=faces.cell_count)
        inverted = _some(points, faces.cells[0], folds == folds.max(), "inverted")
        raise InputError(f"it has {inverted}: they lie over their neighbours. Smooth or refine the mesh there.")
