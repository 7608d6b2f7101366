"""Galerkin least squares on the fine scales."""

from dataclasses import dataclass, field

from ufl import div

from firedrake_lps.stabilization.base import Stabilization, Terms
from firedrake_lps.stabilization.constants import ALPHA0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import Projection, projected
from firedrake_lps.stabilization.scales import Parameter, parameter


@dataclass(frozen=True, kw_only=True, eq=False)
class LeastSquaresLPS(Stabilization):
    """Braack and Burman (5.4) with the consistent right-hand side (5.5).

    ``delta (kappa (rho(u, p) - f), kappa rho(v, q)) + delta U^2 (kappa div u, kappa div v)``, where rho
    is the equation's operator. The residual includes the time derivative.

    Parameters
    ----------
    delta0
        delta_M = delta0 h_M / (U k^2), within the diffusive and reactive limits of their Lemma 5.2.
    delta
        A number, a UFL expression or a function of `Scales`, in place of the rule.
    projection
        The projection space.
    """

    delta0: float = ALPHA0
    delta: Parameter = None
    projection: Projection = field(default_factory=Projection)

    def terms(self, equation: Equation) -> Terms:
        """Return the terms."""
        patches = self.projection.fluctuation(equation.space).patches
        scales = self.scales(equation.with_all_coefficients(), patches)
        time = scales.transit_time(scales.speed)
        delta = parameter(self.delta, scales, lambda: self.delta0 * time / (1 + time * scales.reaction))
        operator = equation.symmetric_part(equation.u) + equation.skew_part(equation.u, equation.p)
        test = equation.symmetric_part(equation.v) + equation.skew_part(equation.v, equation.q)
        momentum = projected(equation, self.projection, delta, equation.strong_residual, test)
        energy = projected(equation, self.projection, delta, operator, test)
        if equation.is_flow:
            mass = projected(
                equation,
                self.projection,
                delta * scales.speed**2,
                div(equation.u) - equation.divergence,
                div(equation.v),
            )
            return Terms(momentum + mass, controls_pressure=bool(momentum.terms), energy=energy + mass)
        return Terms(momentum, energy=energy)
