"""A stepper in a checkpoint: its snapshot, and all that its model reads and a callback may change."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.adaptivity.schedule import MeshSchedule
from firedrake_lps.adaptivity.stepper import AdaptiveMeshStepper
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import log, on_any_rank
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.runs.storage import identity
from firedrake_lps.runs.storage.formats import PRESENT_FORMAT, Format
from firedrake_lps.runs.storage.parts import Restoration, Saved, Values, plain_parts
from firedrake_lps.timestepping.stepper import TimeStepper


class StoredStepper:
    """A `Part`. Make it before anything has changed the model's data: a callback changes their values, not their list.

    Parameters
    ----------
    is_guest
        Whether a callback advances it, and not the run.

    Attributes
    ----------
    settings
        What a resume must agree with.
    """

    def __init__(self, stepper: TimeStepper, *, is_guest: bool = False) -> None:
        self._stepper = stepper
        self._is_guest = is_guest
        self._comm = stepper.model.mesh.comm
        self._note_model()
        self._describe_problem()

    def _note_model(self) -> None:
        self._model = self._stepper.model
        self._boundary_values = [boundary_expression(bc) for bc in self._model.bcs]
        self._coordinates = self._model.mesh.coordinates.dat.data_ro.copy()
        self._constants = self._model.constants()
        self._coefficients = self._model.coefficients()

    def _describe_problem(self) -> None:
        self.settings = identity.settings_of(self._stepper, self._model)
        self._fingerprint = identity.Fingerprint(self._model)

    @property
    def constants(self) -> list[fd.Constant]:
        """Those that it stores."""
        return [self._model.time, *self._constants.values()]

    def save(self) -> Saved:
        """Return the present state."""
        stepper = self._stepper
        earlier = stepper.earlier_states()
        replaced = self._replaced_conditions()
        has_moved = on_any_rank(self._comm, (self._coordinates != self._model.mesh.coordinates.dat.data_ro).any())
        values = {
            "step": stepper.step,
            "t": stepper.t,
            "start_time": stepper.start_time,
            "earlier_states": len(earlier),
            "stepper": stepper.snapshot().plain_values(),
            "constants": {name: constant.values() for name, constant in self._constants.items()},
            "replaced_conditions": {place: self._will_change(place) for place in replaced},
            "mesh_has_moved": has_moved,
            "revision": self._model.formulation.revision,
            "settings": self.settings,
            **self._fingerprint.metadata(),
        }
        functions = self._functions(earlier, PRESENT_FORMAT) | self._changed_parts(replaced, has_moved=has_moved)
        return Saved(values, functions)

    def _functions(self, earlier_states: Sequence[fd.Function], file_format: Format) -> dict[str, fd.Function]:
        """Return the state, the earlier ones and the coefficients."""
        parts = self._model.state.subfunctions
        functions = {file_format.name_in_file(name): field for name, field in self._model.fields.items()}
        names = list(functions) if len(functions) == len(parts) else [str(index) for index in range(len(parts))]
        shown = [backend.storage_of(field) for field in functions.values()]
        functions |= {f"state/{i}": part for i, part in enumerate(parts) if backend.storage_of(part) not in shown}
        for level, state in enumerate(earlier_states, start=1):
            functions |= {f"earlier/{level}/{n}": part for n, part in zip(names, state.subfunctions, strict=True)}
        for number, function in enumerate(self._coefficients):
            functions |= {f"coefficients/{number}/{i}": part for i, part in enumerate(plain_parts(function))}
        return functions

    def _changed_parts(self, replaced_conditions: Iterable[int], *, has_moved: bool) -> dict[str, fd.Function]:
        """Return what is stored only once a callback has changed it."""
        functions = {}
        for place in replaced_conditions:
            bc = self._model.bcs[place]
            functions[f"conditions/{place}"] = fd.Function(bc.function_space()).assign(bc.function_arg)
        if has_moved:
            functions["mesh/coordinates"] = self._model.mesh.coordinates
        return functions

    def _replaced_conditions(self) -> list[int]:
        """Return the places of the conditions that were given another value."""
        pairs = zip(map(boundary_expression, self._model.bcs), self._boundary_values, strict=False)
        are_same = [now == before for now, before in pairs]  # UFL's != is not structural
        return [place for place, is_same in enumerate(are_same) if not is_same]

    def _will_change(self, place: int) -> bool:
        """Return whether a condition's value reads the time, the state or other data of the model."""
        value = boundary_expression(self._model.bcs[place])
        functions = [self._model.state, *self._coefficients]
        reads_constant = not set(self.constants).isdisjoint(backend.constants_in(value))
        return reads_constant or any(backend.share_data(f, g) for f in all_coefficients([value]) for g in functions)

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values, unless they are another problem's."""
        self._adopt_revision(values["revision"])
        new_dt = self._new_step_size(values)
        self._require_same_problem(values)
        self._restore_mesh(values)
        if any(values["replaced_conditions"].values()):
            raise CheckpointError(
                "cannot resume: a callback gave a boundary condition a new expression of the time or of other data "
                "that change, and a checkpoint holds only values. Write one expression whose Constants the callback "
                "changes, and go on from this state with start_from."
            )
        replaced = [int(place) for place in values["replaced_conditions"]]
        earlier = [fd.Function(self._model.state.function_space()) for _ in range(values["earlier_states"])]
        functions = self._functions(earlier, values["format"])
        functions |= self._changed_parts(replaced, has_moved=values["mesh_has_moved"])

        def finish() -> None:
            self._restore_constants(values["constants"])
            for place in replaced:
                self._model.bcs[place].function_arg = functions[f"conditions/{place}"]
                self._warn(f"bcs[{place}] keeps the values that a callback gave it, until one does again")
            self._restore_snapshot(values["stepper"], earlier, new_dt)

        return Restoration(functions, finish)

    def _restore_mesh(self, values: Values) -> None:
        """The script has made it."""

    def _warn(self, message: str) -> None:
        log(self._comm, logging.WARNING, message)

    def _adopt_revision(self, revision: int) -> None:
        """Let a run go on with the discretization that it began with."""
        if revision >= self._model.formulation.revision:
            return
        has_changed = self._model.revert_to_revision(revision)
        self._stepper.rebuild()
        if has_changed:
            self._note_model()
            self._describe_problem()
            self._warn(
                "this run keeps the terms of the release that began it, which treated its boundaries or its `extra` "
                "otherwise: see the manual's Revisions. For today's, begin a new run from it with start_from."
            )

    def _require_same_problem(self, values: Values) -> None:
        if self._is_guest and self._stepper.step > 0 and self._stepper.t == values["t"]:
            return  # it has lived on in memory, and its data are no longer the first ones
        stored = {**values, "settings": {name: v for name, v in values["settings"].items() if name != "averages"}}
        identity.require_same_problem(stored, self.settings | {"dt": values["settings"]["dt"]}, self._fingerprint)

    def _new_step_size(self, values: Values) -> float | None:
        """Return the step that the user asks for now, unless the run is to go on with its own."""
        stepper = self._stepper
        before, now = values["settings"]["dt"], self.settings["dt"]
        stops_adapting = "controller" in values["stepper"] and not stepper.adapts
        if stops_adapting or (stepper.is_dt_assigned and (now != before or stepper.step > 0)):
            return stepper.dt
        if now != before and not stepper.adapts:
            raise CheckpointError(
                f"cannot resume: dt was {before!r} and is now {now!r}. "
                f"To go on with the new step, set stepper.dt = {now!r} before lps.run."
            )
        return None

    def _restore_constants(self, stored: Values) -> None:
        for name, constant in self._constants.items():
            if name in stored:
                constant.dat.data.flat[:] = np.array(stored[name], dtype=float).flat
            else:
                self._warn(f"the checkpoint lacks the Constant {name}; the script's values stand")

    def _restore_snapshot(self, stored: Values, earlier: Sequence[fd.Function], new_dt: float | None) -> None:
        stepper = self._stepper
        arrays = [values_of(function) for function in (self._model.state, *earlier)]
        snapshot = stepper.snapshot().with_contents(stored, arrays, has_rate=stepper.scheme.keeps_rate)
        if new_dt is not None and new_dt != snapshot.clock.dt:
            log(self._comm, logging.INFO, f"the step changes from {snapshot.clock.dt:g} to {new_dt:g}")
            snapshot = dataclasses.replace(snapshot, clock=snapshot.clock.with_step(new_dt))
        stepper.rewind(snapshot)


