"""Tells the tape of values that were written behind its back: through ``dat.data``, or while it was paused."""

import zlib
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block, get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import holding, values_of
from firedrake_lps.errors import InputError
from firedrake_lps.parallel import on_any_rank


def saved_values(function: Any, saved: Any) -> np.ndarray:
    """Return the owned entries that a checkpoint means. After ``function.assign(real)`` it is that Real Function."""
    if backend.is_real(saved) and not backend.is_real(function):
        with stop_annotating():
            saved = fd.Function(function.function_space()).assign(saved)
    return values_of(saved)


def note_values(function: Any) -> None:
    """Remember what a Function's present block variable stands for. A schedule may drop its checkpoint."""
    backend.notes_on(function.block_variable)["seen"] = _fingerprint(function)


def _fingerprint(function: Any) -> tuple[object, int]:
    """A replay of an earlier tape has changed that one's checkpoints, so the tape is part of it."""
    return backend.tape_cache(get_working_tape()).setdefault("stamp", object()), zlib.crc32(values_of(function).data)


def agreed_variable(holder: Any) -> Any:
    """Return a Function's or a mesh's block variable, in the same state on all ranks, and keep it alive. Collective.

    pyadjoint refers to it weakly. That of a finished tape goes when the garbage collector runs, on each rank at
    another time, and a rank that then makes a new checkpoint alone would wait for the others for ever.
    """
    variable = holder.block_variable
    state = variable.checkpoint is None, variable.creation_timestep, "seen" in backend.notes_on(variable)
    if len(set(holder.comm.allgather(state))) > 1:
        variable = holder.create_block_variable()
    backend.notes_on(holder)["variable"] = variable
    return variable


def follow_unseen_write(function: Any, *, is_guess: bool = False) -> bool:
    """Give a Function a new block variable if the present one has other values, and say if it did. Collective."""
    if part := backend.whole_function(function):
        function = part[0]
    variable = agreed_variable(function)
    if seen := backend.notes_on(variable).get("seen"):
        has_changed = seen != _fingerprint(function)
    else:
        with stop_annotating():
            has_changed = not np.array_equal(saved_values(function, variable.saved_output), values_of(function))
    has_changed = on_any_rank(function.comm, has_changed)
    if has_changed and is_guess:
        function.create_block_variable()
    elif has_changed:
        _UnseenWrite(function)
    note_values(function)
    return has_changed


def follow_unseen_move(mesh: backend.Mesh) -> None:
    """Do the same for a mesh, whose checkpoint is its coordinates. Collective."""
    saved = agreed_variable(mesh).checkpoint
    if isinstance(saved, fd.Function) and on_any_rank(
        mesh.comm, (values_of(saved) != values_of(mesh.coordinates)).any()
    ):
        mesh.create_block_variable()


def depends_on_control(tape: Any, variables: list[Any]) -> bool:
    """Return whether a control has a part in any of the variables. pyadjoint marks that only for derivatives."""
    if any(variable.is_control or variable.is_control_dependent for variable in variables):
        return True
    computed, cache = [variable for variable in variables if variable.creation_timestep >= 0], backend.tape_cache(tape)
    replay, changed = cache.get("dependents", (None, set()))
    # One pass serves a whole replay. A hit is checked anew, since a derivative may have other controls.
    if computed and (replay != tape.recompute_count or not changed.isdisjoint(computed)):
        changed = set()
        for block in tape.get_blocks():
            if any(variable.is_control or variable in changed for variable in block.get_dependencies()):
                changed.update(block.get_outputs())
        cache["dependents"] = tape.recompute_count, changed
    return not changed.isdisjoint(computed)


class _UnseenWrite(Block):
    """The new values are given data. But a control that was made of them still holds the old block variable."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        self._tape, self._values = get_working_tape(), values_of(function)
        self._message = (
            f"{function.name()} was changed behind the tape's back, after a control had a part in it. Change it with "
            "assign or interpolate while annotating, or inside stop_annotating(modifies=...) to cut that part off."
        )
        # After several such writes it is the first one's source that counts.
        source = backend.notes_on(function.block_variable).get("source", function.block_variable)
        backend.add_variable_as_dependency(self, source)
        self._tape.add_block(self)
        self.add_output(function.create_block_variable())
        backend.notes_on(function.block_variable)["source"] = source

    def recompute_component(self, inputs: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        (source,) = self.get_dependencies()
        if not source.is_control and depends_on_control(self._tape, [source]):
            raise InputError(self._message)
        values = saved_values(variable.output, inputs[0]) if source.is_control else self._values
        return backend.as_checkpoint(holding(variable.output.function_space(), values))

    def evaluate_adj_component(self, inputs: Any, seeds: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        if variable.is_control_dependent and not variable.is_control:
            raise InputError(self._message)
        return seeds[0] if variable.is_control else None
