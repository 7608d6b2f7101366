"""Writes the statements of an L2 projection."""

import numpy as np

from firedrake_lps.compiler.bindings import Bindings
from firedrake_lps.compiler.geometry import Geometry
from firedrake_lps.compiler.polynomials import PatchPolynomials
from firedrake_lps.meshes.batches import Batches
from firedrake_lps.meshes.reference import Exponents, Rule


class Projector:
    """Takes moments child by child, solves for the patch's coefficients, and evaluates them child by child.

    Moments and coefficients are ``[operand][polynomial]``, with `count` polynomials.
    """

    def __init__(self, bindings: Bindings, batches: Batches, rule: Rule, exponents: Exponents) -> None:
        self._bindings, self._batches = bindings, batches
        self._polynomials = PatchPolynomials.of(batches, rule, exponents)
        self.count = self._polynomials.count

    def add_moments(self, moments: str, operands: str, count: int) -> list[str]:
        """Add the child's share, from `count` rows of values times the measure."""
        routines = self._polynomials.moments
        embedding = self._polynomials.embedding
        if embedding is None:
            return [self._bindings.call(routines, moments, operands, count)]
        own = self._of_child(count)
        return [
            f"CLEAR({own});",
            self._bindings.call(routines, own, operands, count),
            f"add_to_patch({moments}, {own}, {self._of_this_child(embedding)}, {self.count}, {count});",
        ]

    def solve(self, moments: str, count: int) -> str:
        """Turn the patch's moments into coefficients."""
        bindings, polynomials = self._bindings, self._polynomials
        is_affine = bindings.geometry("is_affine", Geometry.of(self._batches).is_affine)
        diagonal = (
            f"{bindings.geometry('volume', polynomials.inverse_volumes)}, {bindings.table(polynomials.is_in_space)}"
        )
        masses = bindings.geometry("mass", polynomials.inverse_masses)
        return f"solve_for_coefficients({moments}, {self.count}, {count}, *{is_affine}, {diagonal}, {masses});"

    def evaluate(self, values: str, coefficients: str, count: int) -> list[str]:
        """Fill `count` rows with the projections at the child's points."""
        routines = self._polynomials.expansions
        embedding = self._polynomials.embedding
        if embedding is None:
            return [self._bindings.call(routines, coefficients, values, count)]
        own = self._of_child(count)
        return [
            f"restrict_to_child({own}, {coefficients}, {self._of_this_child(embedding)}, {self.count}, {count});",
            self._bindings.call(routines, own, values, count),
        ]

    def _of_child(self, count: int) -> str:
        size = count * self.count
        return self._bindings.array(f"of_child{size}", f"[{size}]")

    def _of_this_child(self, embedding: np.ndarray) -> str:
        return f"{self._bindings.per_batch('embedding', embedding)} + child * {self.count**2}"
