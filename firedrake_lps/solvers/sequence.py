"""Solves a model block by block, so that a passive scalar costs the flow's solve nothing."""

import dataclasses
from collections.abc import Callable

import numpy as np

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.errors import LPSError
from firedrake_lps.models.model import Model
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.blocks import Block, blocks_of
from firedrake_lps.solvers.couplings import FieldLayout
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions, Statistics
from firedrake_lps.solvers.parameters import flattened


class SolverSequence:
    """A `ModelSolver` for each block, in `parts`. A preconditioner that the user has chosen gets the whole system."""

    def __init__(self, model: Model, residual: LPSForm, smoothing: Smoothing, options: SolverOptions) -> None:
        self._model = model
        self._layout = FieldLayout(model.state.function_space())
        suits_any_block = all(name.startswith(("snes", "ksp")) for name in flattened(options.solver_parameters))
        blocks = blocks_of(model) if suits_any_block else [Block(model)]
        for_scalars = dataclasses.replace(options, iteration=None)  # whose wind is known by then
        self.parts = [
            ModelSolver(model, residual, smoothing, options if block is blocks[0] else for_scalars, block)
            for block in blocks
        ]
        self._fields_of_parts = [np.unique(self._layout.field_of_component[block.components]) for block in blocks]

    @property
    def preset(self) -> str | None:
        """The name of the first block's preset."""
        return self.parts[0].preset

    @property
    def has_fallen_back(self) -> bool:
        """Whether a sturdier solver has replaced any block's first one."""
        return any(part.has_fallen_back for part in self.parts)

    @property
    def statistics(self) -> Statistics:
        """The most iterations of any block since this was last set."""
        return Statistics(
            max(part.statistics.nonlinear_iterations for part in self.parts),
            max(part.statistics.linear_iterations for part in self.parts),
        )

    @statistics.setter
    def statistics(self, statistics: Statistics) -> None:
        for part in self.parts:
            part.statistics = statistics

    def solve(self, guess: np.ndarray | None = None) -> None:
        """Solve, or else leave the state as it was."""
        before = values_of(self._model.state) if len(self.parts) > 1 else None
        try:
            for part in self.parts:
                part.solve(None if guess is None else guess[part.block.rows])
        except LPSError:
            if before is not None:
                write_values(self._model.state, before)
            raise

    def discard_preconditioner(self) -> None:
        """Have the next solve build new ones, since the problem has changed."""
        for part in self.parts:
            part.discard_preconditioner()

    def return_to_first_choice(self) -> None:
        """Undo any fallback, since the problem has become easier."""
        for part in self.parts:
            if part.has_fallen_back:
                part.return_to_first_choice()

    def field_weights(self) -> np.ndarray:
        """Return factors that made the fields' changes comparable in the last solve."""
        return self._by_field(ModelSolver.field_weights)

    def rounding_errors(self) -> np.ndarray:
        """Return the norm of each field's error that the last solve could not have seen."""
        return self._by_field(ModelSolver.rounding_errors)

    def _by_field(self, of_block: Callable[[ModelSolver], np.ndarray]) -> np.ndarray:
        values = np.zeros(len(self._layout))
        for part, fields in zip(self.parts, self._fields_of_parts, strict=True):
            values[fields] = of_block(part)
        return values
