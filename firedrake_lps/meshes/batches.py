"""Patches side by side in the SIMD lanes of a kernel."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import symmetries
from firedrake_lps.meshes.patches import Patches, number_by_first_use

T = TypeVar("T")


class Batches:
    """As many patches at a time as the processor has lanes.

    Attributes
    ----------
    is_turned
        Whether each cell's basis functions are renumbered, so that it stands as the patches' `turns` ask.
    items
        ``[batch, lane]``: the patches. The last one is repeated to fill the lanes.
    presence
        ``[batch, lane]``: one, but zero for those repetitions.
    """

    def __init__(self, patches: Patches, lanes: int, is_turned: bool) -> None:
        self.patches, self.lanes, self.is_turned = patches, lanes, is_turned
        places = np.arange(-(-patches.count // lanes) * lanes).reshape(-1, lanes)
        self.items = np.minimum(places, patches.count - 1)
        self.presence = backend.aligned_zeros(places.shape)
        self.presence[:] = places < patches.count
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, patches: Patches, *, turned: bool = False) -> "Batches":
        """Return those that all kernels share. Collective."""
        lanes = backend.Toolchain.of(patches.comm).lanes
        return patches.cached(("batches", lanes, turned), lambda: cls(patches, lanes, turned))

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, computed once for these batches."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def by_lane(self, values: np.ndarray, dtype: Any = float) -> np.ndarray:
        """Turn ``[patch, ...]`` into ``[batch, ..., lane]``."""
        result = backend.aligned_zeros((len(self.items), *values.shape[1:], self.lanes), dtype)
        result[...] = np.moveaxis(values[self.items], 1, -1)
        return result

    def by_patch(self, values: np.ndarray) -> np.ndarray:
        """Turn ``[batch, lane]`` into ``[patch]``, without a copy."""
        return values.reshape(-1)[: self.patches.count]

    def order(self, space: Space) -> np.ndarray:
        """Return ``[patch, child, basis function]``: the number that each has in Firedrake's cell."""
        element = backend.scalar_element(space)
        if self.is_turned:
            return symmetries.basis_permutations(element)[self.patches.turns]
        return np.broadcast_to(
            np.arange(element.space_dimension()), (*self.patches.cells.shape, element.space_dimension())
        )

    def child_nodes(self, space: Space) -> np.ndarray:
        """Return the nodes of a plain space as ``[patch, child, basis function]``."""
        nodes = self.patches.child_nodes(space)
        return np.take_along_axis(nodes, self.order(space), axis=2) if self.is_turned else nodes

    def nodes(self, space: Space) -> np.ndarray:
        """Return the same as ``[batch, child, basis function, lane]``."""
        return self.cached(
            ("nodes", backend.node_numbering_key(space)), lambda: self.by_lane(self.child_nodes(space), np.int32)
        )

    def numbering(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return ``[batch, node, lane]``: each patch's distinct nodes, and where each of `nodes` stands among them."""

        def build() -> tuple[np.ndarray, np.ndarray]:
            distinct, positions = number_by_first_use(self.child_nodes(space), self.patches.comm)
            return self.by_lane(distinct, np.int32), self.by_lane(positions, np.int32)

        return self.cached(("numbering", backend.node_numbering_key(space)), build)

    @cached_property
    def child_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Patches.child_maps`, for the cells as they stand here."""
        patches = self.patches
        if not self.is_turned or patches.children == 1:
            return patches.child_maps
        corners = np.array(patches.cell.get_vertices())
        maps = np.array([[corner, *np.eye(patches.dimension)] for corner in corners]) / 2
        return maps, np.broadcast_to(np.arange(patches.children), patches.cells.shape)
