"""Local projection of the full gradient."""

from dataclasses import dataclass

from ufl import div, grad

from firedrake_lps.stabilization.base import Terms
from firedrake_lps.stabilization.constants import DELTA0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import LocalProjection, projected
from firedrake_lps.stabilization.scales import Parameter, parameter


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientLPS(LocalProjection):
    """Braack and Burman (3.2): ``delta (kappa grad u, kappa grad v) + alpha (kappa grad p, kappa grad q)``.

    Parameters
    ----------
    delta0
        delta_M = delta0 U h_M / k^2.
    delta
        A number, a UFL expression or a function of `Scales`, in place of the rule.
    mu0
        Adds ``mu (div u, div v)``, with mu as in `ThreeTermLPS`. Inf-sup stable pairs need it at a small viscosity.
    """

    delta0: float = DELTA0
    delta: Parameter = None
    mu0: float = 0.0

    def terms(self, equation: Equation) -> Terms:
        """Return the terms."""
        scales, rule = self.design(equation)
        delta = parameter(self.delta, scales, lambda: self.delta0 * rule.delta())
        velocity = projected(equation, self.projection, delta, grad(equation.u), grad(equation.v))
        pressure = self.pressure_term(equation)
        mu = self.mu0 * rule.mu() if equation.is_flow and self.mu0 else 0
        if self.mu0 and equation.is_flow:
            velocity += mu * (div(equation.u) - equation.divergence) * div(equation.v) * equation.dx
        return Terms(velocity, pressure, bool(pressure.terms), grad_div=mu)
