"""What one pass over the patches integrates: LPS terms and ordinary integrals."""

from collections import defaultdict
from dataclasses import dataclass

import ufl

from firedrake_lps.backend import Expr
from firedrake_lps.compiler.lowering import Field
from firedrake_lps.compiler.scalars import Scalar
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.meshes.reference import Exponents, Jet


@dataclass(frozen=True)
class MomentProduct:
    """One component of a term with the test function on one side and the trial function on the other."""

    exponents: Exponents
    weight: Scalar
    left: Scalar
    right: Scalar


class Kernel:
    """The terms and integrals that share patches and a quadrature rule, and so one pass over the mesh.

    Its value is the integral of `integrand` less the products of the moments in `moment_products`. Unless
    `is_weighted`, it is the plain sum over the points.
    """

    def __init__(self, writer: KernelWriter, *, is_weighted: bool = True) -> None:
        self.writer, self._graph, self._is_weighted = writer, writer.graph, is_weighted
        self._density = self._graph.zero
        self.moment_products: list[MomentProduct] = []

    @property
    def integrand(self) -> Scalar:
        """The integrand times the quadrature weight."""
        measure = self.writer.measure if self._is_weighted else self._graph.one
        return self._graph.multiply(self._graph.multiply(measure, self.writer.presence), self._density)

    def add_integral(self, integral: ufl.Integral) -> None:
        """Add an ordinary integral over all cells."""
        self._density = self._graph.add(self._density, *self.writer.lower(integral.integrand()))

    def add_term(self, exponents: Exponents | None, factor: Expr, a: Expr, b: Expr) -> None:
        """Add ``factor (kappa a, kappa b)``. Without exponents, kappa removes the parent cell's interpolant."""
        graph, (weight,) = self._graph, self.writer.lower(factor)
        sides = (self.writer.lower(side, filtered=exponents is None) for side in (a, b))
        for left, right in zip(*sides, strict=True):
            if exponents is not None and left.arguments and right.arguments:
                self.moment_products.append(MomentProduct(exponents, weight, left, right))
            elif exponents is not None:
                # kappa is an orthogonal projection, so one side would do. Taking both where
                # possible makes S(u, u) a sum of squares, which cannot round below zero.
                left, right = (x if x.arguments else self.writer.fluctuation(x, exponents) for x in (left, right))
            known, unknown = (right, left) if left.arguments else (left, right)
            self._density = graph.add(self._density, graph.multiply(graph.multiply(weight, known), unknown))


Component = tuple[Field, int]


def by_component(writer: KernelWriter, scalar: Scalar, argument: int) -> dict[Component, dict[Jet, Scalar]]:
    """Return the factor of each jet of the `TEST` or `TRIAL` function in `scalar`, in a fixed order."""
    factors = writer.graph.coefficients(scalar, argument)
    grouped: dict[Component, dict[Jet, Scalar]] = defaultdict(dict)
    for key in sorted(factors, key=lambda key: (key.field.index, key.component, key.jet)):
        grouped[key.field, key.component][key.jet] = factors[key]
    return dict(grouped)
