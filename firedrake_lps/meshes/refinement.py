"""Refinement that keeps graded coordinates and curved boundaries."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.meshes import transfer
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.folds import Squeeze, worst_squeeze
from firedrake_lps.meshes.layers import carried_along
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.tags import adopt_netgen_names, boundary_numbers
from firedrake_lps.parallel import on_all_ranks

PointMap = Callable[[np.ndarray], np.ndarray]
# Of a cell's Jacobian before the curving. The first leaves room for what lies between the samples.
_FOLDED, _WELL_SHAPED = 0.02, 0.45
_STIFFENINGS = (1.0, 0.0, 2.0)


def refine(
    mesh: Mesh, levels: int = 1, *, curves: Mapping[Any, PointMap] | None = None, degree: int | None = None
) -> Mesh:
    """Return the finest mesh of a hierarchy, which has patches and multigrid levels.

    Unlike ``MeshHierarchy``, this subdivides the mesh as it is: coordinates that were moved in
    place, or are of higher degree, carry over to every level.

    Parameters
    ----------
    mesh
        The coarsest level. It is not changed.
    levels
        One gives patches; multigrid needs two or more.
    curves
        For each curved boundary's tag or name, a function that moves an array of nearby points onto it.
        If that would fold cells, the layers behind the wall are curved too.
    degree
        Of the coordinates. By default it is the mesh's own, but at least 2 with `curves`.
    """
    levels = require_integer("levels", levels, minimum=1)
    curves = checked_curves(mesh, curves)
    degree = require_integer("degree", degree or default_degree(mesh, curves), minimum=1)
    hierarchy = fd.MeshHierarchy(mesh, levels)
    coarsest = _at_degree(mesh.coordinates, degree)
    try:
        coordinates = _all_levels(hierarchy, coarsest, lambda straight: _with_curved_wall(straight, curves))
    except _FoldError:
        coordinates = _all_levels(hierarchy, coarsest, lambda straight: _with_curved_layers(straight, curves))
    meshes = [fd.Mesh(function) for function in coordinates]
    return backend.hierarchy_like(hierarchy, meshes, nested=not curves)[-1]


def checked_curves(mesh: Mesh, curves: Mapping[Any, PointMap] | None) -> dict[Any, PointMap]:
    """Return a user's curves by their tags' numbers, if the mesh can be refined with them. Collective."""
    Patches.of(mesh, "cell")  # refuses what is no mesh, or is extruded
    adopt_netgen_names(mesh)
    if curves and backend.scalar_element(mesh.coordinates.function_space()).is_dg():
        raise InputError("curves are not supported on a periodic mesh; give it curved coordinates before refining")
    return {boundary_numbers(mesh, tags): curve for tags, curve in (curves or {}).items()}


def default_degree(mesh: Mesh, curves: Mapping[Any, PointMap]) -> int:
    """Return that of the refined coordinates."""
    return max(mesh.coordinates.ufl_element().degree(), 2 if curves else 1)


def curved_coordinates(coordinates: fd.Function, curves: Mapping[Any, PointMap], degree: int) -> fd.Function:
    """Return coordinates of a degree on the same cells, with the walls on their `checked_curves`. Collective."""
    straight = _at_degree(coordinates, degree)
    try:
        return _with_curved_wall(straight, curves)
    except _FoldError:
        return _with_curved_layers(straight, curves)


def _at_degree(coordinates: fd.Function, degree: int) -> fd.Function:
    element = coordinates.ufl_element()
    element = element if degree == element.degree() else element.reconstruct(degree=degree)
    mesh = backend.mesh_of(coordinates.function_space())
    return transfer.resample(coordinates, fd.Function(fd.FunctionSpace(mesh, element)))


def _all_levels(
    hierarchy: fd.HierarchyBase, coarsest: fd.Function, curved: Callable[[fd.Function], fd.Function]
) -> list[fd.Function]:
    """Return each level's coordinates: those of the level below, subdivided and `curved`."""
    coordinates = [curved(coarsest)]
    for level in hierarchy.meshes[1:]:
        coarse, fine = coordinates[-1], fd.Function(fd.FunctionSpace(level, coarsest.ufl_element()))
        matrix = transfer.prolongation(Patches.of(level, "parent"), fine.function_space(), coarse.function_space())
        transfer.apply(matrix, coarse, fine)
        coordinates.append(curved(fine))
    return coordinates


class _FoldError(InputError):
    def __init__(self, squeeze: Squeeze) -> None:
        super().__init__(
            f"the curves turn the cell near ({', '.join(f'{x:.4g}' for x in squeeze.place)}) inside out, even with "
            "the cells behind it. See that each function moves points onto its own boundary, and give any tagged line "
            "or border of a region close behind the wall a curve too. Or use more coarse cells along the wall."
        )


def _with_curved_wall(straight: fd.Function, curves: Mapping[Any, PointMap]) -> fd.Function:
    """Move the wall's nodes alone. Stored runs need this mesh wherever it is valid."""
    if not curves:
        return straight
    snapped, _ = _snapped(straight, curves)
    if (squeeze := worst_squeeze(straight, snapped)).ratio < _FOLDED:
        raise _FoldError(squeeze)
    return snapped


def _with_curved_layers(straight: fd.Function, curves: Mapping[Any, PointMap]) -> fd.Function:
    snapped, is_on_wall = _snapped(straight, curves)
    best, least = snapped, worst_squeeze(straight, snapped)
    for stiffening in _STIFFENINGS:
        if least.ratio > _WELL_SHAPED:
            break
        with stop_annotating():
            moved = carried_along(straight, snapped, is_on_wall, stiffening)
        if (squeeze := worst_squeeze(straight, moved)).ratio > least.ratio + _FOLDED:
            best, least = moved, squeeze
    if least.ratio < _FOLDED:
        raise _FoldError(least)
    return best


def _snapped(straight: fd.Function, curves: Mapping[Any, PointMap]) -> tuple[fd.Function, np.ndarray]:
    """Return the coordinates with the walls' nodes on their curves, and whether each owned node is one of those."""
    space, snapped = straight.function_space(), straight.copy(deepcopy=True)
    points, is_on_wall = snapped.dat.data, np.zeros(backend.owned_node_count(space), bool)
    for tags, onto_curve in curves.items():
        is_on_curve = Facets.of(backend.mesh_of(space), tags).nodes(space)
        points[is_on_curve] = on_all_ranks(space.comm, partial(_onto, onto_curve, points[is_on_curve], tags))
        is_on_wall |= is_on_curve
    return snapped, is_on_wall


def _onto(curve: PointMap, points: np.ndarray, tags: Any) -> np.ndarray:
    moved = np.asarray(curve(points), dtype=float) if len(points) else points
    if moved.shape != points.shape or not np.isfinite(moved).all():
        raise InputError(f"the curve of boundary {tags} must return a finite point for each row of its argument")
    return moved
