"""The projection space on a batch's patches: its tables, and the mass matrices that depend on the geometry."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler import sum_factorization
from firedrake_lps.compiler.geometry import Geometry, StoredGeometry
from firedrake_lps.compiler.sum_factorization import Routine
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.batches import Batches
from firedrake_lps.meshes.reference import Exponents, Factors, Rule

_ENTRIES_AT_ONCE = 2**20  # of NumPy's temporary arrays


class PatchPolynomials:
    """Polynomials that are orthonormal on the reference patch. On a tensor-product cell they are products.

    If the children stand alike in all patches, the kernels' tables hold these polynomials. Else they hold each
    child's own, and `embedding` links the two.

    Attributes
    ----------
    is_in_space
        For each polynomial one, or zero if it only completes a P space to a product.
    moments, expansions
        Routines, for each child or one for all, that take moments and evaluate a sum of the polynomials.
    """

    def __init__(self, batches: Batches, rule: Rule, exponents: Exponents) -> None:
        self._batches, self._rule, self._cell = batches, rule, batches.patches.cell
        self._degree = reference.degree_of(self._cell, exponents)
        self._own = reference.kronecker(self._factors(None))
        self.count = self._own.shape[1]
        self.is_in_space = np.ones(self.count)
        if not reference.is_simplex(self._cell):
            products = np.ndindex((self._degree + 1,) * batches.patches.dimension)
            self.is_in_space[:] = [product in exponents for product in products]
        tables = [self._factors(affine) for affine in (batches.child_maps[0] if batches.is_turned else [None])]
        self.moments: list[Routine] = [sum_factorization.moments(factors, rule) for factors in tables]
        self.expansions: list[Routine] = [sum_factorization.expansion(factors, rule) for factors in tables]

    @classmethod
    def of(cls, batches: Batches, rule: Rule, exponents: Exponents) -> "PatchPolynomials":
        """Return those that all kernels share."""
        return batches.cached(("polynomials", rule, exponents), lambda: cls(batches, rule, exponents))

    def _factors(self, affine: np.ndarray | None) -> Factors:
        """Return the table of the polynomials at the points of a child that is not turned against its parent."""
        if not self._rule.axes:
            return (self._in_child(affine),)
        axes = self._rule.axes
        if affine is not None:
            axes = tuple(affine[0, axis] + affine[1 + axis, axis] * points for axis, points in enumerate(axes))
        return tuple(reference.legendre_table(points, self._degree) for points in axes)

    def _in_child(self, affine: np.ndarray | None) -> np.ndarray:
        return _table(self._cell, self._degree, self._rule, None if affine is None else reference.as_key(affine))

    @cached_property
    def _by_kind(self) -> np.ndarray:
        """``[kind of child, point, polynomial]``."""
        maps = self._batches.child_maps[0]
        tables = [self._in_child(affine) for affine in maps]
        return np.reshape(tables, (len(maps), *self._own.shape))

    @cached_property
    def embedding(self) -> np.ndarray | None:
        """``[batch, child, patch's polynomial, child's polynomial, lane]``, if the kernels need it."""
        if self._batches.is_turned or self._batches.patches.children == 1:
            return None
        weights = self._rule.weights / self._rule.weights.sum()
        by_kind = self._by_kind.transpose(0, 2, 1) @ (weights[:, None] * self._own)
        return self._batches.by_lane(by_kind[self._batches.child_maps[1]])

    @cached_property
    def inverse_volumes(self) -> StoredGeometry:
        """``[batch, lane]``: the diagonal of the inverse mass matrix, where a batch is affine."""
        geometry = Geometry.of(self._batches)

        def fill(values: np.ndarray) -> None:
            volumes = self._rule.weights.sum() * geometry.densities(self._rule.points[:1]).sum(axis=(1, 2))
            values[:] = self._batches.by_lane(1 / volumes)

        return StoredGeometry(backend.aligned_zeros(self._batches.items.shape), fill)

    @cached_property
    def inverse_masses(self) -> StoredGeometry:
        """``[batch, polynomial, polynomial, lane]``, written only where a batch is not affine."""
        count, lanes = self._batches.items.shape
        return StoredGeometry(backend.aligned_zeros((count, self.count, self.count, lanes)), self._invert_masses)

    def _invert_masses(self, values: np.ndarray) -> None:
        batches, geometry, used = self._batches, Geometry.of(self._batches), np.flatnonzero(self.is_in_space)
        distorted = np.flatnonzero(geometry.is_affine.values == 0)
        at_once = max(_ENTRIES_AT_ONCE // (batches.lanes * batches.patches.children * self._own.size), 1)
        for start in range(0, len(distorted), at_once):
            chosen = distorted[start : start + at_once]
            patches = batches.items[chosen].ravel()
            measure = self._rule.weights * geometry.densities(self._rule.points, patches)
            tables = self._by_kind[..., used][batches.child_maps[1][patches]].reshape(len(patches), -1, len(used))
            masses = tables.transpose(0, 2, 1) @ (measure.reshape(len(patches), -1, 1) * tables)
            inverses = np.linalg.inv(masses).reshape(len(chosen), batches.lanes, len(used), len(used))
            values[np.ix_(chosen, used, used)] = inverses.transpose(0, 2, 3, 1)


@cache
def _table(cell: Any, degree: int, rule: Rule, child_map: reference.MapKey | None) -> np.ndarray:
    """Return the polynomials at a rule's points in a child. Every mesh has the same few kinds of children."""
    points = rule.points if child_map is None else child_map[0] + rule.points @ np.array(child_map[1:])
    return reference.orthonormal_polynomials(cell, degree, points)
