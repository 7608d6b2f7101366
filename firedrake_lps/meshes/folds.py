"""How far moving some nodes has squeezed the cells, and whether it has turned one inside out."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.meshes import reference

_SAMPLES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Squeeze:
    """The least ratio of a cell's Jacobian after a move to that before, and the middle of that cell."""

    ratio: float
    place: tuple[float, ...]


def worst_squeeze(before: fd.Function, after: fd.Function) -> Squeeze:
    """Compare two sets of coordinates in one space. Collective."""
    space = before.function_space()
    element, nodes = backend.scalar_element(space), space.cell_node_list[: backend.owned_cell_count(space.mesh())]
    old, new = (f.dat.data_ro_with_halos.reshape(-1, space.block_size) for f in (before, after))
    nodes = nodes[(old != new).any(axis=1)[nodes].any(axis=1)]
    points = reference.lattice(element.cell, 4 * space.ufl_element().degree()).points
    slopes = reference.gradient_table(element, points)
    worst = Squeeze(1.0, ())
    for chunk in np.array_split(nodes, len(nodes) * len(points) // _SAMPLES_AT_ONCE + 1):
        jacobians = [np.einsum("pnr,cnx->cpxr", slopes, values[chunk], optimize=True) for values in (old, new)]
        # Against the cell's mean tangents, a Jacobian has a sign also on a surface in space.
        frame = np.linalg.pinv(jacobians[0].mean(axis=1, keepdims=True))
        was, now = (np.linalg.det(frame @ jacobian) for jacobian in jacobians)
        ratios = np.divide(now, was, out=np.ones_like(now), where=was > 1e-6).min(axis=1)
        if len(ratios) and ratios.min() < worst.ratio:
            worst = Squeeze(float(ratios.min()), tuple(old[chunk[ratios.argmin()]].mean(axis=0).tolist()))
    return min(space.comm.allgather(worst), key=lambda squeeze: squeeze.ratio)
