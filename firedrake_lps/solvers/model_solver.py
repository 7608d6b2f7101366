"""Solves a model's equations, or a block of them, with the fastest solver that works."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.errors import choose, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, substitute
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.blocks import Block
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.iterations import Iteration, default_iteration
from firedrake_lps.solvers.limiter import Limiter
from firedrake_lps.solvers.parameters import flattened, in_effect
from firedrake_lps.solvers.presets import PRESETS, default_preset, splitting_pays
from firedrake_lps.solvers.recovery import LinearSolver, sturdier_than
from firedrake_lps.solvers.repeated import RepeatedSolver
from firedrake_lps.solvers.system import System


@dataclass(frozen=True)
class Statistics:
    """The work of one steady solve or time step, failed attempts included.

    Where passive scalars are solved for after the flow, these are the largest counts of any of those solves.
    """

    nonlinear_iterations: int = 0
    linear_iterations: int = 0


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The keywords that the time stepper and the steady solver share."""

    rtol: float
    iteration: Iteration | None = None  # by default, what suits the residual
    preset: str | None = None
    has_short_steps: bool = False  # whether the split preset is worth a try
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None
    appctx: dict[str, Any] | None = None
    monitor: Callable[[int, float], None] | None = None
    load: Callable[[], np.ndarray] | None = None  # see `Residual`
    backtracks: bool = False  # whether Newton's method searches along its step
    transpose_nullspace: backend.Nullspace | None = None  # if that is not the model's null space

    def __post_init__(self) -> None:
        require_positive("rtol", self.rtol)
        flattened(self.solver_parameters)
        if self.preset is not None:
            choose("preset", self.preset, PRESETS)

    @property
    def effective_rtol(self) -> float:
        """The user's ``snes_rtol``, or else `rtol`."""
        return float(in_effect(self.solver_parameters, self.options_prefix).get("snes_rtol", self.rtol))


