"""What the kernels know of their cells beforehand. It is computed again when the mesh has moved."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.batches import Batches

_ROUNDING = 8 * np.finfo(float).eps  # of a node's position, after some refinements


class StoredGeometry:
    """An array, `values`, that `fill` computes from this rank's coordinates."""

    def __init__(self, values: np.ndarray, fill: Callable[[np.ndarray], None]) -> None:
        self.values, self._fill, self._version = values, fill, -1

    def follow(self, version: int) -> None:
        """Bring the values up to date with a version of the coordinates."""
        if version != self._version:
            self._fill(self.values)
            self._version = version


class Geometry:
    """The shapes and sizes of the cells of some batches."""

    def __init__(self, batches: Batches) -> None:
        self._batches, self._patches, self._mesh = batches, batches.patches, batches.patches.mesh
        self._space = self._mesh.coordinates.function_space()
        self._element = backend.scalar_element(self._space)

    @classmethod
    def of(cls, batches: Batches) -> "Geometry":
        """Return the one that all kernels share."""
        return batches.cached("geometry", lambda: cls(batches))

    def _positions(self, patches: np.ndarray | slice) -> np.ndarray:
        """Return the coordinates as ``[patch, child, node, axis]``."""
        return backend.local_coordinates(self._mesh)[self._batches.child_nodes(self._space)[patches]]

    def _jacobians(self, points: np.ndarray, patches: np.ndarray | slice) -> np.ndarray:
        """Return them as ``[patch, child, point, reference axis, axis]``."""
        table, positions = reference.gradient_table(self._element, points).transpose(0, 2, 1), self._positions(patches)
        products = table.reshape(-1, table.shape[2]) @ (positions - positions[:, :, :1])
        return products.reshape(*positions.shape[:2], *table.shape[:2], positions.shape[3])

    def densities(self, points: np.ndarray, patches: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the ratio of volumes to those in the reference cell, as ``[patch, child, point]``."""
        return _spanned_volume(self._jacobians(points, patches))

    @cached_property
    def is_affine(self) -> StoredGeometry:
        """For each batch, whether all its patches are affine images of the reference cell, to rounding."""
        return StoredGeometry(np.zeros(len(self._batches.items), np.int32), self._find_affine)

    def _find_affine(self, values: np.ndarray) -> None:
        points = reference.node_points(self._element)
        if points is None or not self._patches.count:
            return
        maps, kind_of = self._batches.child_maps
        in_patch = (maps[:, :1] + points @ maps[:, 1:])[kind_of]
        positions = self._positions(slice(None))
        sizes = np.abs(positions).max(axis=(1, 2))
        in_patch, positions = (array.reshape(len(array), -1, array.shape[-1]) for array in (in_patch, positions))
        in_patch, positions = (array - array[:, :1] for array in (in_patch, positions))
        transposed = in_patch.transpose(0, 2, 1)
        gram, misfits = transposed @ in_patch, positions
        for _ in range(2):  # the second pass removes the rounding of the fit itself
            misfits = misfits - in_patch @ np.linalg.solve(gram, transposed @ misfits)
        is_affine = (np.abs(misfits).max(axis=1) <= _ROUNDING * sizes).all(axis=1)
        values[:] = is_affine[self._batches.items].all(axis=1)

    def size(self, quantity: ufl.classes.GeometricQuantity) -> StoredGeometry:
        """Return ``[batch, child, lane]``: the `CellVolume`, or the `FacetArea` of the first facet, as Firedrake's."""
        is_facet = isinstance(quantity, ufl.FacetArea)
        return self._batches.cached(("size", is_facet), lambda: self._size(is_facet))

    def _size(self, is_facet: bool) -> StoredGeometry:
        cell, degree = self._patches.cell, backend.degree_of_size(self._mesh, of_facet=is_facet)
        rule = reference.facet_quadrature(cell, degree) if is_facet else reference.quadrature(cell, degree)
        tangents = reference.facet_tangents(cell).T if is_facet else np.eye(self._patches.dimension)

        def fill(values: np.ndarray) -> None:
            pieces = np.array_split(
                np.arange(self._patches.count), self._patches.count * len(rule.weights) // 2**16 + 1
            )
            sizes = [_spanned_volume(tangents @ self._jacobians(rule.points, some)) @ rule.weights for some in pieces]
            values[:] = self._batches.by_lane(np.concatenate(sizes))

        count, lanes = self._batches.items.shape
        return StoredGeometry(backend.aligned_zeros((count, self._patches.children, lanes)), fill)


def _spanned_volume(vectors: np.ndarray) -> np.ndarray:
    """Return the volume of the parallelepipeds of ``[..., vector, axis]``."""
    match vectors.shape[-2:]:
        case 2, 2:
            return np.abs(vectors[..., 0, 0] * vectors[..., 1, 1] - vectors[..., 0, 1] * vectors[..., 1, 0])
        case 3, 3:
            return np.abs((np.cross(vectors[..., 0, :], vectors[..., 1, :]) * vectors[..., 2, :]).sum(axis=-1))
    return np.sqrt(np.linalg.det(vectors @ vectors.swapaxes(-1, -2)))
