"""A callback's plain data as JSON, and back with their types. No pickle is involved, so reading runs no code."""

import numbers
from collections import deque
from typing import Any

import numpy as np

_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "deque": deque}
_GENERATORS = {
    kind.__name__: kind
    for kind in (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)
}
MUTABLE = (dict, list, set, deque, np.ndarray, np.random.Generator)


def is_plain(value: Any) -> bool:
    """Return whether a value is made of numbers, text, arrays, random generators and Python's collections alone."""
    if isinstance(value, dict):
        return all(map(is_plain, value)) and all(map(is_plain, value.values()))
    if type(value) in _COLLECTIONS.values():
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcU"
    return value is None or isinstance(value, str | int | float | complex | np.random.Generator)


def encoded(value: Any) -> Any:
    """Return a plain value as one that strict JSON can hold. All but text, truth values and integers get a tag."""
    if isinstance(value, np.ndarray | np.generic):
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: encoded(value.ravel().tolist()), "dtype": value.dtype.str, "shape": list(value.shape)}
    if isinstance(value, np.random.Generator):
        return {"generator": encoded(value.bit_generator.state)}
    if isinstance(value, dict):
        return {"dict": [[encoded(key), encoded(entry)] for key, entry in value.items()]}
    if type(value) in _COLLECTIONS.values():
        entries = sorted(value, key=repr) if isinstance(value, set) else value
        return {type(value).__name__: [encoded(entry) for entry in entries]}
    if isinstance(value, numbers.Integral | str | None):
        return value
    if isinstance(value, complex):
        return {"complex": repr(value)}
    return float(value) if np.isfinite(value) else {"float": repr(float(value))}


def decoded(value: Any) -> Any:
    """Undo `encoded`."""
    if not isinstance(value, dict):
        return value
    tag, contents = next(iter(value.items()))
    match tag:
        case "array" | "scalar":
            array = np.array(decoded(contents), dtype=value["dtype"]).reshape(value["shape"])
            return array if tag == "array" else array[()]
        case "generator":
            state = decoded(contents)
            generator = np.random.Generator(_GENERATORS[state["bit_generator"]]())
            generator.bit_generator.state = state
            return generator
        case "dict":
            return {decoded(key): decoded(entry) for key, entry in contents}
        case "complex":
            return complex(contents)
        case "float":
            return float(contents)
    return _COLLECTIONS[tag](map(decoded, contents))


def put_into(old: Any, new: Any) -> Any:
    """Return the new value: in the old object if that can take it, since the script may have other names for that."""
    if not isinstance(old, MUTABLE) or not isinstance(old, type(new)):
        return new
    if isinstance(old, np.ndarray):
        if old.shape != new.shape or not old.flags.writeable:
            return new
        old[...] = new
    elif isinstance(old, np.random.Generator):
        old.bit_generator.state = new.bit_generator.state
    elif isinstance(old, dict):
        entries = {key: put_into(old.get(key), entry) for key, entry in new.items()}
        old.clear()
        old.update(entries)
    elif isinstance(old, set):
        old.clear()
        old.update(new)
    else:
        old.clear()
        old.extend(new)
    return old
