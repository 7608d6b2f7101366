"""The way of curved cells into Firedrake's coordinates."""

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.files.curves import Curvature
from firedrake_lps.meshes.patches import cell_points
from firedrake_lps.neighbours import search_tree

_SAME_POINT = 1e-5  # of a cell's size


def curved(mesh: Mesh, curvature: Curvature) -> Mesh:
    """Return the mesh with coordinates of the curvature's degree."""
    if curvature.degree == 1:
        return mesh
    element = mesh.coordinates.ufl_element().reconstruct(degree=curvature.degree)
    spaced = fd.Function(fd.FunctionSpace(mesh, element.reconstruct(variant="equispaced")))
    space, size = spaced.function_space(), mesh.geometric_dimension
    points = cell_points(mesh, np.asarray(reference.node_points(backend.scalar_element(space))))
    if len(curvature.positions) and len(points):
        distances, nearest = search_tree(curvature.positions[:, :size]).query(points)
        moves = distances < _SAME_POINT * np.ptp(points, axis=1).max(axis=1, keepdims=True)
        points[moves] += curvature.shifts[nearest[moves], :size]
    values = np.zeros((backend.local_node_count(space), size))
    values[space.cell_node_list[: len(points)]] = points
    spaced.dat.data_wo[:] = values[: backend.owned_node_count(space)]
    return fd.Mesh(fd.Function(fd.FunctionSpace(mesh, element)).interpolate(spaced))
