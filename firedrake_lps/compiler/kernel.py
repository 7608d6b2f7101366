"""What one pass over the patches integrates: LPS terms and ordinary integrals."""

from collections import defaultdict
from dataclasses import dataclass

from firedrake_lps.backend import Expr
from firedrake_lps.compiler.scalars import TEST, TRIAL, Scalar
from firedrake_lps.compiler.writer import Component, KernelWriter
from firedrake_lps.meshes.reference import Exponents, Jet

Pair = tuple[Component, Component]  # of the test and of the trial function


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
        self._parts: list[Scalar] = []
        self.moment_products: list[MomentProduct] = []

    @property
    def integrand(self) -> Scalar:
        """The integrand times the quadrature weight."""
        measure = self.writer.measure if self._is_weighted else self.writer.presence
        return self._graph.multiply(measure, self._graph.sum(self._parts))

    def add(self, density: Scalar) -> None:
        """Add an ordinary integrand that the writer has lowered."""
        self._parts.append(density)

    def add_term(self, exponents: Exponents | None, factor: Expr, a: Expr, b: Expr) -> None:
        """Add ``factor (kappa a, kappa b)``. Without exponents, kappa removes the parent cell's interpolant."""
        graph, (weight,) = self._graph, self.writer.lower(factor)
        sides = [self.writer.lower(side, filtered=exponents is None) for side in (a, b)]
        products = []
        for left, right in zip(*sides, strict=True):
            known, other = (right, left) if left.arguments else (left, right)
            if exponents is None or graph.zero in (left, right):
                products.append(graph.multiply(left, right))
            elif known.arguments:
                self.writer.expect_projection(exponents)
                self.moment_products.append(MomentProduct(exponents, weight, left, right))
                products.append(graph.multiply(left, right))
            elif other.arguments:
                # kappa is an orthogonal projection, so one side will do. As two products, the first joins the
                # ordinary integrals before the projection is known.
                projection = graph.negate(self.writer.projection(known, exponents))
                products += [graph.multiply(known, other), graph.multiply(projection, other)]
            else:  # taking both sides makes S(u, u) a sum of squares, which cannot round below zero
                products.append(graph.multiply(*(self._fluctuation(side, exponents) for side in (left, right))))
        self.add(graph.multiply(weight, graph.sum(products)))

    def _fluctuation(self, operand: Scalar, exponents: Exponents) -> Scalar:
        return self._graph.add(operand, self._graph.negate(self.writer.projection(operand, exponents)))


def by_component(writer: KernelWriter, scalar: Scalar, argument: int) -> dict[Component, dict[Jet, Scalar]]:
    """Return the factor of each jet of the `TEST` or `TRIAL` function in `scalar`, in a fixed order."""
    factors = writer.graph.coefficients(scalar, argument)
    grouped: dict[Component, dict[Jet, Scalar]] = defaultdict(dict)
    for key in sorted(factors, key=lambda key: (key.field.index, key.component, key.jet)):
        grouped[key.field, key.component][key.jet] = factors[key]
    return dict(grouped)


def couplings_of(kernel: Kernel) -> dict[Pair, dict[Jet, dict[Jet, Scalar]]]:
    """Return the factor of each test jet and trial jet in a bilinear integrand."""
    couplings: dict[Pair, dict[Jet, dict[Jet, Scalar]]] = defaultdict(dict)
    for test, factors in by_component(kernel.writer, kernel.integrand, TEST).items():
        for jet, factor in factors.items():
            for trial, trial_factors in by_component(kernel.writer, factor, TRIAL).items():
                couplings[test, trial][jet] = trial_factors
    return couplings
