"""Local projection within each cell, onto a lower degree. It needs no refined mesh, and is a large-eddy model."""

from dataclasses import dataclass
from typing import ClassVar

from ufl import div, grad

from firedrake_lps.errors import InputError
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.stabilization.base import Stabilization, Terms
from firedrake_lps.stabilization.constants import ALPHA0, ONE_LEVEL_DELTA0, ONE_LEVEL_MU0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.local_projection import Projection, projected
from firedrake_lps.stabilization.scales import EqualOrderRule


@dataclass(frozen=True, kw_only=True, eq=False)
class OneLevelLPS(Stabilization):
    """``delta (kappa grad u, kappa grad v) + mu (div u, div v)``, where kappa removes the degrees up to k - 2.

    Equal orders also get ``alpha (kappa grad p, kappa grad q)``. Below, b_M is the largest speed inside the cell.

    Parameters
    ----------
    delta0
        delta_M = delta0 b_M h_M / k^2.
    mu0
        mu_M = mu0 b_M h_M / k.
    alpha0
        alpha_M = alpha0 h_M / (U k^2). By default it is zero for an inf-sup stable pair.
    """

    models_turbulence: ClassVar[bool] = True

    delta0: float = ONE_LEVEL_DELTA0
    mu0: float = ONE_LEVEL_MU0
    alpha0: float | None = None

    def terms(self, equation: Equation) -> Terms:
        """Return the terms."""
        if equation.degree < 2:
            raise InputError("OneLevelLPS needs elements of degree 2 or more. Raise it, or leave out `stabilization`.")
        # Simplices have too few interior functions for the local inf-sup condition, which is not a necessary one.
        projection = Projection(patches="cell", degree=equation.degree - 2, allow_unstable=True)
        scales = self.scales(equation, projection.fluctuation(equation.space).patches)
        viscosity = scales.inner_speed * scales.h / scales.k
        delta = self.delta0 * viscosity / scales.k
        velocity = projected(equation, projection, delta, grad(equation.u), grad(equation.v))
        if not equation.is_flow:
            return Terms(velocity)
        mu = self.mu0 * viscosity
        velocity += mu * (div(equation.u) - equation.divergence) * div(equation.v) * equation.dx
        alpha0 = self.alpha0 if self.alpha0 is not None else 0.0 if equation.is_inf_sup_stable else ALPHA0
        pressure = LPSForm()
        if alpha0:
            alpha = alpha0 * EqualOrderRule(scales, 2).alpha()
            pressure = projected(equation, projection, alpha, equation.unbalanced_pressure_gradient, grad(equation.q))
        return Terms(velocity, pressure, bool(pressure.terms), grad_div=mu)
