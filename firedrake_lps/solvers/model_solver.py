"""Solves a model's equations with the fastest solver that works."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import petsctools

from firedrake_lps import backend
from firedrake_lps.errors import choose, require_positive
from firedrake_lps.memory import ProblemSize, fits_in_memory
from firedrake_lps.meshes.levels import refinement_level
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, substitute
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.parallel import log
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.iterations import Iteration, Newton
from firedrake_lps.solvers.presets import MORE_FILL, PRESETS, STURDY_MULTIGRID, default_preset
from firedrake_lps.solvers.reuse import AUTOMATIC_RTOL, ReusingSolver


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The keywords that the time stepper and the steady solver share."""

    rtol: float
    iteration: Iteration = field(default_factory=Newton)
    preset: str | None = None
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None
    appctx: dict[str, Any] | None = None
    monitor: Callable[[int, float], None] | None = None
    load: Callable[[], np.ndarray] | None = None  # see `Residual`

    def __post_init__(self) -> None:
        require_positive("rtol", self.rtol)
        if self.preset is not None:
            choose("preset", self.preset, PRESETS)


class ModelSolver:
    """Solves ``residual == 0`` for a model's state. If multigrid stalls, it gets a sturdier solver."""

    def __init__(self, model: Model, residual: LPSForm, smoothing: Smoothing, options: SolverOptions) -> None:
        self._model, self._smoothing, self._options = model, smoothing, options
        self._user = petsctools.flatten_parameters(dict(options.solver_parameters or {}))
        self._residual = residual if options.iteration.freezes_wind else substitute(residual, Lagged, model.state)
        self._jacobian = derivative(self._residual, model.state)
        functions = all_coefficients(self._jacobian.expressions())
        self._looks_linear = not any(backend.share_data(function, model.state) for function in functions)
        # A user's own pc_type replaces a preset; anything else amends it.
        self.preset = options.preset or (None if "pc_type" in self._user else default_preset(model, self._jacobian))
        self._solver, self.has_fallen_back = self._build(self._user), False
        self.nonlinear_iterations = self.linear_iterations = 0

    def _build(self, amendments: Mapping[str, Any]) -> ReusingSolver:
        model, options = self._model, self._options
        defaults = {
            "snes_type": "newtonls",
            "snes_max_it": options.iteration.max_iterations,
            "snes_rtol": 0.0,
            "snes_divergence_tolerance": 1e3,
            "ksp_rtol": AUTOMATIC_RTOL,
        }
        return ReusingSolver(
            model,
            self._residual,
            self._smoothing,
            options.iteration,
            self._looks_linear,
            J=self._jacobian,
            nullspace=model.nullspace,
            solver_parameters={**defaults, **PRESETS.get(self.preset or "", {}), **amendments},
            options_prefix=options.options_prefix,
            appctx=options.appctx,
        )

    def discard_preconditioner(self) -> None:
        """Have the next solve build a new one, since the problem has changed."""
        self._solver.discard_preconditioner()

    def field_weights(self) -> np.ndarray:
        """Return factors that made the fields' changes comparable in the last solve."""
        return self._solver.field_weights()

    def rounding_errors(self) -> np.ndarray:
        """Return the norm of each field's error that the last solve could not have seen."""
        return self._solver.rounding_errors()

    def solve(self, guess: np.ndarray | None = None, *, rtol: float | None = None, fall_back: bool = True) -> None:
        """Solve, and add to the iteration counts."""
        while True:
            try:
                self._solve(guess, rtol)
                break
            except ConvergenceError as error:
                if not (error.linear and fall_back and self.fall_back(str(error))):
                    raise
        self._model.normalize()

    def fall_back(self, reason: str) -> bool:
        """Give multigrid a sturdier smoother, or else take the direct solver if that fits; return whether it did."""
        space = self._model.state.function_space()
        if self.preset == "multigrid" and not self.has_fallen_back:
            log(space.comm, logging.INFO, f"multigrid is slow ({reason}); going on with more smoothing")
            filled = replace(problem_size(self._model), has_more_fill=True)
            fill = MORE_FILL if fits_in_memory(space.comm, filled, "multigrid") else {}
            self._replace_solver({**STURDY_MULTIGRID, **fill, **self._user})
            self.has_fallen_back = True
            return True
        if self.preset != "multigrid" or not fits_in_memory(space.comm, problem_size(self._model), "direct"):
            return False
        log(space.comm, logging.WARNING, f"multigrid stalled ({reason}); going on with the direct solver")
        self.preset = "direct"
        self._replace_solver({key: value for key, value in self._user.items() if key.startswith("snes")})
        return True

    def return_to_multigrid(self) -> None:
        """Undo `fall_back`, since the problem has become easier."""
        self.preset, self.has_fallen_back = "multigrid", False
        self._replace_solver(self._user)

    def _replace_solver(self, amendments: Mapping[str, Any]) -> None:
        del self._solver  # both might not fit
        backend.release_memory(self._model.mesh.comm)
        self._solver = self._build(amendments)

    def _solve(self, guess: np.ndarray | None, rtol: float | None) -> None:
        self._solver.monitor, self._solver._residual.load = self._options.monitor, self._options.load
        try:
            self._solver.solve_to(rtol or self._options.rtol, guess)
        finally:
            self.nonlinear_iterations += self._solver.nonlinear_iterations
            self.linear_iterations += self._solver.linear_iterations


def problem_size(model: Model) -> ProblemSize:
    """Return what a model's need of memory depends on."""
    space = model.state.function_space()
    degree = max(1, *(polynomial_degrees(field)[0] for field in space))
    mesh, cells = model.mesh, model.mesh.comm.allreduce(int(model.mesh.cell_set.size))
    is_simplex, is_refined = mesh.ufl_cell().is_simplex, refinement_level(mesh) > 0
    return ProblemSize(int(space.dim()), model.dimension, degree, is_simplex, is_refined, cells)
