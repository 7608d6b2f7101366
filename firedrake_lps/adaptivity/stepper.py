"""A time stepper whose mesh follows the solution."""

import dataclasses
import gc
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_lps import backend
from firedrake_lps.adaptivity.built import Build, Built
from firedrake_lps.adaptivity.carrying import Totals, carry
from firedrake_lps.adaptivity.data import DataAsBuilt
from firedrake_lps.adaptivity.fluctuations import degree_of
from firedrake_lps.adaptivity.following import Succession
from firedrake_lps.adaptivity.planning import planned_forest
from firedrake_lps.adaptivity.roughness import Roughness
from firedrake_lps.adaptivity.schedule import MeshSchedule
from firedrake_lps.adaptivity.steady import AdaptiveResult
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import CheckpointError, InputError, require_integer
from firedrake_lps.memory import ProblemSize, require_memory
from firedrake_lps.meshes.adapted.forest import Forest
from firedrake_lps.meshes.adapted.meshing import AdaptedMesh, Domain
from firedrake_lps.meshes.adapted.transfer import Interpolation
from firedrake_lps.meshes.refinement import PointMap
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import Supervisor, supervised
from firedrake_lps.timestepping.record import StepRecord
from firedrake_lps.timestepping.schemes import Scheme, combination, polynomial_weights
from firedrake_lps.timestepping.snapshot import Snapshot
from firedrake_lps.timestepping.step import Past, Stage
from firedrake_lps.timestepping.stepper import TimeStepper

_STATES_FOR_RATE = 3  # which is then of second order
_MOST_FIRST_MESHES = 6
_FIXED_MEMORY, _MOST_UNCOLLECTED = 10_000, 80_000  # of one model and of all old ones, in unknowns
_SETTLING_SOLVES = 2  # the first one's pressure holds the impulse that makes the velocity fit the mesh


