"""Time steps on the tape: a block for each stage, and one that combines them.

A scheme's code is linear in the states. So run on unit vectors in their place, it tells the weights of every stage.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block, get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import CombinationBlock, Data, ReplayedBlock, holding
from firedrake_lps.analysis.adjoints.equation import AdjointEquation
from firedrake_lps.analysis.adjoints.readings import Refusal
from firedrake_lps.analysis.adjoints.sensitivity import without_cofunctions
from firedrake_lps.analysis.adjoints.solves import denormalizer
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.timestepping.past import Past, Solve, Stage
from firedrake_lps.timestepping.schemes import combination
from firedrake_lps.timestepping.start import extrapolated, short_steps
from firedrake_lps.timestepping.stepper import TimeStepper
from firedrake_lps.timestepping.strategies import in_parts

_PARTS = ("known_rate", "wind", "old")  # of a Stage, in the order of `StageEquations.functions`


def advance(function: Callable[..., None], stepper: TimeStepper, *arguments: Any, **keywords: Any) -> None:
    """Take a step, and record the attempt that was accepted."""
    stepper._start()
    t = stepper.t

    def move(past: Past, solve: Solve, last: Stage) -> Past:
        return in_parts(stepper.scheme, solve, past, t, stepper.last_dt, stepper._parts)

    _tape_of(stepper).record(lambda: function(stepper, *arguments, **keywords), move)


def start(function: Callable[..., None], stepper: TimeStepper) -> None:
    """Make the first state consistent if that is due, and record it."""

    def move(past: Past, solve: Solve, last: Stage) -> Past:
        state = extrapolated(short_steps(solve, stepper.t, past.states[0], last.time))
        return dataclasses.replace(past, states=(state, *past.states[1:]))

    if stepper._must_start and stepper.step == 0:
        _tape_of(stepper).record(lambda: function(stepper), move)


def read_residual(function: Callable[..., Any], stepper: TimeStepper) -> Any:
    """Return the stepper's residual. If the tape has not kept what that reads, refuse a functional of it."""
    if stepper._taped and not stepper._taped.has_last_stage:
        message = "the tape cannot follow a force or a flux that was made after the step. Make it before the first."
        block = Refusal([stepper.model.state], message)
        for holder in stepper._taped.holders.values():
            block.add_output(holder.create_block_variable())
    return function(stepper)


def _tape_of(stepper: TimeStepper) -> "_StepperTape":
    stepper._taped = stepper._taped or _StepperTape(stepper)
    return stepper._taped


