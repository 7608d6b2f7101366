"""Firedrake's hierarchies, topology and coordinates."""

import hashlib
import warnings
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
    plex = mesh.topology_dm
    own = plex.getLabelIdIS("Face Sets").indices.tolist() if plex.hasLabel("Face Sets") else []
    return sorted({tag for tags in mesh.comm.allgather(own) for tag in tags})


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
    """Return a counter that grows whenever this rank's coordinates change. A tape writes the same ones at each step."""
    dat, cache = mesh.coordinates.dat, mesh_cache(mesh)
    written, digest, version = cache.get("coordinates", (None, None, 0))
    if written != dat.dat_version:
        new = hashlib.sha1(dat.data_ro.tobytes(), usedforsecurity=False).digest()
        cache["coordinates"] = dat.dat_version, new, (version := version + (new != digest))
    return version


def quiet_point_location() -> AbstractContextManager[Any]:
    """Hide a harmless warning: Firedrake's point locators for different cells share a cache key, and are rebuilt."""
    return warnings.catch_warnings(action="ignore", category=CollisionWarning)
