"""Advances a model in time."""

import contextlib
import dataclasses
import logging
import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.backend import taped
from firedrake_lps.errors import InputError, LPSError, require_finite, require_integer, require_positive
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Rate, placeholders
from firedrake_lps.parallel import log, on_any_rank
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.model_solver import SolverOptions, Statistics
from firedrake_lps.timestepping.balance import StepBalance
from firedrake_lps.timestepping.clock import Clock
from firedrake_lps.timestepping.control import StepLimits
from firedrake_lps.timestepping.equations import StageEquations
from firedrake_lps.timestepping.error_norm import ErrorNorm
from firedrake_lps.timestepping.record import StepRecord
from firedrake_lps.timestepping.schemes import Scheme, states_to_keep
from firedrake_lps.timestepping.snapshot import Snapshot
from firedrake_lps.timestepping.start import make_consistent
from firedrake_lps.timestepping.step import Past
from firedrake_lps.timestepping.strategies import AdaptiveSteps, FixedSteps, Strategy

_MANY_RESTARTS = 3
LIVE_STEPPERS: "weakref.WeakSet[TimeStepper]" = weakref.WeakSet()


class TimeStepper:
    """Owns the time, and advances a model's state by one step at each `advance`.

    Parameters
    ----------
    model
        A built-in model, or a `Model` of your own form.
    scheme
        `CrankNicolson`, `SemiImplicitCrankNicolson`, `ESDIRK4`, `BDF2`, `ImplicitEuler` or `SemiImplicitEuler`.
    dt
        The step size; with a `tolerance`, the first one to try.
    tolerance
        Makes the steps adapt: it bounds each step's estimated error, relative to the size of each field.
    min_dt, max_dt, max_courant
        Bounds on steps that adapt. With a Courant (CFL) number alone, the steps are as long as that and `dt` allow.
    consistent_start
        Whether the initial condition is made to obey the conditions and constraints, and gets its pressure. By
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
        self._require_time_derivative(model)
        self._limits = StepLimits(tolerance=tolerance, min_dt=min_dt, max_dt=max_dt, max_courant=max_courant)
        if max_courant is not None and model.formulation.courant_rate() is None:
            raise InputError("max_courant needs to know what convects. Pass it to the Model as `wind`.")
        self.model = model
        self.scheme = scheme
        self.statistics = Statistics()
        self.requested_dt = require_positive("dt", dt)
        self.is_dt_assigned = False
        self.balance: StepBalance | None = None  # once a force or a flux needs it
        self._max_substeps = require_integer("max_substeps", max_substeps, minimum=1)
        self._options = SolverOptions(
            rtol=min(require_positive("rtol", rtol), self._limits.tolerance or math.inf),
            iteration=iteration,
            preset=preset,
            has_short_steps=scheme.is_cheap,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            appctx=appctx,
        )
        self._restarts = 0  # in a row
        self._now = Snapshot(
            past=Past((values_of(model.state),)),
            clock=Clock.after_equal_steps(float(model.time), self.requested_dt, 0),
            must_start=self._limits.adapt if consistent_start is None else consistent_start,
        )
        self.rebuild()
        LIVE_STEPPERS.add(self)

    def _require_time_derivative(self, model: Model) -> None:
        if not placeholders(model.residual, Rate):
            raise InputError("the residual has no time derivative. Write it with lps.Dt(u).")

    def rebuild(self) -> None:
        """Make the equations anew, since the model's terms have changed."""
        self.equations = StageEquations(self.model, self.scheme, self.dt, self._options)
        self._strategy: Strategy
        if self.adapts:
            self._strategy = AdaptiveSteps(self.model, self.scheme, self.equations, self._limits, self.requested_dt)
        else:
            self._strategy = FixedSteps(self.model, self.scheme, self.equations, self._max_substeps)

    @property
    def dt(self) -> float:
        """The size of the next step. Assign to it to change that; every scheme keeps its order."""
        return self._now.clock.dt

    @dt.setter
    def dt(self, dt: float) -> None:
        self.requested_dt = require_positive("dt", dt)
        self.is_dt_assigned = True
        self._change(clock=self._now.clock.with_step(self.requested_dt))

    @property
    def last_dt(self) -> float:
        """The size of the last step, or zero before the first."""
        return self._now.clock.last_dt

    @property
    def adapts(self) -> bool:
        """Whether the stepper chooses its steps."""
        return self._limits.adapt

    @property
    def t(self) -> float:
        """The time of the state."""
        return self._now.clock.t

    @property
    def start_time(self) -> float:
        """The time at step 0."""
        return self._now.clock.start_time

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return self._now.clock.step

    @step.setter
    def step(self, step: int) -> None:
        self._change(clock=dataclasses.replace(self._now.clock, step=step))

    @property
    def last_step(self) -> StepRecord | None:
        """The last step or consistent start, if there was one since the stepper was made or restored."""
        return self._now.last_step

    @property
    def has_stepped(self) -> bool:
        """Whether there is a `last_step`."""
        return self.last_step is not None

    @property
    def preset(self) -> str | None:
        """The name of the solver preset in use."""
        return self.equations.solver.preset

    @property
    def residual(self) -> LPSForm:
        """The form that the last step, or its last stage, has made vanish."""
        return self.equations.forms.residual

    def prepare(self) -> None:
        """Build the solver now. By default the first step does, once a steady solve has freed its memory."""
        _ = self.equations.solver

    def make_start_consistent(self) -> None:
        """Make the initial condition consistent, if that is asked for and not yet done. The first step does it too."""
        if self._now.must_start and self.step == 0:
            self._start()

    @taped("steps:record")
    def _start(self) -> StepRecord:
        before = self.snapshot()
        past = before.past.newest(self.scheme.levels)
        norm = ErrorNorm(self.model)
        try:
            with self._back_on_error(before):
                record = make_consistent(self.equations, self.t, past, self.dt, norm, self._limits.tolerance)
        except ConvergenceError as error:
            raise ConvergenceError(f"the consistent start failed: {error}.") from error
        self._change(past=Past(record.course.after.states), must_start=False, last_step=record)
        return record

    @PETSc.Log.EventDecorator("LPSStep")
    def advance(self, until: float | None = None) -> StepRecord:
        """Take one step. If it fails, raise `ConvergenceError` on all ranks and keep the last good state.

        Parameters
        ----------
        until
            A time not to pass. The steps before it are shortened, so that one ends exactly there.

        Returns
        -------
        StepRecord
            The step's `start_time`, `dt` and `statistics`.
        """
        if until is not None and require_finite("until", until) <= self.t:
            raise InputError(f"until = {until:g} does not lie after the present time, {self.t:g}")
        self.equations.solver.statistics = Statistics()
        self.make_start_consistent()
        try:
            return self._advance(until)
        except ConvergenceError as error:
            error.args = (f"{error}{self.model.formulation.likely_cause()}",)
            raise

    @taped("steps:record")
    def _advance(self, until: float | None) -> StepRecord:
        before = self.snapshot()
        remaining = math.inf if until is None else float(until) - self.t
        self._warn_of_restarts(before.past)
        with self._back_on_error(before):
            outcome = self._strategy.take(before.past, before.clock, remaining)
        self.statistics = self.equations.solver.statistics
        record = dataclasses.replace(outcome.record, statistics=self.statistics)
        after = record.course.after
        clock = before.clock.after(record.dt, until if record.dt == remaining else None)
        self._change(
            past=Past(after.states[:1]) if outcome.is_jump else after.newest(self._states_to_keep()),
            clock=clock.with_step(outcome.next_dt),
            last_step=record,
        )
        self.model.time.assign(self.t)
        return record

    def _states_to_keep(self) -> int:
        return states_to_keep(self.scheme, needs_error=self._limits.tolerance is not None)

    def _change(self, **parts: Any) -> None:
        self._now = dataclasses.replace(self._now, **parts)

    @contextlib.contextmanager
    def _back_on_error(self, snapshot: Snapshot) -> Iterator[None]:
        try:
            yield
        except LPSError:
            self.rewind(snapshot)
            raise

    def _warn_of_restarts(self, past: Past) -> None:
        """Say once that a multistep scheme loses its order if every step is a first one."""
        if self._restarts >= _MANY_RESTARTS:
            return
        is_restart = self.step > 0 and self.scheme.levels > 1 and len(past.states) == 1
        self._restarts = self._restarts + 1 if is_restart else 0
        if self._restarts == _MANY_RESTARTS:
            order = "only of first order" if self.scheme.levels == 2 else "of a lower order"
            message = f"the state is changed before every step, so {self.scheme.name} is {order}"
            log(self.model.mesh.comm, logging.WARNING, f"{message}. CrankNicolson and ESDIRK4 need no earlier states.")

    def snapshot(self) -> Snapshot:
        """Return all that later steps depend on, to `rewind` to. The model's data are no part of it. Collective."""
        return dataclasses.replace(self._now, past=self._present_past(), control=self._strategy.memory())

    def rewind(self, snapshot: Snapshot) -> None:
        """Put the state, the time and the scheme's earlier states back as they were at a `snapshot`. Collective."""
        if not isinstance(snapshot, Snapshot) or len(snapshot.past.states[0]) != len(self._now.past.states[0]):
            raise InputError("rewind needs what this stepper's snapshot() has returned")
        self._now = snapshot
        self._strategy.recall(snapshot.control)
        write_values(self.model.state, snapshot.past.states[0])
        self.model.time.assign(self.t)

    def restart(self) -> None:
        """Take the next step from the present state alone, like a first one. A change of the state does that too."""
        self._change(past=Past((values_of(self.model.state),)))

    def has_changed_state(self) -> bool:
        """Return whether the model's state is another than the last step has left. Collective."""
        is_same = np.array_equal(values_of(self.model.state), self._now.past.states[0])
        return on_any_rank(self.model.mesh.comm, not is_same)

    def _present_past(self) -> Past:
        """Return the past of the model's state, which the user may have changed since the last step.

        The earlier states did not lead to a changed one, unless only fields such as a pressure were changed.
        """
        past = self._now.past
        if not self.has_changed_state():
            return past
        state = values_of(self.model.state)
        if self.model.formulation.revision < 2:
            return Past((state, *past.states[1:]), past.steps)
        if ErrorNorm(self.model).sees(state != past.states[0]):
            return Past((state,))
        return dataclasses.replace(past, states=(state, *past.states[1:]))

    def earlier_states(self) -> list[fd.Function]:
        """Return copies of what the scheme needs besides the present state: the states before, or its rate."""
        space = self.model.state.function_space()
        return [holding(space, values) for values in self.snapshot().earlier_arrays()]

    def restore(self, start_time: float, step: int, earlier_states: Sequence[fd.Function]) -> None:
        """Continue as if `step` steps of the size `dt` from `start_time` had led to the model's present state."""
        clock = Clock.after_equal_steps(start_time, self.dt, step)
        values = {"clock": dataclasses.asdict(clock), "steps": [self.dt] * len(earlier_states)}
        arrays = [values_of(function) for function in (self.model.state, *earlier_states)]
        self.rewind(self._now.with_contents(values, arrays, has_rate=self.scheme.keeps_rate))