class AdaptiveMeshStepper(TimeStepper):
    """A `TimeStepper` that refines and coarsens its mesh as the solution moves.

    Parameters
    ----------
    build
        Returns any model on the mesh that it is given, which has patches. It sets the initial condition in the
        model's state, which counts at the start only.
    coarse
        Its cells are the largest patches. Quadrilaterals and hexahedra are split into simplices.
    scheme, dt
        As for a `TimeStepper`, whose other keywords this takes too.
    max_unknowns
        The degrees of freedom that it may use. It uses nearly all.
    adapt_every
        The steps between two looks at the mesh. Each mesh is fine along the way that the solution goes in that time.
        By default they are as many as the meshes turn out to serve for.
    curves
        As in `refine`.

    Attributes
    ----------
    model
        The model on the present mesh. The state of an earlier one is NaN.
    mesh_changes
        How often this stepper has changed its mesh since the initial condition.
    """

    def __init__(
        self,
        build: Build,
        coarse: Mesh,
        scheme: Scheme,
        dt: float,
        *,
        max_unknowns: int,
        adapt_every: int | None = None,
        curves: Mapping[Any, PointMap] | None = None,
        **keywords: Any,
    ) -> None:
        _require_no_tape()
        self._build = build
        self._max_unknowns = require_integer("max_unknowns", max_unknowns, minimum=1)
        self._every = None if adapt_every is None else require_integer("adapt_every", adapt_every, minimum=1)
        self._domain = Domain.of(coarse, curves)
        coarsest = self._built_on(Forest.of(self._domain.roots))
        coarsest.require_within(self._max_unknowns)
        # A checkpoint tells by this model whether it is the same problem's, whatever the mesh has become.
        self.coarsest_model = coarsest.model
        super().__init__(coarsest.model, scheme, dt, **keywords)
        self._require_memory(coarsest)
        first = self._for_initial_condition(coarsest)
        self._succession = Succession(first)
        self._data = DataAsBuilt(first.model)
        self._adopt(first, dataclasses.replace(self._now, past=Past((values_of(first.model.state),))))
        self.mesh_schedule = MeshSchedule()
        self._uncollected = 0
        self.mesh_changes = 0

    @property
    def roughness(self) -> Roughness:
        """What the next mesh is planned from. A checkpoint holds it."""
        return self._succession.present.roughness

    def _built_on(self, forest: Forest) -> Built:
        return Built.on(self._build, self._domain, forest)

    def _require_memory(self, built: Built) -> None:
        size = ProblemSize(self._max_unknowns, built.model.dimension, max(degree_of(built.model), 1), is_simplex=True)
        require_memory(self._domain.comm, size, self._options.preset or "multigrid")

    def _for_initial_condition(self, coarsest: Built) -> Built:
        built = coarsest
        for _ in range(_MOST_FIRST_MESHES):
            if (better := self._better_than(built)) is None:
                break
            built = better
        return self._built_on(built.forest) if built is coarsest else built

    def _better_than(self, built: Built, change: np.ndarray | None = None) -> Built | None:
        """Return a model on a mesh that suits this one's state better, if there is one."""
        leaves = built.leaves_for(self._max_unknowns)
        while (forest := planned_forest(built, leaves, change)) is not None:
            candidate = self._built_on(forest)
            if candidate.unknowns <= self._max_unknowns:
                return candidate
            leaves = 0.98 * candidate.leaves_for(self._max_unknowns)
        return None

    def _states_to_keep(self) -> int:
        return max(super()._states_to_keep(), _STATES_FOR_RATE)

    def advance(self, until: float | None = None) -> StepRecord:
        """Change the mesh if that is due, and then take one step."""
        _require_no_tape()
        if self.mesh_schedule.is_due(self.step, self._every, self._check):
            self.adapt()
        return super().advance(until)

    @PETSc.Log.EventDecorator("LPSAdapt")
    def _check(self) -> float:
        return self.roughness.check()

    @PETSc.Log.EventDecorator("LPSAdapt")
    def adapt(self) -> bool:
        """Change the mesh now, unless it is nearly as good as a new one; return whether it has changed."""
        self._data.require_portable()
        before = self.snapshot()
        rate = _rate_of(before.past)
        duration = (self._every or self.mesh_schedule.interval) * self.dt
        better = self._better_than(self._succession.present, None if rate is None else duration * rate)
        self.mesh_schedule.note_look(self.step)
        if better is None:
            return False
        wanted = list(map(Totals(self.model), before.past.states))
        self._move_to(better, before)
        self._free_old_models()  # before the new solver takes its memory
        past = self._settled(self._now.past)
        states = tuple(map(Totals(self.model).restored, past.states, wanted))
        self.rewind(dataclasses.replace(self._now, past=dataclasses.replace(past, states=states)))
        self.mesh_changes += 1
        return True

    def _free_old_models(self) -> None:
        """They hold reference cycles. Looking for those takes as long as a small change of mesh, so it is rare."""
        if self._uncollected >= _MOST_UNCOLLECTED:
            self._uncollected = 0
            gc.collect()
            backend.return_free_memory(self._domain.comm)

    def _move_to(self, built: Built, snapshot: Snapshot) -> None:
        """Interpolate the data and a snapshot, and go on from there."""
        old, data = self._succession.present, DataAsBuilt(built.model)
        interpolation = Interpolation(old.adapted, built.adapted)
        self._data.pass_on(data, interpolation)

        def moved(values: np.ndarray) -> np.ndarray:
            carry(holding(old.model.state.function_space(), values), built.model.state, interpolation)
            return values_of(built.model.state)

        past = snapshot.past
        rate = None if past.rate is None else moved(past.rate)
        past = dataclasses.replace(past, states=tuple(map(moved, past.states)), rate=rate)
        number = snapshot.mesh_number + 1
        self._data = data
        self._succession.go_on_with(built)
        self._adopt(built, dataclasses.replace(snapshot, past=past, last_step=None, mesh_number=number))
        # What still reads the old model must not pass off its last state as the present one.
        write_values(old.model.state, np.full_like(snapshot.past.states[0], np.nan))
        self._uncollected += old.unknowns + _FIXED_MEMORY

    def _adopt(self, built: Built, snapshot: Snapshot) -> None:
        self.model = built.model
        self.balance = None
        self._now = snapshot
        self.rebuild()
        self.rewind(snapshot)

    def _settled(self, past: Past) -> Past:
        """Return a past whose present state obeys the new mesh's equations, at the rate that it had.

        An interpolated velocity is not free of divergence there, and the next step would mend that by a spike of the
        pressure. All states change alike, which keeps the scheme's differences, and so its order.
        """
        rate = _rate_of(past)
        if rate is None:
            return past
        state, weight = past.states[0], 1 / self.dt
        try:
            with supervised(self._domain.comm, Supervisor()):  # a run must not stop halfway through a change
                for _ in range(_SETTLING_SOLVES):
                    state = self.equations.solve(self.t, Stage(0.0, weight, rate - weight * state, state))
        except ConvergenceError:  # the next step has its own ways to recover
            return past
        finally:
            self.equations.solver.discard_preconditioner()  # the scheme's own stages have other weights
        change = state - past.states[0]
        return dataclasses.replace(past, states=(state, *(earlier + change for earlier in past.states[1:])))

    def rewind(self, snapshot: Snapshot) -> None:
        """Go back to a `snapshot` that was taken on the present mesh. Collective."""
        if isinstance(snapshot, Snapshot) and snapshot.mesh_number != self._now.mesh_number:
            raise InputError("the mesh has changed since this snapshot. To go back further, resume from a checkpoint.")
        super().rewind(snapshot)

    def start_from(self, result: AdaptiveResult) -> None:
        """Take over the mesh and the state that `solve_adaptive` has found, from the same coarse mesh. Collective."""
        source = AdaptedMesh.of(result.model.mesh) if isinstance(result, AdaptiveResult) else None
        if source is None or not source.domain.roots.has_same_cells(self._domain.roots):
            raise InputError("start_from needs what solve_adaptive has returned for the same coarse mesh and curves")
        self.restore_mesh(source.forest.record())
        carry(result.model.state, self.model.state, Interpolation(source, self._succession.present.adapted))
        self.restart()

    def mesh_record(self) -> np.ndarray:
        """Return the bytes from which `restore_mesh` makes the present mesh again."""
        return self._succession.present.forest.record().astype(np.uint8)

    def restore_mesh(self, record: np.ndarray) -> None:
        """Go on with the mesh of a `mesh_record`, to which the state is interpolated. Collective."""
        forest = Forest.from_record(self._domain.roots, record.astype(bool))
        if forest is None:
            raise CheckpointError("the mesh differs: the checkpoint's was refined from another coarse mesh")
        self._move_to(self._built_on(forest), self.snapshot())


def _rate_of(past: Past) -> np.ndarray | None:
    """Return the present state's time derivative, if the states since the last jump tell it."""
    if past.rate is not None:
        return past.rate
    count = min(past.smooth, _STATES_FOR_RATE)
    return combination(polynomial_weights(past.times[:count], 0, derivative=1), past.states) if count > 1 else None


def _require_no_tape() -> None:
    if annotate_tape():
        raise InputError(
            "the tape cannot follow a change of mesh. Spin up inside stop_annotating(), and then tape a TimeStepper of "
            "stepper.model."
        )
