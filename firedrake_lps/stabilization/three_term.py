"""Local projection of the streamline derivative, the divergence and the pressure gradient."""

from dataclasses import dataclass

from ufl import div

from firedrake_lps.backend import Expr
from firedrake_lps.projection.forms import Form
from firedrake_lps.stabilization.base import Terms
from firedrake_lps.stabilization.constants import TAU0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import LocalProjection, Projection, projected
from firedrake_lps.stabilization.scales import Parameter, parameter


@dataclass(frozen=True, kw_only=True, eq=False)
class ThreeTermLPS(LocalProjection):
    """Lube, Rapin and Loewe (2.6); on enriched elements, Ganesan and Tobiska's one-level method.

    ``tau (kappa b.grad u, kappa b.grad v) + mu (kappa div u, kappa div v) + alpha (kappa grad p, kappa grad q)``

    Parameters
    ----------
    tau0, mu0
        The rule's constants. The default mu0 depends on the rule.
    tau, mu
        Numbers, UFL expressions or functions of `Scales`, in place of the rule.
    divergence_projection
        Their D^p, relative to the pressure space. By default nothing is projected: full grad-div.
    """

    tau0: float = TAU0
    mu0: float | None = None
    tau: Parameter = None
    mu: Parameter = None
    divergence_projection: Projection | None = None

    def terms(self, equation: Equation) -> Terms:
        """Return the three terms, or the first alone for a scalar equation."""
        scales, rule = self.design(equation)
        tau = parameter(self.tau, scales, lambda: self.tau0 * rule.tau())
        streamline = projected(
            equation, self.projection, tau, equation.along_wind(equation.u), equation.along_wind(equation.v)
        )
        if not equation.is_flow:
            return Terms(streamline)
        mu = parameter(self.mu, scales, lambda: (rule.default_mu0 if self.mu0 is None else self.mu0) * rule.mu())
        pressure = self.pressure_term(equation)
        grad_div = self._grad_div(equation, mu, div(equation.u) - equation.divergence, div(equation.v))
        return Terms(streamline + grad_div, pressure, bool(pressure.terms), grad_div=mu)

    def _grad_div(self, equation: Equation, mu: Expr, a: Expr, b: Expr) -> Form:
        if self.divergence_projection is None:
            return mu * a * b * equation.dx
        return projected(equation, self.divergence_projection, mu, a, b, equation.pressure_space)
