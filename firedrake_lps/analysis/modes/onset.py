"""The parameter at which a steady state loses its stability."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from firedrake_lps.analysis.modes.modes import Mode, eigenmodes
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.errors import InputError, require_finite, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.steady import solve_steady

_MOST_SOLVES = 30
_NEUTRAL = 1e-10  # of the largest value that was found
# A rate that changes by this share of its largest size, within a far shorter stretch, is not continuous.
_JUMP, _MUCH_WIDER = 0.25, 100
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

    Each trial is a steady solve from the last one's state, and the model is left at the critical one. If the
    growth rate is not seen to change its sign, `ConvergenceError` is raised.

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
    rtol, trials = require_positive("rtol", rtol), list[_Trial]()
    value, least_size = float(guesses[0]), 1e-3 * abs(guesses[1] - guesses[0])
    with stop_annotating():
        for _ in range(_MOST_SOLVES):
            assign(value)
            solve_steady(model, preset=preset, progress=False)
            modes = eigenmodes(model, count, near)
            mode = max(modes, key=lambda mode: (mode.value.real, mode.value.imag))
            log(model.mesh.comm, logging.INFO, f"at {value:.6g} the leading mode is {mode.value:.6g}")
            trials.append(_Trial(value, mode.value.real, _NEUTRAL * max(abs(other.value) for other in modes)))
            near = complex(_ASIDE * abs(mode.value.imag), mode.value.imag) if near.imag else near
            if len(trials) == 1:
                previous, value = (mode, values_of(model.state)), float(guesses[1])
                continue
            tolerance = rtol * max(abs(value), least_size)
            if not _is_enclosed(trials, tolerance):
                previous, value = (mode, values_of(model.state)), _next_value(trials, tolerance)
                continue
            before, last = trials[-2:]
            if abs(before.rate) < abs(last.rate) and abs(before.value - value) <= tolerance:
                value, (mode, state) = before.value, previous
                assign(value)
                write_values(model.state, state)
            return value, mode
    raise _no_onset(trials)


class _Trial(NamedTuple):
    value: float
    rate: float
    noise: float  # of the rate


def _no_onset(trials: list[_Trial]) -> ConvergenceError:
    values, best = [trial.value for trial in trials], min(trials, key=lambda trial: abs(trial.rate))
    return ConvergenceError(
        f"no onset was found between {min(values):g} and {max(values):g}; the growth rate nearest to zero is "
        f"{best.rate:.3g}, at {best.value:g}. Try other guesses, or follow another mode with `near`."
    )


def _opposite(trials: list[_Trial]) -> _Trial | None:
    """Return the nearest trial whose growth rate has the other sign than the last one's."""
    last = trials[-1]
    others = [trial for trial in trials[:-1] if trial.rate * last.rate <= 0]
    return min(others, key=lambda trial: abs(trial.value - last.value), default=None)


def _is_enclosed(trials: list[_Trial], tolerance: float) -> bool:
    """Return whether the rate passes through zero beside the last value. A short secant step would not prove that."""
    last, other = trials[-1], _opposite(trials)
    if all(abs(trial.rate) <= trial.noise for trial in trials):
        raise InputError(
            "the leading mode neither grows nor decays at either guess, as a conserved quantity's does. "
            "Move `near` to the mode that is meant, and lower `count`."
        )
    if other is None or abs(other.value - last.value) > tolerance:
        return False
    width, change = abs(other.value - last.value), abs(other.rate - last.rate)
    far = [trial for trial in trials if abs(trial.value - last.value) > _MUCH_WIDER * width]
    if far and change > _JUMP * max(abs(trial.rate) for trial in far):
        raise ConvergenceError(
            f"no onset was found: the growth rate jumps from {other.rate:.3g} to {last.rate:.3g} at {last.value:g}. "
            "Another mode may have come among the nearest there: raise `count`."
        )
    return True


def _next_value(trials: list[_Trial], tolerance: float) -> float:
    """Take a secant step, but stay between values with opposite signs, or else near the last two."""
    before, last = trials[-2:]
    other, is_flat = _opposite(trials), abs(last.rate - before.rate) <= 1e-9 * abs(last.rate)
    if len(trials) == 2 and (is_flat or abs(last.rate - before.rate) <= last.noise):
        raise InputError(
            f"the growth rate is {last.rate:.3g} at {before.value:g} and {last.value:g}. "
            "Does the model read the parameter?"
        )
    if is_flat and other is None:
        raise _no_onset(trials)
    stride = last.value - before.value
    step = math.inf if is_flat else -last.rate * stride / (last.rate - before.rate)
    if other is not None:
        room = other.value - last.value
        is_slow = len(trials) > 3 and abs(last.rate) > abs(trials[-3].rate) / 2
        step = step if 0 <= step / room < 1 and not is_slow else room / 2
        return last.value + math.copysign(max(abs(step), tolerance / 2), room)
    step = math.copysign(np.clip(abs(step), tolerance / 2, _FARTHEST * abs(stride)), step)
    keeps_sign = all(trial.value * last.value > 0 for trial in trials)  # a viscosity must
    would_cross = (last.value + step) * last.value <= 0 and abs(last.value) > tolerance
    return last.value / 2 if keeps_sign and would_cross else last.value + step
