"""Directions by their names."""

import numpy as np
from mpi4py import MPI

from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.patches import cell_vertices

NAMES = "xyz"


def axes_of(mesh: Mesh, keyword: str, given: str) -> list[int]:
    """Return the numbers of the axes in a word such as ``"xz"``."""
    known = NAMES[: mesh.geometric_dimension]
    if not isinstance(given, str) or not set(given) <= set(known) or len(set(given)) < len(given):
        raise InputError(f"{keyword} names axes by different letters of {known!r}, such as {known[0]!r}; not {given!r}")
    return sorted(map(known.index, given))


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return its lowest and its highest corner. Collective."""
    vertices = cell_vertices(mesh)
    bounds = np.array([-vertices.min(axis=(0, 1), initial=np.inf), vertices.max(axis=(0, 1), initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return -bounds[0], bounds[1]
