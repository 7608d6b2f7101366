"""The gradient of the fluctuation from the nodal interpolant on the parent mesh."""

import dataclasses
from dataclasses import dataclass

from ufl import div

from firedrake_lps.projection.fluctuation import NodalFluctuation
from firedrake_lps.stabilization.base import Terms
from firedrake_lps.stabilization.constants import DELTA0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import LocalProjection, projected
from firedrake_lps.stabilization.scales import Parameter, parameter


@dataclass(frozen=True, kw_only=True, eq=False)
class NodalLPS(LocalProjection):
    """Braack and Burman (5.3): ``delta (grad kappa u, grad kappa v) + alpha (grad kappa p, grad kappa q)``.

    Parameters
    ----------
    delta0
        delta_M = delta0 U h_M / k^2.
    delta
        A number, a UFL expression or a function of `Scales`, in place of the rule.
    low_regularity
        Their Lemma 4.11, for a pressure that is only in H^1: alpha ~ h^2, and the L2 fluctuation
        of the divergence is added with a weight of order one. Both follow rule (3.15).
    """

    delta0: float = DELTA0
    delta: Parameter = None
    low_regularity: bool = False

    def terms(self, equation: Equation) -> Terms:
        """Return the terms."""
        method = dataclasses.replace(self, rule=self.rule or "inf-sup") if self.low_regularity else self
        kappa, degree = NodalFluctuation(equation.mesh), equation.quadrature_degree
        scales, rule = method.design(equation)
        delta = parameter(self.delta, scales, lambda: self.delta0 * rule.delta())
        velocity = kappa.gradient_inner(equation.u, equation.v, delta, quadrature_degree=degree)
        if velocity.terms or equation.is_flow:
            self.projection.require_stable(equation.space)
        if not equation.is_flow:
            return Terms(velocity)
        if self.low_regularity:
            velocity += projected(
                equation, self.projection, rule.mu(), div(equation.u) - equation.divergence, div(equation.v)
            )
        alpha = method.pressure_weight(equation)
        pressure = kappa.gradient_inner(equation.p, equation.q, alpha, quadrature_degree=degree)
        return Terms(velocity, pressure, bool(pressure.terms))
