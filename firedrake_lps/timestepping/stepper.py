"""Advances a model in time."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.errors import InputError, require_integer, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute
from firedrake_lps.parallel import log
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.couplings import FieldLayout
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.iterations import Iteration, Newton
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions
from firedrake_lps.solvers.steady import Statistics
from firedrake_lps.timestepping.predictor import Predictor
from firedrake_lps.timestepping.schemes import Scheme


class TimeStepper:
    """Owns the time, and advances a model's state by one step at each `advance`.

    Parameters
    ----------
    model
        A built-in model, or a `Model` of your own form.
    scheme
        `CrankNicolson`, `ImplicitEuler`, `SemiImplicitEuler` or `BDF2`.
    dt
        The step size.
    rtol
        The tolerance, relative to the step's residual at the previous state. It holds for each field.
    max_substeps
        A step that fails is tried again in 2, 4, ... parts, up to this many.
    iteration, preset, solver_parameters, options_prefix, appctx
        As in `solve_steady`.

    Attributes
    ----------
    step
        The number of steps taken.
    statistics
        The last step's iteration counts.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        dt: float,
        *,
        rtol: float = 1e-6,
        max_substeps: int = 16,
        iteration: Iteration | None = None,
        preset: str | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("the stepper needs a model. Wrap a form of your own: lps.Model(state, form, bcs=bcs).")
        if not isinstance(scheme, Scheme):
            raise InputError(f"scheme must be an object such as CrankNicolson(), not {scheme!r}")
        if not placeholders(model.residual, Rate):
            raise InputError("the residual has no time derivative. Write it with lps.Dt(u).")
        self.model, self.scheme, self._dt = model, scheme, require_positive("dt", dt)
        self._max_substeps = require_integer("max_substeps", max_substeps, minimum=1)
        self._start_time, self.step, self.statistics = float(model.time), 0, Statistics()
        self.has_stepped = False  # since it was made or restored
        self._past: list[np.ndarray] = []  # the states before the present one, newest first
        self._predictor = Predictor(FieldLayout(model.state.function_space()))
        self._known_rate, self._wind, self._old = (fd.Function(model.state.function_space()) for _ in range(3))
        self._new_weight, self._old_time = fd.Constant(1 / self.dt), fd.Constant(0.0)
        self._options = SolverOptions(
            rtol=rtol,
            iteration=iteration or Newton(),
            preset=preset,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            appctx=appctx,
        )

    @property
    def dt(self) -> float:
        """The step size."""
        return self._dt

    @property
    def t(self) -> float:
        """The time of the state."""
        return self._start_time + self.step * self.dt

    @property
    def preset(self) -> str | None:
        """The name of the solver preset in use."""
        return self._solver.preset

    @cached_property
    def _solver(self) -> ModelSolver:
        smoothing = self.model._smoothing(self._new_weight, self.scheme.theta)
        return ModelSolver(self.model, self.residual, smoothing, self._options)

    def prepare(self) -> None:
        """Build the solver now. By default the first step does, once a steady solve has freed its memory."""
        _ = self._solver

    @cached_property
    def residual(self) -> LPSForm:
        """The form that the last step has made vanish."""
        model, theta = self.model, self.scheme.theta
        averaged, implicit = model.time_levels()
        residual = theta * averaged + implicit
        if self.scheme.extrapolates_wind:
            residual = substitute(residual, Lagged, self._wind)
        if theta < 1:
            old = {model.state: model.by_kind(self._old, model.state), model.time: self._old_time}
            residual += (1 - theta) * replace(substitute(averaged, Lagged, self._old), old)
        return substitute(residual, Rate, self._new_weight * model.state + self._known_rate)

    @PETSc.Log.EventDecorator("LPSStep")
    def advance(self) -> None:
        """Take one step. If it fails, raise `ConvergenceError` on all ranks and keep the last good state."""
        states, parts = [values_of(self.model.state), *self._past], 1
        self._solver.nonlinear_iterations = self._solver.linear_iterations = 0
        while True:
            try:
                self._take(parts, states)
                break
            except ConvergenceError as error:
                write_values(self.model.state, states[0])
                self.model.time.assign(self.t)
                name = f"step {self.step + 1} (t = {self.t + self.dt:g})"
                if 2 * parts > self._max_substeps:
                    raise ConvergenceError(f"{name} failed, in up to {parts} sub-steps: {error}") from error
                parts *= 2
                log(self.model.mesh.comm, logging.WARNING, f"{name}: {error}; trying {parts} sub-steps")
        self._past = states[: self.scheme.levels - 1]
        self._predictor.record(values_of(self.model.state) - states[0], self._solver.field_weights())
        self.step, self.has_stepped = self.step + 1, True
        self.model.time.assign(self.t)
        self.statistics = Statistics(self._solver.nonlinear_iterations, self._solver.linear_iterations)

    def _take(self, parts: int, states: list[np.ndarray]) -> None:
        times = [-level * self.dt for level in range(len(states))]  # from now, which keeps them exact
        for part in range(1, parts + 1):
            times.insert(0, self.dt * part / parts)
            self._set_data(times, states)
            # After a failure, an extrapolation is more likely to mislead than to help.
            guess = self._predictor.guess(states[0]) if parts == 1 else None
            self._solver.solve(guess)
            if part < parts:
                states = [values_of(self.model.state), *states]

    def _set_data(self, times: list[float], states: list[np.ndarray]) -> None:
        """Set what the residual reads, for a step to ``times[0]`` from the states at the later entries."""
        used = states[: self.scheme.levels]
        weights = self.scheme.rate_weights(times[: len(used) + 1])
        self._new_weight.assign(weights[0])
        write_values(self._known_rate, weights[1:] @ used)
        write_values(self._old, states[0])
        if self.scheme.extrapolates_wind:
            write_values(self._wind, self.scheme.wind_weights(times[: len(used) + 1]) @ used)
        self._old_time.assign(self.t + times[1])
        self.model.time.assign(self.t + times[0])

    def earlier_states(self) -> list[fd.Function]:
        """Return copies of the states that the scheme needs besides the present one, newest first."""
        functions = [fd.Function(self.model.state.function_space()) for _ in self._past]
        for function, values in zip(functions, self._past, strict=True):
            write_values(function, values)
        return functions

    def restore(self, start_time: float, step: int, earlier_states: Sequence[fd.Function]) -> None:
        """Continue as if `step` steps from `start_time` had led to the model's present state."""
        self._start_time, self.step, self.has_stepped = start_time, step, False
        self._predictor = Predictor(FieldLayout(self.model.state.function_space()))
        self._past = [values_of(function) for function in earlier_states]
        self.model.time.assign(self.t)

    @property
    def start_time(self) -> float:
        """The time at step 0."""
        return self._start_time
