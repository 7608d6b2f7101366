"""What multigrid has to know of a model's physics."""

import dataclasses

import firedrake as fd
import ufl
from ufl import dot, grad

from firedrake_lps.backend import Expr
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.forms import LPSForm, as_lps_form
from firedrake_lps.stabilization.base import Terms
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.scales import Scales, time_scale

_DIFFUSION_PER_GRAD_DIV = 0.15
_LINEAR_PRESSURE = 3.0  # a linear level has equal orders, and twice the distance between its nodes


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """How multigrid changes a Jacobian.

    Attributes
    ----------
    smoother, linear_level
        What its smoothers add, and what a level of linear elements adds to that.
    excess
        The part of the LPS terms that has to fade on coarser levels.
    """

    smoother: LPSForm = dataclasses.field(default_factory=LPSForm)
    excess: LPSForm = dataclasses.field(default_factory=LPSForm)
    linear_level: LPSForm = dataclasses.field(default_factory=LPSForm)


def flow_smoothing(
    state: fd.Function, equation: Equation, terms: Terms, s: Scales, rate: Expr | float, theta: Expr | float
) -> Smoothing:
    """Incomplete factors break down on grad-div without some diffusion, and on a pressure without a diagonal."""
    space, mu = state.function_space(), terms.grad_div
    (u, p, *_), (v, q, *_) = fd.TrialFunctions(space), fd.TestFunctions(space)
    diffusion = theta * _DIFFUSION_PER_GRAD_DIV * mu * ufl.inner(grad(u), grad(v))
    if not equation.is_inf_sup_stable:
        return Smoothing(LPSForm(diffusion * equation.dx), excess=_excess_pressure_terms(state, terms, rate))
    # A share of the Schur complement. Half these weights risk a breakdown, and twice them cost iterations.
    transport = 1.2 * (mu + s.nu) * (s.k / s.h) ** 2 + 0.2 * s.local_speed * s.k / s.h
    pressure = time_scale(s, 10 * (rate + theta * s.reaction) + theta * transport) * dot(grad(p), grad(q))
    return Smoothing(
        LPSForm((diffusion + pressure) * equation.dx), linear_level=LPSForm(_LINEAR_PRESSURE * pressure * equation.dx)
    )


def _excess_pressure_terms(state: fd.Function, terms: Terms, rate: Expr | float) -> LPSForm:
    """Return the part of the pressure's LPS terms by which their weight exceeds the step.

    The fine mesh's terms barely see a coarser level's pressures, whose equation has the step as its weight.
    """
    own = derivative(as_lps_form(terms.pressure), state).terms if isinstance(rate, fd.Constant) else ()
    return LPSForm(terms=[dataclasses.replace(t, weight=ufl.max_value(t.weight - 1 / rate, 0)) for t in own])
