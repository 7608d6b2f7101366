"""What all blocks share. They replay by lending the tape's values to the user's own Functions and Constants.

So no form is built or compiled again, and a stepper's solver serves all of its steps.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block, get_working_tape

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.constants import NO_CONSTANT_CONTROL, keep_constants
from firedrake_lps.analysis.adjoints.writes import (
    depends_on_control,
    follow_unseen_move,
    follow_unseen_write,
    saved_values,
)
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.errors import InputError
from firedrake_lps.models.placeholders import Lagged, Rate
from firedrake_lps.projection.fields import PatchField, all_coefficients, patch_fields


@dataclass(frozen=True)
class Data:
    """The Functions and Constants that forms or expressions read."""

    functions: tuple[Any, ...] = ()
    constants: tuple[fd.Constant, ...] = ()

    @classmethod
    def of(cls, expressions: Sequence[Any], but: Sequence[fd.Function] = ()) -> "Data":
        """Collect them, but for markers, patch fields and the given Functions."""
        weights = [ufl.as_ufl(w) for form in expressions if isinstance(form, ufl.FormSum) for w in form.weights()]
        everything = [*expressions, *weights, *(field.operand for field in patch_fields(expressions))]
        found = [f for f in all_coefficients(expressions) if not isinstance(f, PatchField | Rate | Lagged)]
        functions = tuple(f for f in found if not any(f is other for other in but))
        if any(map(is_component, functions)):
            raise InputError("the tape cannot follow a component such as w.sub(0) of a vector. Write w[0].")
        return cls(functions, tuple(dict.fromkeys(c for part in everything for c in backend.constants_in(part))))

    def __or__(self, other: "Data") -> "Data":
        functions = {id(function): function for function in self.functions + other.functions}
        return Data(tuple(functions.values()), tuple(dict.fromkeys(self.constants + other.constants)))


class _Settings:
    """What the tape does not hold: the Constants' values, and which value each condition has."""

    def __init__(self, constants: Sequence[fd.Constant], bcs: Sequence[fd.DirichletBC]) -> None:
        self._constants = [(constant, constant.dat.data_ro.copy()) for constant in constants]
        self._conditions = [backend.boundary_value_restorer(bc) for bc in bcs]

    def restore(self) -> None:
        for constant, values in self._constants:
            constant.dat.data[...] = values
        for restore in self._conditions:
            restore()


class ReplayedBlock(Block):
    """A computation from `sources`, which it is given as arrays, and from data, which it reads where they are.

    Parameters
    ----------
    scratch
        What it overwrites, and has to put back.
    """

    def __init__(
        self,
        mesh: backend.Mesh,
        sources: Sequence[fd.Function],
        data: Data,
        bcs: Sequence[fd.DirichletBC] = (),
        scratch: Sequence[fd.Function] = (),
    ) -> None:
        super().__init__()
        on_boundary = Data.of([boundary_expression(bc) for bc in bcs])
        if any(backend.share_data(function, other) for function in on_boundary.functions for other in scratch):
            raise InputError("the tape cannot follow a boundary value that reads the unknown. Give it a copy.")
        self._data, self._bcs, self._scratch, self._count = data | on_boundary, bcs, scratch, len(sources)
        self._settings = _Settings(self._data.constants, bcs)
        self._own_tape = get_working_tape()
        keep_constants(self._data.constants)
        follow_unseen_move(mesh)
        for function in self._data.functions:
            follow_unseen_write(function)
        for dependency in (*map(within_timestep, (*sources, *self._data.functions)), *self._data.constants, mesh):
            self.add_dependency(dependency)

    def compute(self, sources: list[np.ndarray]) -> Any:
        """Return the output."""
        raise NotImplementedError

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        """Return the derivative of the functional by the `wanted` dependencies, given the `seed`: by the output."""
        raise NotImplementedError

    def function_at(self, index: int) -> Any:
        """Return a dependency, unless it is one of the sources."""
        return None if index < self._count else self._data.functions[index - self._count]

    @contextlib.contextmanager
    def _lent(self, inputs: list[Any]) -> Iterator[list[np.ndarray]]:
        functions, count = self._data.functions, self._count
        self._refuse_other_controls(self.get_dependencies()[count + len(functions) :])
        arrays = _input_values(self, inputs[: count + len(functions)])
        own = [(function, values_of(function)) for function in (*functions, *self._scratch)]
        present = _Settings(self._data.constants, self._bcs)
        try:
            self._settings.restore()
            for function, values in zip(functions, arrays[count:], strict=True):
                write_values(function, values)
            yield arrays[:count]
        finally:
            present.restore()
            for function, values in own:
                write_values(function, values)

    def _refuse_other_controls(self, variables: list[Any]) -> None:
        *constants, mesh = variables
        if mesh.is_control_dependent:
            raise InputError("shape derivatives through firedrake_lps are not supported. Use finite differences.")
        if depends_on_control(self._own_tape, constants):
            raise InputError(NO_CONSTANT_CONTROL)

    def recompute_component(self, inputs: list[Any], block_variable: Any, idx: int, prepared: None) -> Any:
        """Return the output for the tape's present inputs."""
        with self._lent(inputs) as sources:
            return self.compute(sources)

    def prepare_evaluate_adj(self, inputs: list[Any], adj_inputs: list[Any], relevant: list[Any]) -> dict[int, Any]:
        """Return each relevant dependency's adjoint value."""
        wanted = [index for index, _ in relevant if index < self._count + len(self._data.functions)]
        output = self.get_outputs()[0].saved_output
        output = output if isinstance(output, float) else values_of(output)
        with self._lent(inputs) as sources:
            derivatives = self.differentiate(sources, output, adj_inputs[0], wanted)
        spaces = [self.get_dependencies()[index].output.function_space().dual() for index in wanted]
        return dict(zip(wanted, map(holding, spaces, derivatives), strict=True))

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        """Return one of those."""
        return prepared.get(idx)

    def evaluate_tlm_component(self, *arguments: Any) -> NoReturn:
        """Refuse."""
        raise InputError(
            "Hessians and tangent linear models through firedrake_lps are not supported. "
            "Use a method that needs only gradients, such as L-BFGS-B."
        )

    evaluate_hessian_component = evaluate_tlm_component


