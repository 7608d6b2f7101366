"""A field on a plane, with no more points than a picture can show. A stored one needs no Firedrake."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firedrake_lps.errors import InputError, choose, require_finite
from firedrake_lps.parallel import Comm, share_of
from firedrake_lps.pixels import pixel_counts
from firedrake_lps.runs.storage.checkpoint_file import GROUP
from firedrake_lps.runs.storage.rows import read_rows

_MOST_NODES = 150_000
_LINES_ACROSS = 1000
_AXES = {"x": "yzx", "y": "xzy", "z": "xyz"}  # of the picture, and then the one across it
# The corners round a cell in 2D, and round each face in 3D, by the numbers of corners and of coordinates.
_POLYGONS = {
    (3, 2): [[0, 1, 2]],
    (4, 2): [[0, 1, 3, 2]],
    (4, 3): [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    (8, 3): [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]],
}


@dataclass(frozen=True)
class View:
    """Where a mesh in 3D is cut, and whether its cells are wanted."""

    axes: str = "xyz"
    height: float | None = None
    has_mesh: bool = False

    @classmethod
    def of(cls, at: Mapping[str, float] | None, *, has_mesh: bool) -> "View":
        """Return that of a user's slice."""
        if at is None:
            return cls(has_mesh=has_mesh)
        if not isinstance(at, Mapping) or len(at) != 1:
            raise InputError(f'a slice is one axis with its value, such as {{"y": 0.2}}, not {at!r}')
        ((axis, height),) = at.items()
        return cls(choose("the slice's axis", axis, _AXES), require_finite("the slice's place", height), has_mesh)


@dataclass(frozen=True)
class Plane:
    """Nodes and their values.

    Attributes
    ----------
    reach
        How far from each node the domain surely goes.
    axes, height
        The names of the axes, and in 3D the plane's place along the last.
    edges
        ``[line, end, axis]``: those of the cells, or in 3D where the plane cuts their faces.
    """

    points: np.ndarray
    values: np.ndarray
    reach: np.ndarray
    axes: str
    height: float | None
    edges: np.ndarray | None

    def scaled(self, factor: float) -> "Plane":
        """Return it with a multiple of its values."""
        return replace(self, values=factor * self.values)


def read_plane(path: Path, name: str, view: View, comm: Comm) -> Plane | None:
    """Return a stored field on rank 0, and None on the others. Each reads and thins out its share of the cells."""
    with h5py.File(path, "r", locking=False) as file:
        dataset, cells = file[GROUP]["functions"][name], file[GROUP]["cell_vertices"]
        layout, own = file[GROUP][dataset.attrs["layout"].decode()], share_of(comm, len(cells))
        weights, nodes = layout["vertex_weights"][()], layout["cell_nodes"][own]
        return _plane(cells[own], weights, nodes, lambda rows: read_rows(dataset, rows, comm), view, comm)


def plane_of_function(function: Any, view: View) -> Plane | None:
    """Return the same of a Function on a plain space."""
    from pyadjoint import stop_annotating

    from firedrake_lps.assembly.samples import as_nodal
    from firedrake_lps.meshes.patches import Patches, cell_vertices
    from firedrake_lps.runs.storage.cell_data import vertex_weights_of

    Patches.of(function.function_space().mesh(), "cell")  # refuses an extruded mesh
    with stop_annotating():
        nodal = as_nodal(function)
    space = nodal.function_space()
    vertices, values = cell_vertices(space.mesh()), nodal.dat.data_ro_with_halos.reshape(-1, space.block_size)
    nodes = space.cell_node_list[: len(vertices)]
    return _plane(vertices, vertex_weights_of(space), nodes, values.__getitem__, view, function.comm)


def _plane(
    vertices: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    view: View,
    comm: Comm,
) -> Plane | None:
    size = vertices.shape[2]
    if size < 3 and view.height is not None:
        raise InputError(f"a field in {size}D has no slices")
    order = ["xyz".index(axis) for axis in view.axes[:size]]
    vertices = vertices[..., order]
    lower = np.min(comm.allgather(vertices.min(axis=(0, 1), initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(vertices.max(axis=(0, 1), initial=-np.inf)), axis=0)
    height = level = None
    if size == 3:
        height = (lower[2] + upper[2]) / 2 if view.height is None else view.height
        level = height - 1e-9 * (upper[2] - lower[2]) * (height == upper[2])  # so that the top has cells too
        is_cut = (vertices[..., 2].min(axis=1) <= level) & (vertices[..., 2].max(axis=1) > level)
        vertices, nodes = vertices[is_cut], nodes[is_cut]
        if not sum(comm.allgather(len(nodes))):
            raise InputError(
                f"no cell lies at {view.axes[2]} = {height:g}; the mesh goes from {lower[2]:g} to {upper[2]:g}"
            )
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
    has_edges = view.has_mesh and vertices.shape[1:] in _POLYGONS
    edges = _edges(vertices, level, extents.max()) if has_edges else np.zeros(0)
    parts = comm.gather((points[first], values_at(nodes[keep][first]), reach[first], edges))
    if parts is None:
        return None
    points, values, reach, edges = map(np.concatenate, zip(*parts, strict=True))
    first = distinct(points)
    values = values[first][:, order] if values.shape[1] == size else values[first]
    return Plane(points[first], values, reach[first], view.axes[:size], height, edges if has_edges else None)


def _edges(vertices: np.ndarray, height: float | None, extent: float) -> np.ndarray:
    """Return the `Plane.edges` of some cells. Those that are shorter than a pixel are thinned out."""
    polygons = vertices[:, _POLYGONS[vertices.shape[1], vertices.shape[2]]]
    starts = polygons.reshape(-1, *polygons.shape[2:])
    ends = np.roll(starts, 1, axis=1)
    if height is None:
        lines = np.stack([starts, ends], axis=2).reshape(-1, 2, 2)
    else:
        is_cut = (starts[..., 2] <= height) != (ends[..., 2] <= height)  # an even number of each face's edges
        starts, ends = starts[is_cut], ends[is_cut]
        shares = (height - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
        lines = (starts + shares * (ends - starts))[:, :2].reshape(-1, 2, 2)
    return lines[np.unique((lines.sum(axis=1) * _LINES_ACROSS / extent).round(), axis=0, return_index=True)[1]]
