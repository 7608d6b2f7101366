"""Where pyadjoint comes in."""

import contextlib
import functools
import importlib
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
from firedrake.adjoint_utils.blocks import FunctionAssignBlock, SubfunctionBlock
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Tape, annotate_tape, continue_annotation, get_working_tape, set_working_tape, stop_annotating

from firedrake_lps.backend.elements import is_real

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


@contextlib.contextmanager
def own_tape() -> Iterator[Tape]:
    """Annotate on a new tape for a while, and then go on as before."""
    with set_working_tape(Tape()), stop_annotating():
        # Firedrake's `assemble` needs this module on a tape. Its first import makes another tape the working one.
        importlib.import_module("firedrake.adjoint")
        continue_annotation()
        yield get_working_tape()


def notes_on(holder: Any) -> dict[str, Any]:
    """Return a dictionary that lives as long as an object, for what the tape has to remember of it."""
    return vars(holder).setdefault("_firedrake_lps_notes", {})


def tape_cache(tape: Any) -> dict[Any, Any]:
    """Return a dictionary that lives until the tape is cleared."""
    return vars(tape.get_blocks()).setdefault("_firedrake_lps_cache", {})


def add_variable_as_dependency(block: Any, variable: Any) -> None:
    """Let a block depend on a block variable that need not be its Function's present one."""
    variable.will_add_as_dependency()
    block._dependencies.append(variable)


def tape_listener(tape: Any, kind: Callable[[], T]) -> T:
    """Return the tape's one listener of a kind. It is called with each block so far, and then with each new one."""
    blocks, listeners = tape.get_blocks(), tape_cache(tape)
    if kind not in listeners:
        listener: Any = listeners.setdefault(kind, kind())
        append = blocks.append
        for block in blocks:
            listener(block)
        blocks.append = lambda block: (listener(block), append(block))[1]
    return listeners[kind]


def sum_broadcast_over_ranks(block: Any) -> None:
    """Mend the adjoint of ``function.assign(number)``, for which Firedrake sums one rank's entries only."""
    if not isinstance(block, FunctionAssignBlock) or block.expr is not None:
        return
    own = block.evaluate_adj_component

    def evaluate(inputs: Any, seeds: list[Any], variable: Any, *others: Any) -> Any:
        source, seed = variable.output, seeds[0]
        is_number = isinstance(source, float) or (isinstance(source, fd.Function) and is_real(source))
        if not is_number or not isinstance(seed, fd.Cofunction) or any(map(is_real, seed.function_space())):
            return own(inputs, seeds, variable, *others)
        total = seed.comm.allreduce(sum(dat.data_ro.sum() for dat in seed.dat))
        if isinstance(source, float):
            return total
        derivative = fd.Cofunction(source.function_space().dual())
        derivative.dat.data_wo[...] = total
        return derivative

    block.evaluate_adj_component = evaluate


def whole_function(function: Any) -> tuple[fd.Function, int] | None:
    """Return the Function that this is one of the ``subfunctions`` of, and its place there."""
    return tuple(function._ad_args) if getattr(function, "block_class", None) is SubfunctionBlock else None


def as_checkpoint(function: fd.Function) -> Any:
    """Return what a block's recomputation gives the tape, which may keep it on disk."""
    return maybe_disk_checkpoint(function)
