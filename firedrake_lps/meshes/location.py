"""Which points lie in the domain. A search also finds those up to half a cell outside it."""

import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.levels import refinement_level
from firedrake_lps.meshes.patches import cell_jacobians, cell_vertices, reference_cell
from firedrake_lps.meshes.search import Location
from firedrake_lps.neighbours import search_tree

_ROUNDING = 1e-3  # of a cell's size: typed coordinates have few digits
_CORNER = np.radians(62)  # a wall that turns more sharply than a hexagon is meant to
_CHORDS = 3  # how far to look for a kink: a locally refined mesh has longer chords than its levels tell
_MARGIN = 1.5


def are_outside(mesh: Mesh, points: np.ndarray, location: Location) -> np.ndarray:
    """Return which points, the same on all ranks, lie outside the domain that the mesh stands for. Collective.

    A curved wall bulges out of its facets. By how much, the kinks between them tell.
    """
    distances, sizes, normals = _nearest_cells(mesh, points, location)
    is_outside = distances > _ROUNDING * sizes
    doubtful = np.flatnonzero(is_outside & np.isfinite(distances))
    if len(doubtful) and mesh.topological_dimension > 1:
        corners, corner_normals, kinks = _wall_kinks(mesh)
        for point in doubtful:
            chord = sizes[point] * 2 ** refinement_level(mesh)  # refinement may leave the coarsest facets straight
            ranges = np.linalg.norm(corners - points[point], axis=1)
            is_near = (ranges < _CHORDS * chord) & (corner_normals @ normals[point] > np.cos(_CORNER))
            kink = kinks[is_near].max(initial=0)
            # A circle leaves its chord at half the angle between two chords.
            bulge = kink / 2 * ranges[is_near & (kinks >= kink / 10)].min(initial=_CHORDS * chord)
            is_outside[point] = distances[point] > _MARGIN * bulge
    return is_outside


def _nearest_cells(mesh: Mesh, points: np.ndarray, location: Location) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each point's distance from the nearest cell, that cell's size, and the normal of the facet between."""
    cell = reference_cell(mesh)
    normals, offsets = reference.facet_planes(cell)
    beyond = location.positions @ normals.T - offsets
    is_beyond = beyond.max(axis=1) > 1e-9
    outside, cells, beyond = location.points[is_beyond], location.cells[is_beyond], beyond[is_beyond]
    middle = np.mean(cell.get_vertices(), axis=0, keepdims=True)
    slopes = normals @ np.linalg.pinv(cell_jacobians(mesh, middle, cells)[:, 0])
    lengths = np.linalg.norm(slopes, axis=2)
    farthest = np.arange(len(outside)), np.argmax(beyond / lengths, axis=1)
    found = np.zeros((len(points), 3 + points.shape[1]))
    found[location.points, 0] = 1
    found[outside, 1] = (beyond / lengths)[farthest]
    found[outside, 2] = np.linalg.norm(np.ptp(cell_vertices(mesh, cells), axis=1), axis=1)
    found[outside, 3:] = slopes[farthest] / lengths[farthest][:, None]
    mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.SUM)
    return np.where(found[:, 0], found[:, 1], np.inf), found[:, 2], found[:, 3:]


def _wall_kinks(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each boundary facet's vertices, its normals there, and their largest angle with a neighbour's."""
    cell, table = reference_cell(mesh), backend.facet_table(mesh, True)
    cells, places = table.cells[: table.owned], table.places[: table.owned]
    own = np.array([*cell.get_topology()[mesh.topological_dimension - 1].values()])[places]
    chosen = np.arange(len(cells))[:, None], own
    inverses = np.linalg.pinv(cell_jacobians(mesh, np.array(cell.get_vertices()), cells)[chosen])
    slopes = np.einsum("fr,fvrx->fvx", reference.facet_planes(cell)[0][places], inverses)
    rows = np.concatenate([cell_vertices(mesh, cells)[chosen], slopes], axis=2).reshape(
        -1, 2 * mesh.geometric_dimension
    )
    corners, normals = np.hsplit(np.concatenate(mesh.comm.allgather(rows)), 2)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    kinks = np.zeros(len(corners))
    if len(corners):
        pairs = search_tree(corners).query_pairs(1e-12 * np.abs(corners).max(), output_type="ndarray")
        angles = 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(normals[pairs], axis=1)[:, 0], axis=1) / 2, 1))
        np.maximum.at(kinks, pairs, np.where(angles < _CORNER, angles, 0)[:, None])
    return corners, normals, kinks
