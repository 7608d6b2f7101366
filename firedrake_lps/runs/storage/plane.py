"""A checkpoint's field on a plane, with no more points than a picture can show. Nothing here needs Firedrake."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from firedrake_lps.parallel import Comm, share_of
from firedrake_lps.pixels import pixel_counts
from firedrake_lps.runs.storage.checkpoint_file import GROUP
from firedrake_lps.runs.storage.rows import read_rows

_MOST_NODES = 150_000
_LINES_ACROSS = 1000
# The corners round a cell in 2D, and round each face in 3D, by the numbers of corners and of coordinates.
_POLYGONS = {
    (3, 2): [[0, 1, 2]],
    (4, 2): [[0, 1, 3, 2]],
    (4, 3): [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    (8, 3): [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]],
}


@dataclass(frozen=True)
class Plane:
    """Nodes, values, how far from each node the domain surely reaches, and for a mesh in space the plane's z."""

    points: np.ndarray
    values: np.ndarray
    reach: np.ndarray
    height: float | None


def read_plane(path: Path, name: str, comm: Comm) -> Plane | None:
    """Return the field on rank 0, and None on the others. Each reads and thins out its share of the cells."""
    with h5py.File(path, "r", locking=False) as file:
        dataset, cells = file[GROUP]["functions"][name], file[GROUP]["cell_vertices"]
        layout, own = file[GROUP][dataset.attrs["layout"].decode()], share_of(comm, len(cells))
        vertices, weights, nodes = cells[own], layout["vertex_weights"][()], layout["cell_nodes"][own]
        lower = np.min(comm.allgather(vertices.min(axis=(0, 1), initial=np.inf)), axis=0)
        upper = np.max(comm.allgather(vertices.max(axis=(0, 1), initial=-np.inf)), axis=0)
        height = (lower[2] + upper[2]) / 2 if len(lower) == 3 else None
        if height is not None:
            cut = (vertices[..., 2].min(axis=1) <= height) & (vertices[..., 2].max(axis=1) > height)
            vertices, nodes = vertices[cut], nodes[cut]
        points, sizes = weights @ vertices, np.linalg.norm(np.ptp(vertices[..., :2], axis=1), axis=1)
        keep = np.ones(nodes.shape, dtype=bool)
        if height is not None:
            offset = np.abs(points[..., 2] - height)
            keep = offset <= offset.min(axis=1, keepdims=True) + 1e-9 * sizes[:, None]
        spacing = 1e-4 * np.min(comm.allgather(np.ptp(vertices[..., :2], axis=1).min(axis=0, initial=np.inf)), axis=0)
        extents = (upper - lower)[:2]
        spacing = np.maximum(spacing, 1e-12 * extents.max())  # a cell of a surface may stand on edge
        if sum(comm.allgather(nodes.size)) > _MOST_NODES:
            spacing = extents / pixel_counts(extents, _MOST_NODES)

        def distinct(points: np.ndarray) -> np.ndarray:
            order = np.argsort(np.minimum(points - lower[:2], upper[:2] - points).sum(axis=1))  # keeps the outline
            return order[np.unique(((points[order] - lower[:2]) / spacing).round(), axis=0, return_index=True)[1]]

        reach = np.broadcast_to(np.maximum(0.6 * sizes[:, None], 1.5 * spacing.max()), nodes.shape)[keep]
        first = distinct(points := points[keep][:, :2])
        parts = comm.gather((points[first], read_rows(dataset, nodes[keep][first], comm), reach[first]))
    if parts is None:
        return None
    points, values, reach = map(np.concatenate, zip(*parts, strict=True))
    first = distinct(points)
    return Plane(points[first], values[first], reach[first], height)


def read_edges(path: Path, height: float | None, comm: Comm) -> np.ndarray | None:
    """Return, on rank 0, ``[line, end, axis]``: the cells' edges, or in 3D where a plane cuts their faces.

    Those that are shorter than a pixel are thinned out.
    """
    with h5py.File(path, "r", locking=False) as file:
        cells = file[GROUP]["cell_vertices"]
        vertices = cells[share_of(comm, len(cells))]
    if vertices.shape[1:] not in _POLYGONS:
        return None
    polygons = vertices[:, _POLYGONS[vertices.shape[1:]]]
    starts = polygons.reshape(-1, *polygons.shape[2:])
    ends = np.roll(starts, 1, axis=1)
    lines = np.stack([starts, ends], axis=2).reshape(-1, 2, 2) if height is None else _cuts(starts, ends, height)
    extent = max(comm.allgather(np.ptp(lines, axis=(0, 1)).max() if len(lines) else 0))
    distinct = np.unique((lines.sum(axis=1) * _LINES_ACROSS / extent).round(), axis=0, return_index=True)[1]
    parts = comm.gather(lines[distinct])
    return None if parts is None else np.concatenate(parts)


def _cuts(starts: np.ndarray, ends: np.ndarray, height: float) -> np.ndarray:
    is_cut = (starts[..., 2] <= height) != (ends[..., 2] <= height)  # an even number of each face's edges
    starts, ends = starts[is_cut], ends[is_cut]
    shares = (height - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
    return (starts + shares * (ends - starts))[:, :2].reshape(-1, 2, 2)
