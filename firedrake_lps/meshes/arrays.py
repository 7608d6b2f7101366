"""A small mesh written out by hand."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from firedrake_lps.backend import Mesh
from firedrake_lps.parallel import Comm


def mesh_from_arrays(
    points: ArrayLike, cells: ArrayLike, tag: Callable[[np.ndarray], int], *, comm: Comm | None = None
) -> Mesh:
    """Return a coarse mesh with tagged boundaries.

    Parameters
    ----------
    points
        ``[vertex, axis]``. Those that no cell uses are dropped.
    cells
        ``[cell, corner]``, in the vertex order of PETSc's DMPlex: in 2D, counter-clockwise.
    tag
        Returns a boundary facet's tag, given its midpoint.
    """
    comm = fd.COMM_WORLD if comm is None else comm
    used, numbers = np.unique(cells, return_inverse=True)
    coordinates = np.asarray(points, dtype=float)[used]
    plex = fd.mesh.plex_from_cell_list(coordinates.shape[1], numbers.reshape(np.shape(cells)), coordinates, comm)
    plex.createLabel("Face Sets")
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            plex.setLabelValue("Face Sets", facet, tag(plex.computeCellGeometryFVM(facet)[1]))
    return fd.Mesh(plex, comm=comm)
