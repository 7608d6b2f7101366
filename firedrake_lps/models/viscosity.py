"""A viscosity that depends on the flow."""

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from firedrake_lps.backend import Expr
from firedrake_lps.models.placeholders import frozen


def depends_on_shear(nu: Expr, state: fd.Function) -> bool:
    """Return whether the viscosity reads a derivative of the state."""
    return any(state in extract_coefficients(g) for g in extract_type(expand_derivatives(nu), ufl.classes.Grad))


def shear_viscosity(nu: Expr, state: fd.Function) -> Expr:
    """Return the viscosity as the Oseen iteration can lag it, and with a value at rest.

    A power law is zero or infinite there, where it multiplies zero. Its value at unit shear stands in.
    """
    x, nu = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(ufl.split(state)[0])), expand_derivatives(nu)
    sheared = ufl.as_vector([x[1], *[0] * (state.ufl_shape[0] - 1)])
    gradients = {g: expand_derivatives(ufl.replace(g, {state: sheared})) for g in extract_type(nu, ufl.classes.Grad)}
    gradient = ufl.grad(ufl.split(state)[0])
    guarded = ufl.conditional(ufl.gt(ufl.inner(gradient, gradient), 0), nu, ufl.replace(nu, gradients))
    return ufl.replace(guarded, {state: frozen(state)})
