"""The equations that all stages of a scheme share, and their solver."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions
from firedrake_lps.timestepping.past import Stage
from firedrake_lps.timestepping.schemes import Scheme

_OUTDATING_RATIO = 1.6  # a step that has changed by more gets a new preconditioner at once
_RECOVERY_RATIO = 30.0  # multigrid that stalled on a short step is tried again on one this much longer


class StageEquations:
    """One form and one solver for every `Stage`: only their data change."""

    def __init__(self, model: Model, scheme: Scheme, dt: float, options: SolverOptions) -> None:
        self._model, self._scheme, self.options = model, scheme, options
        self.functions = [fd.Function(model.state.function_space()) for _ in range(3)]
        self.constants = [fd.Constant(value) for value in (1 / dt, 0.0, scheme.theta)]
        self._known_rate, self._wind, self._old = self.functions
        self._weight, self._old_time, self._theta = self.constants
        self._log: list[tuple[Stage, np.ndarray]] | None = None
        self._settled_weight, self._stalled_weight = 1 / dt, 0.0

    @cached_property
    def residual(self) -> LPSForm:
        """The form that a stage makes vanish."""
        model, (averaged, implicit) = self._model, self._model.time_levels()
        residual = (self._theta * averaged if self._scheme.theta < 1 else averaged) + implicit
        if self._scheme.extrapolates_wind:
            residual = replace(residual, {wind: self._wind for wind in placeholders(residual, Lagged) if wind.is_wind})
        if self._scheme.theta < 1:
            old = {model.state: model.by_kind(self._old, model.state), model.time: self._old_time}
            residual += (1 - self._theta) * replace(substitute(averaged, Lagged, self._old), old)
        return substitute(residual, Rate, self._weight * model.state + self._known_rate)

    @cached_property
    def smoothing(self) -> Smoothing:
        """What multigrid adds to its Jacobian."""
        return self._model._smoothing(self._weight, self._theta)

    @contextlib.contextmanager
    def logged(self) -> Iterator[list[tuple[Stage, np.ndarray]]]:
        """Collect the stages that are solved meanwhile, with their solutions."""
        self._log = []
        try:
            yield self._log
        finally:
            self._log = None

    @cached_property
    def solver(self) -> ModelSolver:
        """The solver, which is built on first use."""
        return ModelSolver(self._model, self.residual, self.smoothing, self.options)

    def pose(self, start_time: float, stage: Stage) -> None:
        """Set the state to the stage's old one, and all that the residual reads."""
        time, scheme = start_time + stage.time, self._scheme
        for constant, value in ((self._weight, stage.weight), (self._theta, stage.theta), (self._old_time, start_time)):
            constant.assign(value)
        self._model.time.assign(time)
        write_values(self._model.state, stage.old)
        write_values(self._known_rate, stage.known_rate)
        if scheme.theta < 1:
            write_values(self._old, stage.old)
        if scheme.extrapolates_wind:
            write_values(self._wind, stage.old if stage.wind is None else stage.wind)

    def solve(self, start_time: float, stage: Stage) -> np.ndarray:
        """Solve a stage of the step that begins at `start_time`. The model is left in the state that is returned."""
        self.pose(start_time, stage)
        if self.solver.has_fallen_back and stage.weight * _RECOVERY_RATIO < self._stalled_weight:
            self.solver.return_to_multigrid()
        elif not self.solver.has_fallen_back:
            self._stalled_weight = stage.weight  # in case that this solve stalls
        if not 1 / _OUTDATING_RATIO < stage.weight / self._settled_weight < _OUTDATING_RATIO:
            self._settled_weight = stage.weight
            self.solver.discard_preconditioner()
        self.solver.solve(stage.guess)
        solution = values_of(self._model.state)
        if self._log is not None:
            self._log.append((stage, solution))
        return solution
