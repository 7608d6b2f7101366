"""Where pyadjoint comes in."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import annotate_tape

P = ParamSpec("P")
T = TypeVar("T")


def taped(recorder: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """While pyadjoint annotates, hand a function and its arguments to ``"module:name"`` in `analysis.adjoints`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
            if not annotate_tape():
                return function(*arguments, **keywords)
            return pkgutil.resolve_name(f"firedrake_lps.analysis.adjoints.{recorder}")(function, *arguments, **keywords)

        return wrapper

    return decorate


def as_checkpoint(function: fd.Function) -> Any:
    """Return what a block's recomputation gives the tape, which may keep it on disk."""
    return maybe_disk_checkpoint(function)
