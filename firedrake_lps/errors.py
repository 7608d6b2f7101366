"""The package's exceptions, and the checks of plain values that raise them."""

import importlib
import math
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_STOPPED = 1, 2, 75


class LPSError(Exception):
    """Base of the package's errors. Each is raised on all ranks together."""


class InputError(LPSError, ValueError):
    """An argument, mesh or file cannot be used. The message names the cause."""


class NoPatchesError(InputError):
    """A mesh is no uniform refinement of another."""


class UnstableProjectionError(InputError):
    """An element and a projection space have a local inf-sup constant of zero."""


class CheckpointError(InputError):
    """A checkpoint is damaged, foreign, too new, or belongs to another problem."""


class OutputError(LPSError, OSError):
    """A run folder cannot be written."""


def require_finite(name: str, value: float) -> float:
    """Return a number of Python, NumPy or Firedrake as a float, if it is finite."""
    if not math.isfinite(number := _as_float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return number


def require_positive(name: str, value: float, *, or_zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero."""
    if not math.isfinite(number := _as_float(value)) or number < 0 or (number == 0 and not or_zero):
        kind = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be a finite, {kind} number, not {value!r}")
    return number


def _as_float(value: float) -> float:
    try:
        return math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        return math.nan


def require_integer(name: str, value: int, *, minimum: int) -> int:
    """Return `value` if it is an integer of at least `minimum`."""
    if not isinstance(value, numbers.Integral) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def choose(name: str, key: str, options: Mapping[str, T]) -> T:
    """Return ``options[key]``, or list the choices."""
    if key not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {key!r}")
    return options[key]


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise InputError(f"cannot import {module} ({error}). Run: pip install 'firedrake-lps[{extra}]'") from error


class UnsupportedError(InputError):
    """An expression that the patch kernels cannot evaluate."""
