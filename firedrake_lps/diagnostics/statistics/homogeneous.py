"""Means over homogeneous directions: over the planes or lines of nodes that a mesh has, and else over bins."""

import numpy as np
from mpi4py import MPI
from scipy import sparse

from firedrake_lps import backend
from firedrake_lps.diagnostics.nodal_values import NodalValues
from firedrake_lps.meshes.patches import bounding_box
from firedrake_lps.parallel import Comm, on_any_rank

_SAME_PLACE = 1e-9  # of the domain's extent


class HomogeneousMean:
    """Averages over some axes. The places along the others are the same on all ranks, and for any partition.

    Parameters
    ----------
    bins
        How many there are along each other axis. By default there are none if the mesh is layered.

    Attributes
    ----------
    kept
        The other axes.
    points
        ``[place, kept axis]``: the centre of what each mean is taken over.
    volumes
        The volume that each stands for.
    """

    def __init__(self, values: NodalValues, over: list[int], bins: int | None) -> None:
        self._values, self._comm = values, values.mesh.comm
        self.mesh = values.mesh
        self.kept = [axis for axis in range(values.mesh.geometric_dimension) if axis not in over]
        lower, upper = (corner[self.kept] for corner in bounding_box(values.mesh))
        places = (values.points()[..., self.kept] - lower) / np.where(upper > lower, upper - lower, 1)
        by_axis = places.reshape(places.shape[0] * places.shape[1], len(self.kept)).T
        if bins is None and self._is_layered(places):
            memberships = [[(_level_numbers(along, self._comm), np.ones(len(along)))] for along in by_axis]
        else:
            count = bins or max(round(values.space.dim() ** (1 / values.mesh.topological_dimension) / 2), 2)
            memberships = [_nearest_bins(along, count) for along in by_axis]
        keys, shares = np.zeros((1, by_axis.shape[1]), np.int64), np.ones((1, by_axis.shape[1]))
        for options in memberships:
            keys = np.concatenate([(keys << 31) + level for level, _ in options])
            shares = np.concatenate([shares * share for _, share in options])
        is_member = shares > _SAME_PLACE
        distinct = np.unique(np.concatenate(self._comm.allgather(np.unique(keys[is_member]))))
        entries = np.searchsorted(distinct, keys[is_member]), np.nonzero(is_member)[1]
        self._shares = sparse.csr_array((shares[is_member], entries), (len(distinct), by_axis.shape[1]))
        self._weigh()

    def _is_layered(self, places: np.ndarray) -> bool:
        """Return whether, seen along the homogeneous directions, each cell's nodes cover one another in rows."""
        nodes = places.shape[1]
        mixed = np.sort(places @ np.sqrt([2.0, 3.0])[: len(self.kept)], axis=1)
        distinct = 1 + (np.diff(mixed, axis=1) > _SAME_PLACE).sum(axis=1)
        most = min((self._values.degree + 1) ** len(self.kept), nodes - 1)
        return not on_any_rank(self._comm, (distinct > most).any())

    def _weigh(self) -> None:
        volumes = self._values.volumes().ravel()
        self.volumes = self._comm.allreduce(self._shares @ volumes)
        self._weights = sparse.csr_array(self._shares.multiply(volumes).multiply(1 / self.volumes[:, None]))
        self._version = backend.coordinates_version(self._values.mesh)
        self.points = self._mean(self._values.points())[:, self.kept]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        means = np.ascontiguousarray(self._weights @ values.reshape(-1, values.shape[2]))
        self._comm.Allreduce(MPI.IN_PLACE, means)
        return means

    def __call__(self) -> np.ndarray:
        """Return the present means, as ``[place, component]``. Collective."""
        if backend.coordinates_version(self._values.mesh) != self._version:
            self._weigh()
        return self._mean(self._values())


def _level_numbers(places: np.ndarray, comm: Comm) -> np.ndarray:
    """Number the distinct values, in ascending order over all ranks."""
    own = np.sort(places, axis=None)
    own = own[np.diff(own, prepend=-1) > _SAME_PLACE]
    levels = np.sort(np.concatenate(comm.allgather(own)))
    levels = levels[np.diff(levels, prepend=-1) > _SAME_PLACE]
    return np.searchsorted(levels, places + _SAME_PLACE) - 1


def _nearest_bins(places: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the bins on either side of each place from 0 to 1, and its shares in them. Sharp bins would be noisy."""
    positions = (count - 1) * np.clip(places, 0, 1)
    below = np.minimum(positions.astype(int), count - 2)
    return [(below, below + 1 - positions), (below + 1, positions - below)]
