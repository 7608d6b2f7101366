"""A user's values as plain data, and as JSON that every reader accepts. Nothing here needs Firedrake."""

import dataclasses
import json
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def as_numbers(value: Any) -> np.ndarray:
    """Return numbers, Constants, Functions in the Real space, or nested sequences of them, as an array."""
    if isinstance(value, list | tuple):
        return np.array([as_numbers(entry) for entry in value], dtype=float)
    if hasattr(value, "ufl_shape"):
        return np.reshape(value.values(), value.ufl_shape) if value.ufl_shape else np.array(float(value))
    if np.iscomplexobj(value):
        raise TypeError("a complex number has no single real value")
    return np.asarray(value, dtype=float)


def as_plain(value: Any) -> Any:
    """Return a value as dictionaries, sequences, text and Python's numbers. What has no such form becomes its text."""
    if isinstance(value, np.ndarray | np.bool_):
        return as_plain(value.tolist())
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, numbers.Complex):
        return {"real": float(value.real), "imag": float(value.imag)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: as_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {_as_key(key): as_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return (tuple if isinstance(value, tuple) else list)(map(as_plain, value))
    try:
        return as_numbers(value).tolist()
    except (TypeError, ValueError, AttributeError):
        return str(value)


def to_json(value: Any, *, not_finite: Callable[[float], Any] = repr, indent: int | None = None) -> str:
    """Return strict JSON, which has no word for NaN or infinity: by default they become the text that `float` reads."""

    def strict(entry: Any) -> Any:
        if isinstance(entry, dict):
            return {key: strict(inner) for key, inner in entry.items()}
        if isinstance(entry, list | tuple):
            return list(map(strict, entry))
        return not_finite(entry) if isinstance(entry, float) and not math.isfinite(entry) else entry

    return json.dumps(strict(as_plain(value)), indent=indent, allow_nan=False)


def _as_key(key: Any) -> Any:
    key = as_plain(key)
    return key if isinstance(key, str | int) or (isinstance(key, float) and math.isfinite(key)) else str(key)
