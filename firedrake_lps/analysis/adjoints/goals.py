"""A user's functional of a model, differentiated on a tape of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.assemblies import AssembleBlock
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model

Goal = Callable[[Model], Any]


@dataclass(frozen=True)
class Linearization:
    """A goal's value, and its derivatives as owned entries.

    Attributes
    ----------
    by_residual
        That by the entries of the assembled residual, from which forces and fluxes are read.
    """

    value: float
    by_state: np.ndarray
    by_residual: np.ndarray


def value_of(goal: Goal, model: Model) -> float:
    """Return a goal, if that is one finite number. Collective."""
    return float(_number(goal(model)))


def _number(value: Any) -> float:
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(number, float | int) or not np.isfinite(float(number)):
        raise InputError(
            f"the goal must return one finite number, not {value!r}. For a force, call it and take a component: "
            'lambda flow: lps.BoundaryForce(flow, "wall")()[0].'
        )
    return number


def linearized(goal: Goal, model: Model) -> Linearization:
    """Differentiate a goal at the model's present state. Collective."""
    state = model.state
    with backend.own_tape() as tape:
        control = Control(state)
        value = _number(goal(model))
        _require_dependence(tape, value, state)
        by_state = values_of(ReducedFunctional(value, control).derivative())
        by_residual = np.zeros_like(by_state)
        for block in tape.get_blocks():
            seed = block.get_outputs()[0].adj_value if isinstance(block, AssembleBlock) else None
            if isinstance(seed, fd.Function) and seed.function_space() == state.function_space():
                by_residual += values_of(seed) if block.is_over_cells else 0
        tape.clear_tape()
    return Linearization(float(value), by_state, by_residual)


def _require_dependence(tape: Tape, value: float, state: fd.Function) -> None:
    reached = {v for block in tape.get_blocks() for v in block.get_dependencies() if v.output is state}
    for block in tape.get_blocks():
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    if not isinstance(value, AdjFloat) or value.block_variable not in reached:
        raise InputError(
            "the tape cannot follow the goal back to the solution. Compute it from the model that it is given, by "
            "assemble, a Probe, a force or a flux, and leave out float(), math and .dat.data."
        )