class _StepperTape:
    """Keeps the stepper's past in a few Functions. New ones at each step would defeat a checkpoint schedule."""

    def __init__(self, stepper: TimeStepper) -> None:
        self._stepper, self.model, self.equations = stepper, stepper.model, stepper._equations
        without_cofunctions(self.equations.residual)  # refuses now what the adjoint would
        self.scratch = [self.model.state, *self.equations.functions]
        self.data = Data.of(self.equations.residual.expressions(), but=self.scratch)
        self.data |= Data(constants=(self.model.time, *self.equations.constants))
        self.denormalize = denormalizer(self.model)
        read = all_coefficients(self.equations.residual.expressions())
        parts = zip(_PARTS, self.equations.functions, strict=True)
        self.holders = {name: holder for name, holder in parts if any(holder is function for function in read)}
        self.has_last_stage = False
        self._slots: dict[Any, fd.Function] = {("state", 0): self.model.state}

    @cached_property
    def adjoint(self) -> AdjointEquation:
        model, equations = self.model, self.equations
        options = dataclasses.replace(equations.options, preset=equations.solver.preset)
        if equations.solver.has_fallen_back:  # the user's parameters were for another solver
            options = dataclasses.replace(options, solver_parameters=None)
        return AdjointEquation(
            equations.residual, model.state, model.bcs, model.nullspace, equations.smoothing, options
        )

    def _slot(self, key: Any, values: np.ndarray) -> fd.Function:
        """Return a Function with these values. If it had others, it is a new constant of the tape."""
        if key not in self._slots:
            self._slots[key] = fd.Function(self.model.state.function_space())
        slot = self._slots[key]
        if on_any_rank(slot.comm, not np.array_equal(values_of(slot), values)):
            write_values(slot, values)
            slot.create_block_variable()
        return slot

    def _entries(self, past: Past) -> dict[Any, np.ndarray]:
        states = {("state", age): state for age, state in enumerate(past.states[: self._stepper.scheme.levels])}
        return states | ({} if past.rate is None else {"rate": past.rate})

    def record(self, run: Callable[[], None], move: Callable[[Past, Solve, Stage], Past]) -> None:
        """Run the stepper, and then record what `move` says that it did."""
        before = self._stepper._present_past().newest(self._stepper.scheme.levels)
        with stop_annotating():
            with self.equations.logged() as solved:
                run()
            after = self._entries(self._stepper._present_past())
            write_values(self.model.state, before.states[0])
            sources = [self._slot(key, values) for key, values in self._entries(before).items()]
            units = iter(np.eye(len(sources) + len(solved)))
            states = tuple(next(units) for _ in before.states)
            past = dataclasses.replace(before, states=states, rate=None if before.rate is None else next(units))
            stages: list[tuple[float, Stage]] = []

            def note(start_time: float, stage: Stage) -> np.ndarray:
                stages.append((start_time, stage))
                return next(units)

            traced = self._entries(move(past, note, solved[-1][0]))
            for number, (stage, (_, values)) in enumerate(zip(stages, solved[-len(stages) :], strict=True)):
                block = _StageBlock(self, sources, *stage)
                sources = [*sources, self._put(block, ("stage", number), values)]
            self.has_last_stage = self._stepper._has_readers
            if self.has_last_stage:
                self._put_holders(sources, stages[-1][1])
            block = CombinationBlock(sources, np.array([traced[key][: len(sources)] for key in after]))
            for key, values in after.items():
                self._put(block, key, values)

    def _put_holders(self, sources: Sequence[fd.Function], stage: Stage) -> None:
        """Record the Functions that hold a stage's parts for the residual."""
        parts = [stage.old if (part := getattr(stage, name)) is None else part for name in self.holders]
        get_working_tape().add_block(block := CombinationBlock(sources, np.array(parts)[:, : len(sources)]))
        for holder in self.holders.values():
            block.add_output(holder.create_block_variable())

    def _put(self, block: Block, key: Any, values: np.ndarray) -> fd.Function:
        if not block.get_outputs():
            get_working_tape().add_block(block)
        slot = self._slot(key, values)
        block.add_output(slot.create_block_variable())
        return slot


class _StageBlock(ReplayedBlock):
    def __init__(self, tape: _StepperTape, sources: Sequence[fd.Function], start_time: float, stage: Stage) -> None:
        parts = {name: part[: len(sources)] for name in _PARTS if (part := getattr(stage, name)) is not None}
        used = np.flatnonzero(np.any([*parts.values()], axis=0)).tolist()
        super().__init__(tape.model.mesh, [sources[i] for i in used], tape.data, tape.model.bcs, tape.scratch)
        self._tape, self._start_time, self._stage = tape, start_time, dataclasses.replace(stage, guess=None)
        self._weights = {name: weights[used] for name, weights in parts.items()}

    def _filled(self, sources: list[np.ndarray]) -> Stage:
        parts: dict[str, Any] = {name: combination(weights, sources) for name, weights in self._weights.items()}
        return dataclasses.replace(self._stage, **parts)

    def compute(self, sources: list[np.ndarray]) -> Any:
        values = self._tape.equations.solve(self._start_time, self._filled(sources))
        return backend.as_checkpoint(holding(self._tape.model.state.function_space(), values))

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        tape = self._tape
        tape.equations.pose(self._start_time, self._filled(sources))
        write_values(tape.model.state, output)
        tape.adjoint.solve(tape.denormalize(values_of(seed)))
        holders = dict(zip(_PARTS, tape.equations.functions, strict=True))
        needed = self._weights if any(index < len(sources) for index in wanted) else ()
        by_part = {name: tape.adjoint.by(holders[name]) for name in needed}
        return [
            combination([self._weights[name][index] for name in by_part], [*by_part.values()])
            if index < len(sources)
            else tape.adjoint.by(self.function_at(index))
            for index in wanted
        ]
