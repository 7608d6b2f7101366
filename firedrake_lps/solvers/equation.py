"""The residual and the Jacobian of a user's equation."""

from typing import Any

import firedrake as fd
import ufl

from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import action, derivative
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form


def residual_and_jacobian(equation: Any, u: fd.Function, J: Form | None) -> tuple[LPSForm, LPSForm, bool]:
    """Return them, and whether the equation is ``a == L``."""
    if not isinstance(equation, ufl.equation.Equation):
        raise InputError("expected an equation, F == 0 or a == L")
    if not isinstance(u, fd.Function):
        raise InputError(f"the unknown must be a Function, not a {type(u).__name__}")
    left, right = as_lps_form(equation.lhs), as_lps_form(equation.rhs)
    if not left.arguments() or len(right.arguments()) > 1:
        raise InputError("the left side needs a test function, and the right side may have no trial function")
    if any(argument.function_space() != u.function_space() for argument in left.arguments()):
        raise InputError("the test and trial functions must be in the unknown's space")
    for field in u.function_space():
        if field.boundary_set:
            raise InputError("a RestrictedFunctionSpace is not supported. Use the whole space with a DirichletBC.")
    if len(left.arguments()) == 2:
        return action(left, u) - right, left if J is None else as_lps_form(J), True
    return left - right, derivative(left - right, u) if J is None else as_lps_form(J), False
