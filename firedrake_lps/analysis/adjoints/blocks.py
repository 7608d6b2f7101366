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
from firedrake_lps.assembly.arrays import values_of, write_values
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
        for dependency in (*map(_within_timestep, (*sources, *self._data.functions)), *self._data.constants, mesh):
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
        arrays = [values_of(saved) for saved in inputs[: count + len(functions)]]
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

    @staticmethod
    def _refuse_other_controls(variables: list[Any]) -> None:
        *constants, mesh = (variable.is_control_dependent for variable in variables)
        if mesh:
            raise InputError("shape derivatives through firedrake_lps are not supported. Use finite differences.")
        if any(constants):
            raise InputError('a Constant cannot be a control. Use Function(FunctionSpace(mesh, "R", 0), val=...).')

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
        values = self._weights[idx] @ np.array([*map(values_of, inputs)])
        return backend.as_checkpoint(holding(self._space, values))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: list[Any], variable: Any, idx: int, prepared: None
    ) -> Any:
        """Return one source's adjoint value."""
        given = [row for row, seed in enumerate(adj_inputs) if seed is not None]
        values = self._weights[given, idx] @ np.array([values_of(adj_inputs[row]) for row in given])
        return holding(self._space.dual(), values)

    evaluate_tlm_component = evaluate_hessian_component = ReplayedBlock.evaluate_tlm_component


def _within_timestep(function: Any) -> Any:
    """Return a Function, or a copy on the tape if an earlier timestep of a checkpoint schedule has computed it.

    pyadjoint drops such values before it runs this timestep backwards, and would silently pass today's instead.
    """
    tape = get_working_tape()
    if not 0 <= function.block_variable.creation_timestep < tape.latest_timestep:
        return function
    if "_lps_copy" not in vars(function):
        function._lps_copy = holding(function.function_space(), values_of(function))
    write_values(function._lps_copy, values_of(function))
    tape.add_block(block := CombinationBlock([function], np.ones((1, 1))))
    block.add_output(function._lps_copy.create_block_variable())
    return function._lps_copy


def is_component(function: Any) -> bool:
    """Return whether a Function is a view of one component of another, which Firedrake does not tape."""
    return any(component for _, component in backend.storage_of(function))


def holding(space: backend.Space, values: np.ndarray) -> Any:
    """Return a new Function or Cofunction with the given owned entries."""
    result = fd.Cofunction(space) if ufl.duals.is_dual(space) else fd.Function(space)
    write_values(result, values)
    return result
