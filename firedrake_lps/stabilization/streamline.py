"""Local projection in the streamline direction, with one parameter for the velocity."""

from dataclasses import dataclass

from ufl import div

from firedrake_lps.stabilization.base import Terms
from firedrake_lps.stabilization.constants import DELTA0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import LocalProjection, projected
from firedrake_lps.stabilization.scales import Parameter, parameter


@dataclass(frozen=True, kw_only=True, eq=False)
class StreamlineLPS(LocalProjection):
    """Braack and Burman (5.1).

    ``delta (kappa b.grad u, kappa b.grad v) + delta U^2 (kappa div u, kappa div v)``, and the pressure term.

    The paper has unit speed; U^2 gives the second term the units of the first.

    Parameters
    ----------
    delta0
        delta_M = delta0 h_M / (U k^2).
    delta
        A number, a UFL expression or a function of `Scales`, in place of the rule.
    """

    delta0: float = DELTA0
    delta: Parameter = None

    def terms(self, equation: Equation) -> Terms:
        """Return the three terms, or the first alone for a scalar equation."""
        u, v, (scales, _) = equation.u, equation.v, self.design(equation)
        delta = parameter(self.delta, scales, lambda: self.delta0 * scales.transit_time(scales.speed))
        velocity = projected(equation, self.projection, delta, equation.along_wind(u), equation.along_wind(v))
        if equation.is_flow:
            velocity += projected(
                equation, self.projection, delta * scales.speed**2, div(u) - equation.divergence, div(v)
            )
        pressure = self.pressure_term(equation)
        return Terms(velocity, pressure, bool(pressure.terms))
