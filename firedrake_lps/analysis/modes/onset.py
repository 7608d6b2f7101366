"""The parameter at which a steady state loses its stability."""

import logging
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from firedrake_lps.analysis.modes.modes import Mode, eigenmodes
from firedrake_lps.errors import InputError, require_finite, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.steady import solve_steady

_MOST_SOLVES = 25
_ASIDE = 0.005  # of the frequency: a shift on the mode itself would cost the other modes their digits
_FARTHEST = 3  # times the distance between the two last values


def critical_parameter(
    model: Model,
    parameter: fd.Constant | fd.Function | Callable[[float], object],
    guesses: Sequence[float],
    *,
    near: complex = 0,
    count: int = 4,
    rtol: float = 1e-4,
    preset: str | None = None,
) -> tuple[float, Mode]:
    """Return the value at which the leading mode's growth rate is zero, and that mode.

    Each trial is a steady solve from the last one's state, and the model is left at the critical one.

    Parameters
    ----------
    parameter
        A Constant or a Function in the Real space that the model reads, or a function that sets a value.
    guesses
        Two values to start the secant method from. They need not enclose the answer.
    near, count
        The leading mode is the fastest growing of the `count` nearest. `near` follows it from trial to trial.
    rtol
        The answer's accuracy, relative to its size.
    preset
        As in `solve_steady`.
    """
    if np.shape(guesses) != (2,) or require_finite("a guess", guesses[0]) == require_finite("a guess", guesses[1]):
        raise InputError(f"guesses must be two different numbers, not {guesses!r}")
    assign = getattr(parameter, "assign", None) if isinstance(parameter, ufl.core.expr.Expr) else parameter
    if not callable(assign):
        raise InputError("parameter must be a Constant, a Function in the Real space, or a function that sets a value")
    rtol, value, trials = require_positive("rtol", rtol), float(guesses[0]), []
    with stop_annotating():
        for _ in range(_MOST_SOLVES):
            assign(value)
            solve_steady(model, preset=preset, progress=False)
            mode = max(eigenmodes(model, count, near), key=lambda mode: (mode.value.real, mode.value.imag))
            log(model.mesh.comm, logging.INFO, f"at {value:.6g} the leading mode is {mode.value:.6g}")
            trials.append((value, mode.value.real))
            near = complex(_ASIDE * abs(mode.value.imag), mode.value.imag) if near.imag else near
            following = float(guesses[1]) if len(trials) == 1 else _next_value(trials)
            if len(trials) > 1 and abs(following - value) <= rtol * (abs(value) or abs(guesses[0])):
                return value, mode
            value = following
    raise ConvergenceError(f"no onset was found; the growth rate at {trials[-1][0]:g} is {trials[-1][1]:.3g}")


def _next_value(trials: list[tuple[float, float]]) -> float:
    """Take a secant step, but stay between the latest values with opposite signs, or else near the last two."""
    (before, earlier), (last, rate) = trials[-2:]
    if abs(rate - earlier) <= 1e-9 * abs(rate):
        raise InputError(
            f"the growth rate is {rate:.3g} at {before:g} and {last:g}. Does the model read the parameter?"
        )
    secant = last - rate * (last - before) / (rate - earlier)
    if opposite := [value for value, other in trials if other * rate < 0]:
        return secant if min(opposite[-1], last) <= secant <= max(opposite[-1], last) else (opposite[-1] + last) / 2
    step = float(np.clip(secant - last, -_FARTHEST * abs(last - before), _FARTHEST * abs(last - before)))
    keeps_sign = all(value * last > 0 for value, _ in trials)  # a viscosity must
    return last / 2 if keeps_sign and (last + step) * last <= 0 else last + step
