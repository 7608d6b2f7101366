"""The Galerkin terms of the built-in models, each with its formula. b is the advecting velocity."""

import ufl
from ufl import div, grad, inner

from firedrake_lps.backend import Expr
from firedrake_lps.models.placeholders import Lagged
from firedrake_lps.models.terms import AVERAGED, NEW, Term
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.stabilization.equation import Equation

# The share of (div b) u in each form. Integrated by parts, these are the usual forms with their outflow terms.
CONVECTION_FORMS = {"convective": 0.0, "skew": 0.5, "divergence": 1.0}


def time_derivative(equation: Equation) -> Term:
    """Return ``(du/dt, v)``."""
    return Term(inner(equation.rate, equation.v) * equation.dx, name="time derivative", time_level=NEW)


def transport(equation: Equation, compression: Expr) -> Term:
    """Return ``(nu grad u, grad v) + (b . grad u + compression u + reaction u, v)``."""
    u, v = equation.u, equation.v
    diffusion = inner(equation.viscous_flux(u), grad(v))
    convection = equation.along_wind(u) + compression * u
    integrand = diffusion + inner(convection + equation.reaction * u, v)
    return Term(integrand * equation.dx, name="transport", time_level=AVERAGED)


def forcing(equation: Equation) -> Term:
    """Return ``-(f, v)``."""
    return Term(-inner(equation.forcing, equation.v) * equation.dx, name="forcing", time_level=AVERAGED)


def incompressibility(equation: Equation, time_level: str | None) -> Term:
    """Return ``(div u - g, q) - (p, div v)``."""
    continuity = equation.q * (div(equation.u) - equation.divergence)
    pressure = equation.p * div(equation.v)
    return Term((continuity - pressure) * equation.dx, name="incompressibility", time_level=time_level)


def fine_pressure(equation: Equation) -> Term:
    """Return ``-(p', div v)`` for the known part p' of the pressure, which follows the buoyancy in time."""
    return Term(-equation.fine_pressure * div(equation.v) * equation.dx, name="fine pressure", time_level=AVERAGED)


def convects_itself(equation: Equation) -> bool:
    """Return whether b is the unknown velocity."""
    return equation.is_flow and any(isinstance(f, Lagged) for f in all_coefficients([equation.wind]))


def excess_divergence(equation: Equation) -> Expr:
    """Return the part of ``div b`` that no mass source explains. With it, all forms of convection are consistent."""
    divergence, source = div(equation.wind), ufl.as_ufl(equation.divergence)
    if isinstance(divergence, ufl.classes.Zero) or isinstance(source, ufl.classes.Zero):
        return divergence
    if convects_itself(equation):
        return divergence - source
    # A given b may share the source, or be free of divergence.
    lowest, highest = ufl.min_value(source, 0), ufl.max_value(source, 0)
    return divergence - ufl.max_value(lowest, ufl.min_value(divergence, highest))