class ModelSolver:
    """Solves ``residual == 0`` for a model's state, or for a `block` of its fields with the others as they are.

    If a linear solve stalls, it goes through the `recovery` table.

    Attributes
    ----------
    statistics
        The iterations since this was last set.
    """

    def __init__(
        self, model: Model, residual: LPSForm, smoothing: Smoothing, options: SolverOptions, block: Block | None = None
    ) -> None:
        self._model = model
        self.block = block = Block(model) if block is None else block
        self._smoothing = smoothing.mapped(block.form)
        self._options = options
        self._rtol = options.effective_rtol
        residual = block.form(residual)
        self._iteration = options.iteration or default_iteration(residual)
        self._backtracks = options.backtracks and not self._iteration.freezes_wind  # Oseen's residual need not fall
        self._residual = residual if self._iteration.freezes_wind else substitute(residual, Lagged, block.whole_state)
        self._jacobian = derivative(self._residual, block.state)
        given = flattened(options.solver_parameters)
        # A user's own pc_type replaces a preset; anything else amends it.
        coupled = default_preset(model, self._jacobian)
        default = "split" if options.has_short_steps and splitting_pays(model, self._jacobian) else coupled
        preset = options.preset or (None if "pc_type" in given else default)
        self._first_choice = self._choice = LinearSolver(preset, given, coupled=coupled)
        self._solver = self._build()
        bounded = {field: bounds for field, bounds in model.formulation.bounds.items() if block.holds(field)}
        self._limiters = [Limiter(field.name, bounds, block.rows_of(field)) for field, bounds in bounded.items()]
        self.statistics = Statistics()

    @property
    def preset(self) -> str | None:
        """The name of the preset in use."""
        return self._choice.preset

    @property
    def has_fallen_back(self) -> bool:
        """Whether a sturdier solver has replaced the first one."""
        return self._choice is not self._first_choice

    def _build(self) -> RepeatedSolver:
        model, block, options, choice = self._model, self.block, self._options, self._choice
        defaults = {
            "snes_type": "newtonls",
            "snes_max_it": self._iteration.max_iterations,
            "snes_divergence_tolerance": 1e3,
        }
        if self._backtracks:
            defaults["snes_linesearch_type"] = "bt"
        nullspace = block.nullspace()
        system = System(
            self._residual == 0,
            block.state,
            block.bcs,
            self._smoothing,
            J=self._jacobian,
            nullspace=nullspace,
            transpose_nullspace=options.transpose_nullspace,
            solver_parameters={**defaults, **PRESETS.get(choice.preset or "", {}), **choice.amendments, **choice.given},
            options_prefix=options.options_prefix,
            appctx=options.appctx,
        )
        system.keeps_null_part = model.formulation.revision > 1
        system.monitor = options.monitor
        system.residual.load = options.load
        system.residual.boundary = block.boundary_values()
        if nullspace is not None:
            matrix = system.operator.petsc
            is_symmetric = options.transpose_nullspace is None
            system.residual.range = matrix.getNullSpace() if is_symmetric else matrix.getTransposeNullSpace()
        functions = all_coefficients(self._jacobian.expressions())
        looks_linear = not any(backend.share_data(function, block.state) for function in functions)
        given = in_effect(choice.given, options.options_prefix)
        return RepeatedSolver(system, self._iteration, given, looks_linear=looks_linear)

    def discard_preconditioner(self) -> None:
        """Have the next solve build a new one, since the problem has changed."""
        self._solver.discard_preconditioner()

    def field_weights(self) -> np.ndarray:
        """Return factors that made the fields' changes comparable in the last solve."""
        return self._solver.field_weights()

    def rounding_errors(self) -> np.ndarray:
        """Return the norm of each field's error that the last solve could not have seen."""
        system = self._solver.system
        return system.tolerance.rounding_errors(system.x.array_r)

    def null_part(self, load: np.ndarray) -> np.ndarray:
        """Return the part of a right-hand side that no solution can balance."""
        return self._solver.system.residual.outside_range(load)

    def solve(self, guess: np.ndarray | None = None, *, rtol: float = 0.0, may_fall_back: bool = True) -> None:
        """Solve to the options' tolerance or a looser `rtol`, and add to the `statistics`."""
        self._model.formulation.require_usable_data(self._model.time)
        always_rebuild = False
        while True:
            try:
                self._attempt(max(rtol, self._rtol), guess, always_rebuild=always_rebuild)
                break
            except ConvergenceError as error:
                if not error.linear:
                    raise
                if not always_rebuild and not self._solver.has_fresh_preconditioner:
                    always_rebuild = True
                elif may_fall_back and self.fall_back(str(error)):
                    always_rebuild = False
                else:
                    raise
        for limiter in () if rtol else self._limiters:
            limiter.apply(self._solver.system)
        self._model.normalize()

    def _attempt(self, rtol: float, guess: np.ndarray | None, *, always_rebuild: bool) -> None:
        try:
            self._solver.solve(rtol, guess, always_rebuild=always_rebuild)
        finally:
            snes = self._solver.system.snes
            self.statistics = Statistics(
                self.statistics.nonlinear_iterations + snes.getIterationNumber(),
                self.statistics.linear_iterations + snes.getLinearSolveIterations(),
            )

    def fall_back(self, reason: str) -> bool:
        """Take a sturdier linear solver; return whether there is one."""
        choice = sturdier_than(self._choice, self.block.state.function_space(), reason)
        if choice is not None:
            self._change_to(choice)
        return choice is not None

    def stop_backtracking(self) -> bool:
        """Take whole Newton steps from now on; return whether that is a change."""
        did_backtrack, self._backtracks = self._backtracks, False
        if did_backtrack:
            self._change_to(self._choice)
        return did_backtrack

    def return_to_first_choice(self) -> None:
        """Undo `fall_back`, since the problem has become easier."""
        self._change_to(self._first_choice)

    def _change_to(self, choice: LinearSolver) -> None:
        self._choice = choice
        del self._solver  # both might not fit
        backend.release_memory(self._model.mesh.comm, self.block.state.function_space().dim())
        self._solver = self._build()
