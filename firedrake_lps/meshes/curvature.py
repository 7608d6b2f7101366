"""Curved cells: their check in Gmsh, and their way into Firedrake's coordinates."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import cell_points
from firedrake_lps.parallel import logger

_STRAIGHT = 1e-11  # of a cell's size
_SAME_POINT = 1e-5  # likewise


@dataclass(frozen=True)
class Curvature:
    """The nodes that curving moves, which are few: where they lie in the straight cells, and how far they go."""

    degree: int
    positions: np.ndarray
    shifts: np.ndarray


def measure_curvature(gmsh: Any, kind: int, path: Path) -> Curvature:
    """Return the curvature of the present model's cells, which are of one `kind`. Refuse inverted ones."""
    mesh = gmsh.model.mesh
    name, dimension, degree, count, _, corners = mesh.getElementProperties(kind)
    numbers, nodes = mesh.getElementsByType(kind)
    tags, points = mesh.getNodes()[:2]
    order, is_simplex = np.argsort(tags), corners == dimension + 1
    points = points.reshape(-1, 3)[order[np.searchsorted(tags, nodes, sorter=order)]].reshape(-1, count, 3)

    def table(element: int, samples: int, what: str) -> np.ndarray:
        local = _lattice(dimension, samples, is_simplex)
        return mesh.getBasisFunctions(element, local.ravel(), what)[1].reshape(
            len(local), -1, 3 if "Grad" in what else 1
        )

    if degree > 1 or not is_simplex:
        slopes = table(kind, 2 * degree - (degree == 1), "GradLagrange")[..., :dimension]
        _check_orientation(points, slopes, numbers, degree, path)
    if degree == 1:
        return Curvature(1, np.zeros((0, 3)), np.zeros((0, 3)))
    linear = mesh.getElementType(name.split()[0].replace("Quadrilateral", "Quadrangle"), 1)
    straight = table(linear, degree, "Lagrange")[..., 0] @ (points - points[:, :1])[:, :corners]
    shifts = table(kind, degree, "Lagrange")[..., 0] @ (points - points[:, :1]) - straight
    moves = np.abs(shifts).max(axis=2) > _STRAIGHT * np.ptp(points, axis=1).max(axis=1, keepdims=True)
    return Curvature(degree, (straight + points[:, :1])[moves], shifts[moves])


def _lattice(dimension: int, intervals: int, is_simplex: bool) -> np.ndarray:
    """Return equally spaced points of Gmsh's reference cell."""
    steps = np.array(list(itertools.product(range(intervals + 1), repeat=dimension)))
    points = steps[steps.sum(axis=1) <= intervals] / intervals if is_simplex else 2 * steps / intervals - 1
    return np.pad(points, [(0, 0), (0, 3 - dimension)])


def _check_orientation(points: np.ndarray, slopes: np.ndarray, numbers: np.ndarray, degree: int, path: Path) -> None:
    """Find the cells whose Jacobian changes its sign. Which sign it has does not matter to Firedrake."""
    is_inverted, first = np.zeros(len(points), bool), None
    for slope in slopes:
        tangents = slope.T @ points
        volume = np.cross(*tangents.swapaxes(0, 1)) if slope.shape[1] == 2 else np.linalg.det(tangents)[:, None]
        first = volume if first is None else first
        is_inverted |= (volume * first).sum(axis=1) < 0
    if not is_inverted.any():
        return
    centre = ", ".join(f"{x:.4g}" for x in points[is_inverted.argmax()].mean(axis=0))
    example = f"element {numbers[is_inverted.argmax()]} near ({centre})"
    message = f"{path} has {is_inverted.sum()} inverted cell(s), such as {example}."
    if degree > 1:
        raise InputError(f"{message} Refine the mesh there, or let Gmsh untangle it with Mesh.HighOrderOptimize = 2.")
    logger.warning(f"{message} They are not convex, so results near them are poor.")


def curved(mesh: Mesh, curvature: Curvature) -> Mesh:
    """Return the mesh with coordinates of the curvature's degree."""
    if curvature.degree == 1:
        return mesh
    element = mesh.coordinates.ufl_element().reconstruct(degree=curvature.degree)
    spaced = fd.Function(fd.FunctionSpace(mesh, element.reconstruct(variant="equispaced")))
    space, size = spaced.function_space(), mesh.geometric_dimension
    points = cell_points(mesh, np.asarray(reference.node_points(backend.scalar_element(space))))
    if len(curvature.positions) and len(points):
        distances, nearest = KDTree(curvature.positions[:, :size]).query(points)
        moves = distances < _SAME_POINT * np.ptp(points, axis=1).max(axis=1, keepdims=True)
        points[moves] += curvature.shifts[nearest[moves], :size]
    values = np.zeros((space.node_set.total_size, size))
    values[space.cell_node_list[: len(points)]] = points
    spaced.dat.data_wo[:] = values[: space.node_set.size]
    return fd.Mesh(fd.Function(fd.FunctionSpace(mesh, element)).interpolate(spaced))
