"""Finds the variables that a user's callbacks can reach, so that a resume does not lose them in silence."""

import contextlib
import dis
import functools
import inspect
import pickle
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd

from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.runs.storage.encoding import is_plain
from firedrake_lps.timestepping.stepper import TimeStepper

HOLDERS = (TimeStepper, Average, fd.Function, fd.Cofunction, fd.Constant)
_DEEPEST = 6
_NEVER_OPENED = ("firedrake_lps", "firedrake", "ufl", "pyop2", "pyadjoint")  # also where they are not installed


class Variable(NamedTuple):
    """One of the `HOLDERS` or a plain value, its name in the user's code, and the dictionary that has it, if any."""

    name: str
    value: Any
    namespace: dict[Any, Any] | None = None

    def digest(self) -> object:
        """Return what changes whenever this rank's share of the value does."""
        value = self.value
        if isinstance(value, TimeStepper):
            return value.step, value.t
        if isinstance(value, Average):
            return value.duration, value.previous_time
        if isinstance(value, fd.Constant):
            return value.values().tobytes()
        return zlib.crc32(values_of(value).data if isinstance(value, HOLDERS) else pickle.dumps(value))


def variables_of(name: str, value: Any) -> Iterator[Variable]:
    """Yield the variables in an object, or those that a function reads. Other libraries' objects are not opened."""
    return _walk(Variable(name, value), set(), 0)


def _walk(variable: Variable, seen: set[int], depth: int) -> Iterator[Variable]:
    value = variable.value
    if isinstance(value, HOLDERS) or is_plain(value):
        yield variable
    elif id(value) not in seen and depth < _DEEPEST:
        seen.add(id(value))
        for child in [*members_of(variable.name, value), *_read_by(variable.name, value)]:
            yield from _walk(child, seen, depth + 1)


def namespace_of(value: Any) -> dict[Any, Any] | None:
    """Return a dictionary, or the attributes of an object of the user's own class."""
    if isinstance(value, dict):
        return value
    is_own = isinstance(value, types.SimpleNamespace) or _is_users(type(value).__module__)
    return getattr(value, "__dict__", None) if is_own and not inspect.isclass(value) else None


def members_of(name: str, value: Any) -> list[Variable]:
    """Return the entries of a collection, or the attributes of a user's object."""
    if isinstance(value, list | tuple):
        return [Variable(f"{name}[{place}]", entry) for place, entry in enumerate(value)]
    if isinstance(value, dict):
        return [Variable(f"{name}[{key!r}]", entry, value) for key, entry in value.items() if is_plain(key)]
    namespace = namespace_of(value) or {}
    return [Variable(f"{name or type(value).__name__}.{key}", entry, namespace) for key, entry in namespace.items()]


def _read_by(name: str, function: Any) -> list[Variable]:
    """Return what a function of any kind can read besides its arguments."""
    if isinstance(function, functools.partial):
        parts = Variable(f"{name}.args", function.args), Variable(f"{name}.keywords", function.keywords)
        return [Variable(name, function.func), *parts]
    if inspect.ismethod(function) or inspect.isbuiltin(function):
        owner = function.__self__
        return [Variable(type(owner).__name__, owner), Variable(name, getattr(function, "__func__", None))]
    if not inspect.isfunction(function):
        return [Variable(name, type(function).__call__)] if callable(function) and namespace_of(function) else []
    if name and not _is_users(function.__module__):
        return []
    code = function.__code__
    found = {key: function.__globals__[key] for key in _global_names(code) if key in function.__globals__}
    for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it may have no value yet
            found[key] = cell.cell_contents
    defaults = function.__defaults__ or ()
    found |= zip(code.co_varnames[code.co_argcount - len(defaults) :], defaults, strict=False)
    found |= function.__kwdefaults__ or {}
    return [Variable(key, value) for key, value in found.items()]


def _global_names(code: types.CodeType) -> list[str]:
    inner = [name for part in code.co_consts if inspect.iscode(part) for name in _global_names(part)]
    return [i.argval for i in dis.get_instructions(code) if i.opname in ("LOAD_GLOBAL", "STORE_GLOBAL")] + inner


def _is_users(module_name: str | None) -> bool:
    """Return whether a module is neither Python's, nor an installed library, nor this package."""
    package = (module_name or "").partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and ("site-packages" in path or "dist-packages" in path)
    return not is_installed and package not in (*sys.stdlib_module_names, *_NEVER_OPENED)