class StoredAdaptiveStepper(StoredStepper):
    """The same, with the cuts that lead to its present mesh. The problem is known by its model on the coarsest one."""

    _stepper: AdaptiveMeshStepper

    def _describe_problem(self) -> None:
        model = self._stepper.coarsest_model
        settings = identity.settings_of(self._stepper, model)
        sizes = {f"coarsest {name}": settings.pop(name) for name in ("cells", "unknowns")}
        self.settings = {"mesh": "adaptive", **settings, **sizes}
        self._fingerprint = identity.Fingerprint(model)

    def save(self) -> Saved:
        """Return the present state."""
        if self._model is not self._stepper.model:
            self._note_model()
        saved = super().save()
        schedule, checks = dataclasses.asdict(self._stepper.mesh_schedule), self._stepper.roughness.checks
        values = saved.values | {"mesh_schedule": schedule, "roughness_checks": checks}
        return Saved(values, saved.functions | self._roughness(), {"mesh_cuts": self._stepper.mesh_record()})

    def _roughness(self) -> dict[str, fd.Function]:
        roughness = self._stepper.roughness
        return {"mesh/roughness": roughness.logarithms} if roughness.checks else {}

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values, unless they are another problem's."""
        restoration = super().prepare(values)
        return Restoration(restoration.functions | self._roughness(), restoration.finish)

    def _require_same_problem(self, values: Values) -> None:
        if "mesh_cuts" not in values["arrays"]:
            raise CheckpointError(
                "cannot resume: the run has a fixed mesh. To begin an adaptive one from it, call start_from in build."
            )
        super()._require_same_problem(values)

    def _restore_mesh(self, values: Values) -> None:
        self._stepper.restore_mesh(values["arrays"]["mesh_cuts"])
        schedule = values["mesh_schedule"]
        self._stepper.mesh_schedule = MeshSchedule(
            schedule["last_look"], schedule["interval"], schedule.get("first_misfit")
        )
        self._stepper.roughness.checks = values.get("roughness_checks", 0)
        self._note_model()


def stored_stepper(stepper: TimeStepper, *, is_guest: bool = False) -> StoredStepper:
    """Return the part for a stepper's kind."""
    kind = StoredAdaptiveStepper if isinstance(stepper, AdaptiveMeshStepper) else StoredStepper
    return kind(stepper, is_guest=is_guest)
