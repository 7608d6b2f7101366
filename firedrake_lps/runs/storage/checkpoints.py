"""Saving and restoring all that a run's next step needs."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_lps import __version__, backend
from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs.storage import checkpoint_file, identity
from firedrake_lps.runs.storage.cell_data import CellData, obstacle
from firedrake_lps.runs.storage.checkpoint_file import GROUP
from firedrake_lps.runs.storage.contents import COORDINATES, Contents
from firedrake_lps.runs.storage.folder import RunFolder, publish, require_room, temporary_name
from firedrake_lps.timestepping.stepper import TimeStepper


class Checkpoints:
    """The checkpoints of one run. Make it before anything has changed the model's data."""

    def __init__(
        self,
        folder: RunFolder,
        stepper: TimeStepper,
        averages: Mapping[str, TimeAverage],
        keep: int,
        command: Mapping[str, Any] | None,
    ) -> None:
        self._folder, self._stepper, self._averages = folder, stepper, averages
        self._keep, self._command = keep, command
        self._model, self._comm = stepper.model, stepper.model.mesh.comm
        self._contents = Contents(self._model, averages)
        self.settings = identity.settings_of(stepper, {"averages": {name: a.start for name, a in averages.items()}})
        self._response = identity.Response(self._model)
        meshes = [self._model.mesh, *(f.function_space().mesh() for f in self._contents.functions([]).values())]
        self._cells = {mesh: CellData(mesh) for mesh in dict.fromkeys(meshes) if not mesh.extruded}
        self._obstacles = self._find_obstacles()
        self.last_step: int | None = None

    def _find_obstacles(self) -> dict[Any, str]:
        """Return the spaces whose Functions cannot be stored, and why."""
        functions = self._contents.functions([]).items()
        names = {f.function_space(): name for name, f in reversed(functions) if not backend.is_real(f)}
        return {space: f"{name} {reason}" for space, name in names.items() if (reason := obstacle(space))}

    def check_resumable(self, *, required: bool) -> None:
        """Refuse, or else warn, if a checkpoint could not hold all of the model's data."""
        if self._obstacles:
            message = (
                f"this run cannot be resumed, since {next(iter(self._obstacles.values()))}. "
                "Use Lagrange elements on a mesh that is not extruded, or run with resume=False."
            )
            if required:
                raise CheckpointError(message)
            log(self._comm, logging.WARNING, message)

    def _by_mesh(self, functions: Mapping[str, fd.Function]) -> Iterator[tuple[str, CellData, dict[str, fd.Function]]]:
        """Yield each mesh's group in the file, and those of the Functions that are stored cell by cell there."""
        spaces = {name: f.function_space() for name, f in functions.items() if not backend.is_real(f)}
        for number, (mesh, cells) in enumerate(self._cells.items()):
            own = [name for name, space in spaces.items() if space.mesh() is mesh and space not in self._obstacles]
            yield GROUP + (f"/meshes/{number}" if number else ""), cells, {name: functions[name] for name in own}

    @PETSc.Log.EventDecorator("LPSCheckpoint")
    def write(self) -> None:
        """Write the present step's checkpoint, and delete all but the newest few."""
        stepper, mesh, path = self._stepper, self._model.mesh, self._folder.checkpoint(self._stepper.step)
        earlier, temporary, contents = stepper.earlier_states(), temporary_name(path), self._contents
        replaced, has_moved = contents.replaced_conditions(), contents.mesh_has_moved()
        functions = contents.functions(earlier) | self._changed_parts(replaced, has_moved)
        metadata = {
            "step": stepper.step,
            "t": stepper.t,
            "start_time": stepper.start_time,
            "earlier_states": len(earlier),
            "stepper": stepper._memory(),
            "averages": {name: [a.duration, a.previous_time] for name, a in self._averages.items()},
            "constants": {name: constant.values() for name, constant in contents.constants.items()},
            "reals": {name: f.dat.data_ro for name, f in functions.items() if backend.is_real(f)},
            "replaced_conditions": {place: contents.will_change(place) for place in replaced},
            "mesh_has_moved": has_moved,
            "settings": self.settings,
            **self._response.metadata(),
            "command": self._command,
            "mesh_name": mesh.name,
            "fields": list(self._model.fields),
            "ranks": self._comm.size,
            "versions": versions(),
        }
        # Twice the values, for Firedrake's copy; the mesh's topology takes up to 600 bytes a cell.
        size = 16 * sum(f.function_space().dim() for f in functions.values()) + 600 * self.settings["cells"] + 200_000
        on_root(self._comm, lambda: _make_room(temporary, size))
        with fd.CheckpointFile(str(temporary), "w", comm=self._comm) as file:
            file.save_mesh(mesh)
            for name, field in self._model.fields.items():
                if not backend.is_real(field):
                    file.save_function(field, name=checkpoint_file.name_in_file(name))
            for group, cells, own in self._by_mesh(functions):
                cells.save(file.h5pyfile.create_group(group), own)
        checkpoint_file.seal(temporary, metadata, self._comm)
        on_root(self._comm, lambda: self._commit(temporary, path))
        backend.free_garbage(self._comm)
        self.last_step = stepper.step

    def _changed_parts(self, replaced_conditions: Iterable[int], has_moved: bool) -> dict[str, fd.Function]:
        """Return what is stored only once a callback has changed it."""
        values = {f"conditions/{place}": self._contents.boundary_function(place) for place in replaced_conditions}
        return values | ({COORDINATES: self._model.mesh.coordinates} if has_moved else {})

    def _commit(self, temporary: Path, path: Path) -> None:
        publish(temporary, path)
        for old in self._folder.checkpoints()[self._keep :]:
            old.unlink()

    def restore(self) -> bool:
        """Continue from the newest sound checkpoint; return False if there is no checkpoint at all."""
        found = checkpoint_file.newest_usable(self._folder, self._comm)
        if found is None:
            return False
        if annotate_tape():
            raise CheckpointError(
                "a resumed run has no tape of its earlier steps. Use a new folder, or stop annotating."
            )
        path, metadata = found
        new_dt = self._new_step_size(metadata)
        identity.require_same_problem(metadata, self.settings | {"dt": metadata["settings"]["dt"]}, self._response)
        replaced = {int(place): will_change for place, will_change in metadata.get("replaced_conditions", {}).items()}
        if any(replaced.values()):
            raise CheckpointError(
                "cannot resume: a callback gave a boundary condition a new expression of the time or of other data "
                "that change, and a checkpoint holds only values. Write one expression whose Constants the callback "
                "changes, and go on from this state with start_from."
            )
        earlier = [fd.Function(self._model.state.function_space()) for _ in range(metadata["earlier_states"])]
        functions = self._contents.functions(earlier, metadata["format"])
        functions |= self._changed_parts(replaced, metadata.get("mesh_has_moved", False))
        self._load(path, metadata, functions)
        for place in replaced:
            self._model.bcs[place].function_arg = functions[f"conditions/{place}"]
            log(
                self._comm,
                logging.WARNING,
                f"bcs[{place}] keeps the values that a callback gave it, until one does again",
            )
        for name, average in self._averages.items():
            average.duration, average.previous_time = metadata["averages"][str(name)]
        self._restore_stepper(metadata, earlier, new_dt)
        self.last_step = metadata["step"]
        on_root(self._comm, lambda: self._set_aside_all_after(path))
        return True

    def _new_step_size(self, metadata: Mapping[str, Any]) -> float | None:
        """Return the step that the user asks for now, unless the run is to go on with its own."""
        stepper, before, now = self._stepper, metadata["settings"]["dt"], self.settings["dt"]
        stops_adapting = "controller" in metadata.get("stepper", {}) and not stepper.adapts
        if stops_adapting or (stepper._is_dt_assigned and (now != before or stepper.step > 0)):
            return stepper.dt
        if now != before and not stepper.adapts:
            raise CheckpointError(
                f"cannot resume: dt was {before!r} and is now {now!r}. "
                f"To go on with the new step, set stepper.dt = {now!r} before lps.run."
            )
        return None

    def _restore_stepper(self, metadata: Mapping[str, Any], earlier: list[fd.Function], new_dt: float | None) -> None:
        stepper = self._stepper
        if "stepper" in metadata:
            stepper._recall(metadata["stepper"], earlier)
        else:  # all its steps were equal
            stepper._clock.change_step(metadata["settings"]["dt"])
            stepper.restore(metadata["start_time"], metadata["step"], earlier)
        if new_dt is not None and new_dt != stepper.dt:
            log(self._comm, logging.INFO, f"the step changes from {stepper.dt:g} to {new_dt:g}")
            stepper._clock.change_step(new_dt)

    def _load(self, path: Path, metadata: Mapping[str, Any], functions: Mapping[str, fd.Function]) -> None:
        """Fill the Functions and Constants, or raise before any has changed."""
        holders = {("reals", name): f for name, f in functions.items() if backend.is_real(f)}
        holders |= {("constants", name): constant for name, constant in self._contents.constants.items()}
        missing = [name for kind, name in holders if kind == "reals" and name not in metadata.get(kind, {})]
        with h5py.File(path, "r", locking=False) as file:
            groups = list(self._by_mesh(functions))
            missing += [name for group, _, own in groups for name in own if f"{group}/functions/{name}" not in file]
            if missing and metadata["format"] > 1:
                raise CheckpointError(f"cannot resume: the model reads {missing[0]}, which {path} does not have")
            found = [(g, cells, {n: f for n, f in own.items() if n not in missing}) for g, cells, own in groups]
            assignments = [cells.read(file[g], own, metadata["format"]) for g, cells, own in found if own]
        missing += [f"the Constant {name}" for name in self._contents.constants if name not in metadata["constants"]]
        if missing:
            log(self._comm, logging.WARNING, f"{path.name} lacks {', '.join(missing)}; the script's values stand")
        for assign in assignments:
            assign()
        for (kind, name), holder in holders.items():
            if name in metadata.get(kind, {}):
                holder.dat.data.flat[:] = np.array(metadata[kind][name], dtype=float).flat

    def _set_aside_all_after(self, used: Path) -> None:
        """Rename the damaged ones, so that they do not count among the few that are kept."""
        checkpoints = self._folder.checkpoints()
        for path in checkpoints[: checkpoints.index(used)]:
            path.replace(path.with_suffix(".damaged"))


def _make_room(temporary: Path, size: int) -> None:
    for leftover in temporary.parent.glob(".*.tmp"):
        leftover.unlink()
    require_room(temporary, size)


def versions() -> dict[str, str]:
    """Return those of the package and of what it writes with."""
    return {
        "firedrake_lps": __version__,
        "firedrake": backend.FIREDRAKE_VERSION,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "hdf5": h5py.version.hdf5_version,
    }
