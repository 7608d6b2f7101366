"""Time steps on the tape: a block for each stage, and one that combines them, with the weights of the traced step."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block, get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import CombinationBlock, Data, ReplayedBlock, within_timestep
from firedrake_lps.analysis.adjoints.constants import keep_constants
from firedrake_lps.analysis.adjoints.equation import AdjointEquation, warn_if_unconverged
from firedrake_lps.analysis.adjoints.readings import Refusal
from firedrake_lps.analysis.adjoints.sensitivity import without_cofunctions
from firedrake_lps.analysis.adjoints.solves import denormalizer
from firedrake_lps.analysis.adjoints.writes import agreed_variable, follow_unseen_write, note_values
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import essential_bcs
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.solvers.parameters import in_effect
from firedrake_lps.timestepping.balance import StepBalance
from firedrake_lps.timestepping.record import SolvedStage, StepRecord
from firedrake_lps.timestepping.schemes import combination
from firedrake_lps.timestepping.step import Past, Stage
from firedrake_lps.timestepping.stepper import TimeStepper


def record(function: Callable[..., StepRecord], stepper: TimeStepper, *arguments: Any) -> StepRecord:
    """Take a step or a consistent start, and record the attempt that was accepted."""
    notes = backend.notes_on(stepper)
    if "tape" not in notes:
        notes["tape"] = _StepperTape(stepper)
    return notes["tape"].record(lambda: function(stepper, *arguments))


def load_stage(
    function: Callable[..., None], balance: StepBalance, step: StepRecord, number: int, solved: SolvedStage
) -> None:
    """Give a force or a flux the data of a stage. If the tape has not kept them, refuse a functional of it."""
    targets = {"state": balance.state, **balance.forms.holders}
    tape = backend.notes_on(step).get("tape")
    block: Block | None = None
    with stop_annotating():
        function(balance, step, number, solved)
        if tape is not None and tape.balanced_step is step:
            slots = [tape.slots["balanced", number, name] for name in targets]
            for slot in slots:
                follow_unseen_write(slot)
            block = CombinationBlock([within_timestep(slot) for slot in slots], np.eye(len(slots)))
            get_working_tape().add_block(block)
        elif tape is not None:
            message = "the tape cannot follow a force or a flux that was made after the step. Make it before the first."
            block = Refusal([tape.model.state], message)
        for target in targets.values():
            variable = target.create_block_variable()
            if block is not None:
                block.add_output(variable)
            note_values(target)


class _StepperTape:
    """Keeps the stepper's past in a few Functions. New ones at each step would defeat a checkpoint schedule.

    Attributes
    ----------
    slots
        Those Functions.
    balanced_step
        The step whose balanced stages they hold.
    """

    def __init__(self, stepper: TimeStepper) -> None:
        self._stepper = stepper
        self.model = stepper.model
        self.equations = stepper.equations
        forms = self.equations.forms
        without_cofunctions(forms.residual)  # refuses now what the adjoint would
        self.scratch = [self.model.state, *forms.holders.values()]
        self.data = Data.of(forms.residual.expressions(), but=self.scratch)
        self.data |= Data(constants=(self.model.time, forms.weight, forms.old_time, forms.theta))
        self.denormalize = denormalizer(self.model)
        self.slots: dict[Any, fd.Function] = {("state", 0): self.model.state}
        self.balanced_step: StepRecord | None = None
        self._last_variable = None

    @cached_property
    def adjoint(self) -> AdjointEquation:
        model, equations = self.model, self.equations
        residual = equations.forms.residual
        options = dataclasses.replace(equations.options, preset=equations.solver.preset)
        warn_if_unconverged(in_effect(options.solver_parameters, options.options_prefix), residual, model.state)
        if equations.solver.has_fallen_back:  # the user's parameters were for another solver
            options = dataclasses.replace(options, solver_parameters=None)
        bcs = essential_bcs(model)
        return AdjointEquation(residual, model.state, bcs, model.nullspace, equations.smoothing, options)

    def record(self, run: Callable[[], StepRecord]) -> StepRecord:
        """Run the stepper, and then put what it did on the tape."""
        keep_constants((self.data | Data.of([*map(boundary_expression, self.model.bcs)])).constants)
        first_variable = agreed_variable(self.model.state)
        self._follow_state()
        with stop_annotating():
            step = run()
            after = self._entries(self._stepper.snapshot().past)
            sources = self._slots_before(step)
            tied = first_variable if len(sources) > 1 else None
            for number, (traced, solved) in enumerate(zip(step.traced.stages, step.course.stages, strict=True)):
                block = _StageBlock(self, sources, traced, tied)
                sources = [*sources, *self._put(block, {("stage", number): solved.state})]
            if self._stepper.balance is not None:
                self._put_balanced_stages(step, sources)
            self._combine(sources, self._entries(step.traced.after), after)
            self._last_variable = self.model.state.block_variable
        backend.notes_on(step)["tape"] = self
        return step

    def _follow_state(self) -> None:
        """Restart if the tape has seen the state written, even with the same values: a replay may bring others."""
        variable = self.model.state.block_variable
        is_written = variable is not self._last_variable and variable.creation_timestep >= 0
        is_same = not self._stepper.has_changed_state()
        if not follow_unseen_write(self.model.state) and is_written and is_same:
            self._stepper.restart()

    def _entries(self, past: Past) -> dict[Any, np.ndarray]:
        states = {("state", age): state for age, state in enumerate(past.states[: self._stepper.scheme.levels])}
        return states | ({} if past.rate is None else {"rate": past.rate})

    def _slots_before(self, step: StepRecord) -> list[fd.Function]:
        write_values(self.model.state, step.course.before.states[0])
        slots = [self._slot(key, values) for key, values in self._entries(step.course.before).items()]
        for slot in slots[1:]:  # an earlier tape may have left them
            follow_unseen_write(slot)
        return slots

    def _slot(self, key: Any, values: np.ndarray) -> fd.Function:
        """Return a Function with these values. If it had others, it is a new constant of the tape."""
        if key not in self.slots:
            self.slots[key] = fd.Function(self.model.state.function_space())
        slot = self.slots[key]
        if on_any_rank(slot.comm, not np.array_equal(values_of(slot), values)):
            write_values(slot, values)
            slot.create_block_variable()
        return slot

    def _put_balanced_stages(self, step: StepRecord, sources: Sequence[fd.Function]) -> None:
        """Record what forces and fluxes read."""

        def arrays(stages: Sequence[SolvedStage]) -> dict[Any, np.ndarray]:
            found: dict[Any, np.ndarray] = {}
            for number, solved in enumerate(stages):
                parts = {"state": solved.state, **self.equations.forms.arrays_of(solved.stage)}
                found |= {("balanced", number, name): values for name, values in parts.items()}
            return found

        self._combine(sources, arrays(step.balanced_stages(step.traced)), arrays(step.balanced_stages(step.course)))
        self.balanced_step = step

    def _combine(
        self, sources: Sequence[fd.Function], weights: Mapping[Any, np.ndarray], values: Mapping[Any, np.ndarray]
    ) -> None:
        rows = np.array([weights[key][: len(sources)] for key in values])
        self._put(CombinationBlock(sources, rows), values)

    def _put(self, block: Block, outputs: Mapping[Any, np.ndarray]) -> list[fd.Function]:
        get_working_tape().add_block(block)
        slots = [self._slot(key, values) for key, values in outputs.items()]
        for slot in slots:
            block.add_output(slot.create_block_variable())
            note_values(slot)
        return slots


class _StageBlock(ReplayedBlock):
    """`tied` is the block variable of the step's first state, if the step also reads what came before that."""

    def __init__(self, tape: _StepperTape, sources: Sequence[fd.Function], traced: SolvedStage, tied: Any) -> None:
        parts = {"old": traced.stage.old, **tape.equations.forms.arrays_of(traced.stage)}
        used = np.flatnonzero(np.any([weights[: len(sources)] for weights in parts.values()], axis=0)).tolist()
        super().__init__(tape.model.mesh, [sources[i] for i in used], tape.data, tape.model.bcs, tape.scratch)
        self._tape = tape
        self._traced = traced
        self._tied = tied
        self._weights = {name: weights[used] for name, weights in parts.items()}

    def _filled(self, sources: list[np.ndarray]) -> Stage:
        if self._tied is not None and self._tied.is_control:
            raise InputError(
                "the control is a state in the middle of a run, but the scheme also reads the steps before it, which "
                "another state would not have. Call stepper.restart() where you make the Control."
            )
        parts: dict[str, Any] = {name: combination(weights, sources) for name, weights in self._weights.items()}
        return dataclasses.replace(self._traced.stage, **parts)

    def compute(self, sources: list[np.ndarray]) -> Any:
        values = self._tape.equations.solve(self._traced.start_time, self._filled(sources))
        return backend.as_checkpoint(holding(self._tape.model.state.function_space(), values))

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        tape = self._tape
        tape.equations.pose(self._traced.start_time, self._filled(sources))
        write_values(tape.model.state, output)
        load = tape.denormalize(values_of(seed))
        tape.adjoint.solve(load)
        by_part = self._by_parts(load) if any(index < len(sources) for index in wanted) else {}

        def by_source(index: int) -> np.ndarray:
            return combination([self._weights[name][index] for name in by_part], list(by_part.values()))

        return [by_source(i) if i < len(sources) else tape.adjoint.by(self.function_at(i)) for i in wanted]

    def _by_parts(self, load: np.ndarray) -> dict[str, np.ndarray]:
        """Return the derivatives by the stage's arrays. A solve leaves the null part of `old` as it is."""
        adjoint = self._tape.adjoint
        by_part = {name: adjoint.by(holder) for name, holder in self._tape.equations.forms.holders.items()}
        by_part["old"] = by_part.get("old", 0) + adjoint.solver.null_part(load)
        return by_part
