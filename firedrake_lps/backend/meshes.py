"""Firedrake's hierarchies, topology and coordinates."""

import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from pytools.persistent_dict import CollisionWarning

from firedrake_lps.backend import older
from firedrake_lps.backend.environment import IS_OLDER
from firedrake_lps.backend.types import Mesh, Space
from firedrake_lps.errors import NoPatchesError
from firedrake_lps.parallel import on_any_rank


def hierarchy_level(mesh: Mesh) -> tuple[Any, Any]:
    """Return the mesh's hierarchy and its level in it, or two Nones."""
    return get_level(mesh)


def refinement(mesh: Mesh) -> tuple[Mesh, np.ndarray, np.ndarray] | None:
    """Return the parent mesh, each owned parent cell's children, and each DMPlex point's parent point."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or level == 0:
        return None
    step = Fraction(1, hierarchy.refinements_per_level)
    parent, children = hierarchy._meshes[int(level / step) - 1], hierarchy.coarse_to_fine_cells[level - step]
    points = older.parent_points(parent, mesh, children) if IS_OLDER else hierarchy.fine_to_coarse_points.get(level)
    if points is None:
        raise NoPatchesError(
            "this hierarchy does not record how it was refined. Build it with MeshHierarchy or lps.refine, "
            "or pass fine_to_coarse_points to HierarchyBase."
        )
    return parent, children, points


def hierarchy_like(hierarchy: fd.HierarchyBase, meshes: list[Mesh], *, nested: bool) -> fd.HierarchyBase:
    """Return a hierarchy of meshes that differ from another's only in their coordinates."""
    points = {} if IS_OLDER else {"fine_to_coarse_points": hierarchy.fine_to_coarse_points}
    cells = hierarchy.coarse_to_fine_cells, hierarchy.fine_to_coarse_cells
    return fd.HierarchyBase(meshes, *cells, nested=nested, **points)


def owned_cell_closures(mesh: Mesh) -> np.ndarray:
    """Return each owned cell's DMPlex points: vertices first, in the reference cell's order."""
    return mesh.topology.cell_closure[: mesh.cell_set.size]


def boundary_tags(mesh: Mesh) -> list[int]:
    """Return the facet tags that any rank has."""
    return _label_values(mesh, "Face Sets")


def region_tags(mesh: Mesh) -> list[int]:
    """Return the cell tags that any rank has."""
    return _label_values(mesh, "Cell Sets")


def _label_values(mesh: Mesh, name: str) -> list[int]:
    plex = mesh.topology_dm
    own = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return sorted({tag for tags in mesh.comm.allgather(own) for tag in tags})


def are_in_regions(mesh: Mesh, tags: Iterable[int]) -> np.ndarray:
    """Return whether each of this rank's cells has any of some tags."""
    plex, is_inside = mesh.topology_dm, np.zeros(mesh.cell_set.total_size, bool)
    for tag in tags:
        if plex.hasLabel("Cell Sets") and plex.getStratumSize("Cell Sets", tag):
            is_inside |= np.isin(mesh.topology.cell_closure[:, -1], plex.getStratumIS("Cell Sets", tag).indices)
    return is_inside


def add_label(mesh: Mesh, name: str) -> None:
    """Give the mesh's DMPlex a label. It marks one point, since an empty one would not be saved."""
    mesh.topology_dm.createLabel(name)
    if mesh.topology_dm.getChart()[1]:
        mesh.topology_dm.setLabelValue(name, 0, 1)


def label_names(mesh: Mesh) -> list[str]:
    """Return the names of the DMPlex's labels."""
    return [mesh.topology_dm.getLabelName(index) for index in range(mesh.topology_dm.getNumLabels())]


def netgen_names(mesh: Mesh, codimension: int) -> list[str]:
    """Return the name of each tag, from 1, if Netgen made the mesh or its coarsest level. Collective then."""
    hierarchy = get_level(mesh)[0]
    source = getattr(mesh if hierarchy is None else hierarchy[0], "netgen_mesh", None)
    return [] if source is None else mesh.comm.bcast(list(source.GetRegionNames(codim=codimension)))


def mesh_cache(mesh: Mesh) -> dict[Any, Any]:
    """Return a dictionary that lives as long as the mesh."""
    return mesh.__dict__.setdefault("_firedrake_lps_cache", {})


def mesh_of(space: Space) -> Mesh:
    """Return the one mesh under a plain or mixed space."""
    return space.mesh().unique()


def coordinates_version(mesh: Mesh) -> int:
    """Return a number that changes whenever the mesh has moved. All that keeps geometry asks for it. Collective.

    PyOP2's own counter misses a write through an array that was taken earlier, and counts a tape's idle writes.
    """
    dat, cache = mesh.coordinates.dat, mesh_cache(mesh)
    seen, version = cache.get("coordinates", (None, 0))
    present = dat._data[: dat.dataset.size].data
    if on_any_rank(mesh.comm, seen != present):  # a bytearray compares at the speed of memory
        cache["coordinates"] = bytearray(present), (version := version + 1)
        dat.increment_dat_version()  # so that Firedrake's search tree and the halo follow
        dat.halo_valid = False
    return version


def local_coordinates(mesh: Mesh) -> np.ndarray:
    """Return ``[node, axis]`` with the halo as it is. Not collective."""
    return mesh.coordinates.dat._data.reshape(-1, mesh.geometric_dimension)


def local_coordinates_version(mesh: Mesh) -> int:
    """Return a number that changes with `local_coordinates`. It is cheap enough to ask before every loop."""
    cache, present = mesh_cache(mesh), mesh.coordinates.dat._data.data
    seen, version = cache.get("local coordinates", (None, 0))
    if seen != present:
        cache["local coordinates"] = bytearray(present), (version := version + 1)
    return version


def quiet_point_location() -> AbstractContextManager[Any]:
    """Hide a harmless warning: Firedrake's point locators for different cells share a cache key, and are rebuilt."""
    return warnings.catch_warnings(action="ignore", category=CollisionWarning)
