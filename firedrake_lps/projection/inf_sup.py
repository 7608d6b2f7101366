"""The local inf-sup constant of an element and a projection space."""

import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference
from firedrake_lps.projection.fluctuation import Fluctuation

_ZERO = 1e-7
_SIMPLICES_TO_TRY = 8  # since they are refined in several ways
_NODES_AT_ONCE = 10_000  # to bound the memory


def local_inf_sup(space: Space, kappa: Fluctuation) -> float:
    """Return beta in Lube, Rapin and Loewe (2.11), the smallest over all patches.

    beta is the cosine of the largest angle between the projection space and the functions of
    `space` that vanish outside the patch. LPS is stable only if it is positive.
    """
    return _smallest_inf_sup(space, kappa, kappa.patches.count)


def is_stable(space: Space, kappa: Fluctuation) -> bool:
    """Return whether the constant is positive. That depends on the patch's kind, not on its shape. Collective."""
    count = _SIMPLICES_TO_TRY if reference.is_simplex(kappa.patches.cell) else 1
    key = ("is stable", backend.scalar_element(space), kappa.exponents)
    return kappa.patches.cached(key, lambda: _smallest_inf_sup(space, kappa, count) > 0)


def _smallest_inf_sup(space: Space, kappa: Fluctuation, count: int) -> float:
    """Return the smallest constant over each rank's first `count` patches."""
    patches, count = kappa.patches, min(count, kappa.patches.count)
    position = patches.numbering(space)[1]
    coordinates = patches.mesh.coordinates.dat.data_ro_with_halos
    at_once = max(_NODES_AT_ONCE // (position.shape[1] * position.shape[2]), 1)
    chunks = (slice(start, min(start + at_once, count)) for start in range(0, count, at_once))
    smallest = min((_constants(space, kappa, position[c], coordinates, c).min() for c in chunks), default=1.0)
    smallest = patches.comm.allreduce(float(smallest), MPI.MIN)
    return smallest if smallest > _ZERO else 0.0


def _constants(
    space: Space, kappa: Fluctuation, node_of: np.ndarray, coordinates: np.ndarray, chunk: slice
) -> np.ndarray:
    patches, element = kappa.patches, backend.scalar_element(space)
    rule = reference.quadrature(element.complex, 2 * max(element.degree, kappa.degree) + 2)
    kinds, kind_of = patches.child_maps
    maps = kinds[kind_of[chunk]]  # [patch, child, 1 + axis, axis]
    root_measure = np.sqrt(_measure(kappa, rule, coordinates, chunk)).reshape(len(maps), -1, 1)

    def in_patch(points: np.ndarray) -> np.ndarray:
        return maps[:, :, :1] + points @ maps[:, :, 1:]

    exponents = np.array(kappa.exponents)
    powers = (2 * in_patch(rule.points) - 1)[..., None] ** np.arange(exponents.max() + 1)
    monomials = powers[..., np.arange(patches.dimension), exponents].prod(axis=-1)
    polynomials = np.linalg.qr(root_measure * monomials.reshape(len(maps), -1, monomials.shape[-1]))[0]

    # A basis function vanishes outside the patch if its vertex, edge or face lies strictly inside.
    inside = reference.contains(patches.cell, in_patch(reference.dof_entity_centres(element)), margin=1e-6)
    is_interior = np.zeros((len(maps), node_of.max() + 1), dtype=bool)
    is_interior[np.nonzero(inside)[0], node_of[inside]] = True
    count = is_interior.sum(axis=1).min()
    if count < len(kappa.exponents):
        return np.zeros(len(maps))
    interior = np.argsort(~is_interior, axis=1)[:, :count]
    values = reference.tabulate(element, rule.points) @ (node_of[..., None] == interior[:, None, None, :])
    bubbles = np.linalg.qr(root_measure * values.reshape(len(maps), -1, count))[0]
    return np.linalg.svd(bubbles.transpose(0, 2, 1) @ polynomials, compute_uv=False)[:, -1]


def _measure(kappa: Fluctuation, rule: reference.Rule, coordinates: np.ndarray, chunk: slice) -> np.ndarray:
    """Return the quadrature weights in space, as ``[patch, child, point]``."""
    space = kappa.mesh.coordinates.function_space()
    nodes = coordinates.reshape(-1, space.block_size)[space.cell_node_list[kappa.patches.cells[chunk]]]
    directions = map(tuple, np.eye(kappa.patches.dimension, dtype=int).tolist())
    tables = [reference.jet_table(backend.scalar_element(space), rule, (0, direction)) for direction in directions]
    jacobian = np.stack([table @ nodes for table in tables], axis=-1)
    return rule.weights * np.sqrt(np.linalg.det(jacobian.swapaxes(-1, -2) @ jacobian))
