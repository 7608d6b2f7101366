"""The equations of a stage, and their solver."""

from functools import cached_property

import numpy as np

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.models.model import Model
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.solvers.model_solver import SolverOptions
from firedrake_lps.solvers.sequence import SolverSequence
from firedrake_lps.timestepping.forms import StageForms
from firedrake_lps.timestepping.schemes import Scheme
from firedrake_lps.timestepping.step import Stage

_OUTDATING_RATIO = 1.6  # a step that has changed by more gets a new preconditioner at once
_RECOVERY_RATIO = 30.0  # multigrid that stalled on a short step is tried again on one this much longer


class StageEquations:
    """Solves each `Stage` for the model's state."""

    def __init__(self, model: Model, scheme: Scheme, dt: float, options: SolverOptions) -> None:
        self._model = model
        self.options = options
        self.forms = StageForms(model, scheme, dt)
        self._settled_weight = 1 / dt
        self._stalled_weight = 0.0

    @cached_property
    def smoothing(self) -> Smoothing:
        """What multigrid adds to the Jacobian."""
        return self._model.formulation.smoothing(self.forms.weight, self.forms.theta)

    @cached_property
    def solver(self) -> SolverSequence:
        """The solver, which is built on first use."""
        return SolverSequence(self._model, self.forms.residual, self.smoothing, self.options)

    def pose(self, start_time: float, stage: Stage) -> None:
        """Set the state to the stage's old one, and all that the residual reads."""
        self.forms.pose(start_time, stage)
        self._model.time.assign(start_time + stage.time)
        write_values(self._model.state, stage.old)

    def solve(self, start_time: float, stage: Stage) -> np.ndarray:
        """Solve a stage of the step that begins at `start_time`. The model is left in the state that is returned."""
        self.pose(start_time, stage)
        self._follow_step_size(stage.weight)
        self.solver.solve(stage.guess)
        return values_of(self._model.state)

    def _follow_step_size(self, weight: float) -> None:
        if not self.solver.has_fallen_back:
            self._stalled_weight = weight  # in case that this solve stalls
        elif weight * _RECOVERY_RATIO < self._stalled_weight:
            self.solver.return_to_first_choice()
        if not 1 / _OUTDATING_RATIO < weight / self._settled_weight < _OUTDATING_RATIO:
            self._settled_weight = weight
            self.solver.discard_preconditioner()
