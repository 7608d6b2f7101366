"""Refinement that keeps graded coordinates and curved boundaries."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.meshes import transfer
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.tags import adopt_netgen_names, boundary_numbers

PointMap = Callable[[np.ndarray], np.ndarray]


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
    degree
        Of the coordinates. By default it is the mesh's own, but at least 2 with `curves`.
    """
    levels, curves = require_integer("levels", levels, minimum=1), curves or {}
    Patches.of(mesh, "cell")  # refuses what is no mesh, or is extruded
    adopt_netgen_names(mesh)
    curves = {boundary_numbers(mesh, tags): curve for tags, curve in curves.items()}
    element = mesh.coordinates.ufl_element()
    degree = require_integer("degree", degree or max(element.degree(), 2 if curves else 1), minimum=1)
    element = element if degree == element.degree() else element.reconstruct(degree=degree)
    hierarchy = fd.MeshHierarchy(mesh, levels)
    coordinates = [_snapped(fd.Function(fd.FunctionSpace(mesh, element)).interpolate(mesh.coordinates), curves)]
    for level in hierarchy.meshes[1:]:
        coarse, fine = coordinates[-1], fd.Function(fd.FunctionSpace(level, element))
        transfer.apply(
            transfer.prolongation(Patches.of(level, "parent"), fine.function_space(), coarse.function_space()),
            coarse,
            fine,
        )
        coordinates.append(_snapped(fine, curves))
    meshes = [fd.Mesh(function) for function in coordinates]
    return backend.hierarchy_like(hierarchy, meshes, nested=not curves)[-1]


def _snapped(coordinates: fd.Function, curves: Mapping[Any, PointMap]) -> fd.Function:
    space = coordinates.function_space()
    if curves and backend.scalar_element(space).is_dg():
        raise InputError("curves are not supported on a periodic mesh; give it curved coordinates before refining")
    for tag, onto_curve in curves.items():
        nodes = fd.DirichletBC(space, 0, tag).nodes
        nodes = nodes[nodes < space.node_set.size]
        coordinates.dat.data[nodes] = onto_curve(coordinates.dat.data_ro[nodes])
    return coordinates
