"""Advances a model in time."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.backend import taped
from firedrake_lps.errors import InputError, require_finite, require_integer, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Rate, placeholders
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import Interrupted
from firedrake_lps.solvers.iterations import Iteration, default_iteration
from firedrake_lps.solvers.model_solver import SolverOptions
from firedrake_lps.solvers.steady import Statistics
from firedrake_lps.timestepping.clock import Clock
from firedrake_lps.timestepping.control import StepLimits
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.past import Past
from firedrake_lps.timestepping.schemes import Scheme
from firedrake_lps.timestepping.start import make_consistent
from firedrake_lps.timestepping.strategies import AdaptiveSteps, FixedSteps


class TimeStepper:
    """Owns the time, and advances a model's state by one step at each `advance`.

    Parameters
    ----------
    model
        A built-in model, or a `Model` of your own form.
    scheme
        `CrankNicolson`, `ESDIRK4`, `BDF2`, `ImplicitEuler` or `SemiImplicitEuler`.
    dt
        The step size; with a `tolerance`, the first one to try.
    tolerance
        Makes the steps adapt: it bounds each step's estimated error, relative to the size of each field.
    min_dt, max_dt, max_courant
        Bounds on steps that adapt. With `max_courant` alone, the steps are as long as that and `dt` allow.
    consistent_start
        Whether the first state is made to obey the conditions and constraints, and gets its pressure. By
        default it is if the steps adapt.
    rtol
        The solver's tolerance, relative to the step's residual at the previous state. It holds for each field.
    max_substeps
        A fixed step that fails is tried again in 2, 4, ... parts, up to this many.
    iteration, preset, solver_parameters, options_prefix, appctx
        As in `solve_steady`.

    Attributes
    ----------
    statistics
        The last step's iteration counts.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        dt: float,
        *,
        tolerance: float | None = None,
        min_dt: float | None = None,
        max_dt: float | None = None,
        max_courant: float | None = None,
        consistent_start: bool | None = None,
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
        self._limits = limits = StepLimits(tolerance=tolerance, min_dt=min_dt, max_dt=max_dt, max_courant=max_courant)
        if max_courant is not None and model._courant_rate() is None:
            raise InputError("max_courant needs to know what convects. Pass it to the Model as `wind`.")
        self.model, self.scheme, dt = model, scheme, require_positive("dt", dt)
        options = SolverOptions(
            rtol=min(require_positive("rtol", rtol), limits.tolerance or math.inf),
            iteration=iteration or default_iteration(model),
            preset=preset,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            appctx=appctx,
        )
        self._equations = equations = StageEquations(model, scheme, dt, options)
        fixed = FixedSteps(model, scheme, equations, require_integer("max_substeps", max_substeps, minimum=1))
        self._strategy = AdaptiveSteps(model, scheme, equations, limits, dt) if limits.adapt else fixed
        self._clock, self.statistics = Clock(float(model.time), dt, float(model.time)), Statistics()
        self._past = Past((values_of(model.state),))
        self._must_start = limits.adapt if consistent_start is None else consistent_start
        self._requested_dt, self._is_dt_assigned = dt, False
        self.has_stepped = False  # since it was made or restored
        self._parts = 1  # of the last step
        self._taped: Any = None
        self._has_readers = False  # of its residual, for which a tape keeps more of each step
        model._steppers.add(self)

    @property
    def dt(self) -> float:
        """The size of the next step. Assign to it to change that; every scheme keeps its order."""
        return self._clock.dt

    @dt.setter
    def dt(self, dt: float) -> None:
        self._clock.change_step(require_positive("dt", dt))
        self._requested_dt, self._is_dt_assigned = self.dt, True

    @property
    def last_dt(self) -> float:
        """The size of the last step, or zero before the first."""
        return self._clock.last_dt

    @property
    def adapts(self) -> bool:
        """Whether the stepper chooses its steps."""
        return self._limits.adapt

    @property
    def t(self) -> float:
        """The time of the state."""
        return self._clock.t

    @property
    def start_time(self) -> float:
        """The time at step 0."""
        return self._clock.start_time

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._clock.step

    @step.setter
    def step(self, step: int) -> None:
        self._clock.step = step

    @property
    def preset(self) -> str | None:
        """The name of the solver preset in use."""
        return self._equations.solver.preset

    @property
    def residual(self) -> LPSForm:
        """The form that the last step, or its last stage, has made vanish."""
        return self._equations.residual

    @taped("steps:read_residual")
    def _read_residual(self) -> LPSForm:
        return self.residual

    def prepare(self) -> None:
        """Build the solver now. By default the first step does, once a steady solve has freed its memory."""
        _ = self._equations.solver

    @taped("steps:start")
    def _start(self) -> None:
        """Make the first state consistent, if that is asked for and not yet done."""
        if self._must_start and self.step == 0:
            state = values_of(self.model.state)
            try:
                make_consistent(self._equations, self.t, state, self.dt, ErrorNorm(self.model), self._limits.tolerance)
            except ConvergenceError as error:
                self._go_back_to(state)
                raise ConvergenceError(f"the consistent start failed: {error}.") from error
            self._must_start, self.has_stepped = False, True

    @taped("steps:advance")
    @PETSc.Log.EventDecorator("LPSStep")
    def advance(self, until: float | None = None) -> None:
        """Take one step. If it fails, raise `ConvergenceError` on all ranks and keep the last good state.

        Parameters
        ----------
        until
            A time not to pass. The steps before it are shortened, so that one ends exactly there.
        """
        remaining, solver = (
            math.inf if until is None else require_finite("until", until) - self.t,
            self._equations.solver,
        )
        if remaining <= 0:
            raise InputError(f"until = {until:g} does not lie after the present time, {self.t:g}")
        solver.nonlinear_iterations = solver.linear_iterations = 0
        self._start()
        past = self._present_past()
        try:
            outcome = self._strategy.take(past, self._clock, remaining)
        except ConvergenceError as error:
            self._go_back_to(past.states[0])
            error.args = (f"{error}{self.model._likely_cause()}",)
            raise
        except Interrupted:
            self._go_back_to(past.states[0])
            raise
        self._past = outcome.past.newest(self.scheme._states_needed(estimates=self._limits.tolerance is not None))
        self._clock.tick(outcome.dt, until if outcome.dt == remaining else None)
        self._clock.change_step(outcome.next_dt)
        self._parts = outcome.parts
        self.model.time.assign(self.t)
        self.statistics, self.has_stepped = Statistics(solver.nonlinear_iterations, solver.linear_iterations), True

    def _go_back_to(self, state: np.ndarray) -> None:
        write_values(self.model.state, state)
        self.model.time.assign(self.t)

    def _present_past(self) -> Past:
        """Return the past of the model's state, which the user may have changed since the last step."""
        past, state = self._past, values_of(self.model.state)
        if on_any_rank(self.model.mesh.comm, not np.array_equal(state, past.states[0])):
            return Past((state, *past.states[1:]), past.steps)
        return past

    def earlier_states(self) -> list[fd.Function]:
        """Return copies of what the scheme needs besides the present state: the states before, or its rate."""
        past = self._present_past()
        arrays = [*past.states[1:], *([] if past.rate is None else [past.rate])]
        functions = [fd.Function(self.model.state.function_space()) for _ in arrays]
        for function, values in zip(functions, arrays, strict=True):
            write_values(function, values)
        return functions

    def restore(self, start_time: float, step: int, earlier_states: Sequence[fd.Function]) -> None:
        """Continue as if `step` steps of the size `dt` from `start_time` had led to the model's present state."""
        clock = Clock(start_time, self.dt, start_time, step, last_dt=self.dt * bool(step))
        self._recall({"clock": vars(clock), "steps": [self.dt] * len(earlier_states)}, earlier_states)

    def _memory(self) -> dict[str, Any]:
        """Return all plain values that later steps depend on."""
        past, clock = self._present_past(), dataclasses.asdict(self._clock)
        memory = {"clock": clock, "steps": past.steps, "smooth": past.smooth, "must_start": self._must_start}
        return memory | self._strategy.memory()

    def _recall(self, memory: Mapping[str, Any], earlier_states: Sequence[fd.Function]) -> None:
        """Continue from what `_memory` and `earlier_states` returned, and the model's present state."""
        arrays = [values_of(function) for function in (self.model.state, *earlier_states)]
        rate = arrays.pop() if self.scheme._keeps_rate and earlier_states else None
        self._past = Past(tuple(arrays), tuple(memory["steps"]), memory.get("smooth", 0), rate).newest(len(arrays))
        self._clock, self.has_stepped = Clock(**memory["clock"]), False
        self._must_start = memory.get("must_start", self._must_start)
        self._strategy.recall(memory)
        self.model.time.assign(self.t)
