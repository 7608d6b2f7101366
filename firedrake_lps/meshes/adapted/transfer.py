"""Interpolation between two adapted meshes of one domain, whichever ranks hold their cells."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.adapted.forest import Places
from firedrake_lps.meshes.adapted.meshing import AdaptedMesh


class Interpolation:
    """From nodal Functions on one mesh to the same elements on another. All methods are collective.

    It follows the trees and not the coordinates, so a node on a curved wall or on a periodic seam is no special case.
    """

    def __init__(self, source: AdaptedMesh, target: AdaptedMesh) -> None:
        self._source = source
        self._target = target
        self._plans: dict[Any, _Plan] = {}

    def __call__(self, given: fd.Function, result: fd.Function) -> None:
        """Set a Function on a plain space."""
        space = given.function_space()
        element = backend.scalar_ufl_element(space)
        if element not in self._plans:
            self._plans[element] = _Plan(self._source, space, self._target, result.function_space())
        values = self._plans[element](given.dat.data_ro_with_halos.reshape(-1, space.block_size))
        backend.owned_values(result, write=True)[0][:] = values.ravel()


class _Plan:
    """Each rank asks for the values at its new nodes, from the ranks that have the old cells there."""

    def __init__(self, source: AdaptedMesh, given: Space, target: AdaptedMesh, wanted: Space) -> None:
        self._comm = comm = source.domain.comm
        found = source.forest.locate(target.places_of_nodes(wanted))
        ranks, patches = (by_leaf[found.cells] for by_leaf in source.owners)
        self._order = np.argsort(ranks, kind="stable")
        by_rank = np.split(self._order, np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])
        questions = comm.alltoall([(patches[nodes], found.weights[nodes]) for nodes in by_rank])
        self._ends = np.cumsum([len(own) for own, _ in questions])
        cells, positions = source.cells_at(Places(*map(np.concatenate, zip(*questions, strict=True))))
        basis = reference.tabulate(backend.scalar_element(given), positions)
        starts = np.arange(len(cells) + 1) * basis.shape[1]
        shape = (len(cells), backend.local_node_count(given))
        self._evaluation = sparse.csr_array((basis.ravel(), given.cell_node_list[cells].ravel(), starts), shape)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        answers = np.concatenate(self._comm.alltoall(np.split(self._evaluation @ values, self._ends[:-1])))
        result = np.empty_like(answers)
        result[self._order] = answers
        return result