class CombinationBlock(Block):
    """Each output is a row of weights times the sources."""

    def __init__(self, sources: Sequence[fd.Function], weights: np.ndarray) -> None:
        super().__init__()
        used = np.flatnonzero(weights.any(axis=0)).tolist()
        self._weights, self._space = weights[:, used], sources[0].function_space()
        for index in used:
            self.add_dependency(sources[index])

    def recompute_component(self, inputs: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        """Return one output."""
        values = self._weights[idx] @ np.array(_input_values(self, inputs))
        return backend.as_checkpoint(holding(self._space, values))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: list[Any], variable: Any, idx: int, prepared: None
    ) -> Any:
        """Return one source's adjoint value."""
        given = [row for row, seed in enumerate(adj_inputs) if seed is not None]
        values = self._weights[given, idx] @ np.array([values_of(adj_inputs[row]) for row in given])
        return holding(self._space.dual(), values)

    evaluate_tlm_component = evaluate_hessian_component = ReplayedBlock.evaluate_tlm_component


def _input_values(block: Block, inputs: list[Any]) -> list[np.ndarray]:
    pairs = zip(block.get_dependencies(), inputs, strict=False)
    return [saved_values(variable.output, saved) for variable, saved in pairs]


def within_timestep(function: Any) -> Any:
    """Return a Function, or a copy on the tape if an earlier timestep of a checkpoint schedule may have computed it.

    pyadjoint drops such values before it runs this timestep backwards, and would silently pass today's instead. It
    does the same with those of ``subfunctions``, which get a new block variable at each use.
    """
    tape, part = get_working_tape(), backend.whole_function(function)
    if part is None and not 0 <= function.block_variable.creation_timestep < tape.latest_timestep:
        return function
    notes = backend.notes_on(function)
    if "copy" not in notes:
        notes["copy"] = holding(function.function_space(), values_of(function))
    copy = notes["copy"]
    write_values(copy, values_of(function))
    tape.add_block(block := CombinationBlock([function], np.ones((1, 1))) if part is None else _PartBlock(*part))
    block.add_output(copy.create_block_variable())
    return copy


class _PartBlock(Block):
    """Copies one field of a Function."""

    def __init__(self, whole: fd.Function, place: int) -> None:
        super().__init__()
        self._place = place
        self.add_dependency(whole)

    def recompute_component(self, inputs: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        values = backend.owned_values(inputs[0])[self._place]
        return backend.as_checkpoint(holding(variable.output.function_space(), values))

    def evaluate_adj_component(self, inputs: Any, seeds: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        parts = [np.zeros_like(part) for part in backend.owned_values(variable.output)]
        parts[self._place] = values_of(seeds[0])
        return holding(variable.output.function_space().dual(), np.concatenate(parts))

    evaluate_tlm_component = evaluate_hessian_component = ReplayedBlock.evaluate_tlm_component


def is_component(function: Any) -> bool:
    """Return whether a Function is a view of one component of another, which Firedrake does not tape."""
    return any(component for _, component in backend.storage_of(function))
