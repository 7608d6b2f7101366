"""Finds the cells that points lie in, with NumPy alone. Firedrake generates code for that at every start."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.meshes import reference

_FAN_OUT = 8  # boxes in a box of the tree
_BULGE = 0.1  # of a curved cell beyond the box of its nodes, relative to that box
_REACH = 0.5  # how far outside its cell a point is still found, relative to the cell
_MOST_ITERATIONS, _ROUNDING = 20, 1e-12
_POINTS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Location:
    """The points that this rank answers for, their owned cells, and their positions in the reference cell."""

    points: np.ndarray
    cells: np.ndarray
    positions: np.ndarray


def locate(mesh: Mesh, points: np.ndarray) -> Location:
    """Give each of the points, the same on all ranks, to its cell, or else to the nearest in reach. Collective."""
    space = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, space.block_size)
    search = _Search(backend.scalar_element(space), nodes[space.cell_node_list[: backend.owned_cell_count(mesh)]])
    distances, cells = np.full(len(points), np.inf), np.zeros(len(points), int)
    positions, least = np.zeros((len(points), mesh.topological_dimension)), distances.copy()
    for is_wide in (False, True):  # a thin cell has many neighbours within reach, so try the near ones first
        wanted = np.flatnonzero(least > _ROUNDING)
        for start in range(0, len(wanted), _POINTS_AT_ONCE):
            some = wanted[start : start + _POINTS_AT_ONCE]
            found, *best = search.nearest(points[some], is_wide=is_wide)
            distances[some[found]], cells[some[found]], positions[some[found]] = best
        mesh.comm.Allreduce(distances, least, MPI.MIN)
    owners = np.where((distances == least) & np.isfinite(least), mesh.comm.rank, -1)
    mesh.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MAX)
    own = np.flatnonzero(owners == mesh.comm.rank)
    return Location(own, cells[own], positions[own])


class _Search:
    """Searches the cells whose coordinates are ``nodes[cell, node, axis]``."""

    def __init__(self, element: Any, nodes: np.ndarray) -> None:
        self._element, self._nodes = element, nodes
        self._cell = element.cell
        self._lower, self._upper = nodes.min(axis=1), nodes.max(axis=1)
        self._sizes = (self._upper - self._lower).max(axis=1)

    def nearest(self, points: np.ndarray, *, is_wide: bool) -> tuple[np.ndarray, ...]:
        """Return the points that have a cell, with the distance in cell sizes, the cell and the position."""
        margin = _REACH * self._sizes[:, None] if is_wide else _BULGE * (self._upper - self._lower)
        which, cells = _in_boxes(points, self._lower - margin, self._upper + margin)
        positions, distances = self._pull_back(points[which], cells)
        order = np.lexsort([distances, which])
        best = order[np.unique(which[order], return_index=True)[1]]
        best = best[distances[best] <= _REACH]
        return which[best], distances[best], cells[best], positions[best]

    def _pull_back(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert the cells' maps by Newton's method; return the positions, and how far they are from being inside."""
        origins = self._nodes[cells, 0]
        nodes, points = self._nodes[cells] - origins[:, None], points - origins
        positions = np.tile(np.mean(self._cell.get_vertices(), axis=0), (len(cells), 1))
        active, misses = np.arange(len(cells)), np.zeros(len(cells))
        for _ in range(_MOST_ITERATIONS):
            if not len(active):
                break
            own, at = nodes[active], positions[active]
            errors = points[active] - np.einsum("pn,pnx->px", reference.tabulate(self._element, at), own)
            jacobians = np.einsum("pnr,pnx->pxr", reference.gradient_table(self._element, at), own)
            steps = np.einsum("prx,px->pr", np.linalg.pinv(jacobians), errors)
            positions[active] = np.clip(at + steps, -1, 2)
            misses[active] = np.linalg.norm(errors, axis=1) / self._sizes[cells[active]]
            active = active[np.abs(positions[active] - at).max(axis=1) > _ROUNDING]
        normals, offsets = reference.facet_planes(self._cell)
        return positions, np.maximum(positions @ normals.T - offsets, 0).sum(axis=1) + misses


def _in_boxes(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs of a point and a box round it. Cells of near numbers are near, so runs of them form a tree."""
    if len(lower) > _FAN_OUT:
        starts = np.arange(0, len(lower), _FAN_OUT)
        which, parents = _in_boxes(points, np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts))
    else:
        which, parents = np.arange(len(points)), np.zeros(len(points), int)
    which, boxes = np.repeat(which, _FAN_OUT), (_FAN_OUT * parents[:, None] + np.arange(_FAN_OUT)).ravel()
    which, boxes = which[boxes < len(lower)], boxes[boxes < len(lower)]
    for low, along, high in zip(lower.T, points.T, upper.T, strict=True):  # each axis leaves fewer for the next
        is_inside = (low[boxes] <= along[which]) & (along[which] <= high[boxes])
        which, boxes = which[is_inside], boxes[is_inside]
    return which, boxes
