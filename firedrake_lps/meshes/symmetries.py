"""The ways to turn a reference cell onto itself, by which kernels see all their cells stand alike.

A symmetry lists, for each vertex of the turned cell, the vertex that it was before.
"""

import itertools
from functools import cache
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference


@cache
def symmetries(cell: Any) -> np.ndarray:
    """Return all of them as ``[symmetry, vertex]``, in ascending order."""
    vertices = np.array(cell.get_vertices(), dtype=int)
    if reference.is_simplex(cell):
        return np.array(list(itertools.permutations(range(len(vertices)))))
    dimension = vertices.shape[1]
    images = [vertices[:, axes] ^ flips for axes in itertools.permutations(range(dimension)) for flips in vertices]
    return np.unique(np.array(images) @ 2 ** np.arange(dimension)[::-1], axis=0)


def numbers_of(cell: Any, listings: np.ndarray) -> np.ndarray:
    """Return the place among `symmetries` of each of ``[..., vertex]``."""
    count = listings.shape[-1]
    digits = count ** np.arange(count)[::-1]
    return np.searchsorted(symmetries(cell) @ digits, listings @ digits)


def facets_first(cell: Any) -> np.ndarray:
    """Return, for each facet, the symmetry that makes it the first and keeps its quadrature points."""
    count, facets = len(cell.get_vertices()), cell.get_topology()[cell.get_spatial_dimension() - 1]
    in_order = [[*facets[i], *(vertex for vertex in range(count) if vertex not in facets[i])] for i in sorted(facets)]
    return numbers_of(cell, np.array(in_order)[:, np.argsort(in_order[0])])


def can_turn(space: Space) -> bool:
    """Return whether turning a cell only renumbers a plain space's basis functions."""
    return backend.scalar_ufl_element(space).mapping() == "identity" and bool(
        basis_permutations(backend.scalar_element(space)).size
    )


@cache
def basis_permutations(element: Any) -> np.ndarray:
    """Return ``[symmetry, basis function]``: the number that each had before; or nothing if they do not permute."""
    cell, size = element.cell, element.space_dimension()
    vertices, turns = np.array(cell.get_vertices()), symmetries(cell)
    if size == 1:
        return np.zeros((len(turns), 1), int)
    if element.value_shape:
        return np.zeros((0, size), int)
    # Arbitrary points, enough of them to tell the pieces of a split element's functions apart.
    samples = np.random.default_rng(0).dirichlet(np.ones(len(vertices)), 40 if element.complex.is_macrocell() else 4)
    before = reference.vertex_weights(cell, samples @ vertices) @ vertices[turns]
    tables = reference.tabulate(element, before.reshape(-1, vertices.shape[1])).reshape(len(turns), -1, size)
    keys = np.sqrt(np.arange(2, 2 + len(samples))) @ tables
    permutations = keys.argsort(axis=1)[:, keys[0].argsort().argsort()]
    is_same = np.allclose(np.take_along_axis(tables, permutations[:, None], axis=2), tables[0], rtol=0, atol=1e-11)
    return permutations if is_same else np.zeros((0, size), int)
