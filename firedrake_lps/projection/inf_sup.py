"""The local inf-sup constant of an element and a projection space."""

import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference
from firedrake_lps.projection.fluctuation import Fluctuation

_ZERO = 1e-7
_CHUNK = 256  # patches at a time, to bound the memory


def local_inf_sup(space: Space, kappa: Fluctuation) -> float:
    """Return beta in Lube, Rapin and Loewe (2.11), the smallest over all patches.

    beta is the cosine of the largest angle between the projection space and the functions of
    `space` that vanish outside the patch. LPS is stable only if it is positive.
    """
    return smallest_inf_sup(space, kappa, kappa.patches.count)


def smallest_inf_sup(space: Space, kappa: Fluctuation, count: int) -> float:
    """Return the smallest constant over each rank's first `count` patches."""
    patches, count = kappa.patches, min(count, kappa.patches.count)
    position = patches.numbering(space)[1]
    coordinates = patches.mesh.coordinates.dat.data_ro_with_halos
    chunks = (slice(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK))
    smallest = min((_constants(space, kappa, position[c], coordinates, c).min() for c in chunks), default=1.0)
    smallest = patches.comm.allreduce(float(smallest), MPI.MIN)
    return smallest if smallest > _ZERO else 0.0


def _constants(
    space: Space, kappa: Fluctuation, position: np.ndarray, coordinates: np.ndarray, chunk: slice
) -> np.ndarray:
    patches, element = kappa.patches, backend.scalar_element(space)
    rule = reference.quadrature(element.complex, 2 * max(element.degree, kappa.degree) + 2)
    maps = patches.child_maps[chunk].transpose(0, 3, 1, 2).astype(float)  # [patch, child, 1 + axis, axis]
    root_measure = np.sqrt(_measure(kappa, rule, coordinates, chunk)).reshape(len(maps), -1, 1)

    def in_patch(points: np.ndarray) -> np.ndarray:
        return maps[:, :, :1] + points @ maps[:, :, 1:]

    monomials = np.prod((2 * in_patch(rule.points) - 1)[..., None, :] ** np.array(kappa.exponents), axis=-1)
    polynomials = np.linalg.qr(root_measure * monomials.reshape(len(maps), -1, monomials.shape[-1]))[0]

    # A basis function vanishes outside the patch if its vertex, edge or face lies strictly inside.
    inside = reference.contains(patches.cell, in_patch(reference.dof_entity_centres(element)), margin=1e-6)
    node_of = position.reshape(len(maps), -1, patches.children).transpose(0, 2, 1)
    is_interior = np.zeros((len(maps), position.max() + 1), dtype=bool)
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
