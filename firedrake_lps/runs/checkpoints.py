"""Saving and restoring all that a run's next step needs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
from firedrake.petsc import PETSc

from firedrake_lps import __version__
from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.errors import CheckpointError, OutputError
from firedrake_lps.parallel import on_root
from firedrake_lps.projection import backend
from firedrake_lps.runs import cell_data, checkpoint_file, identity
from firedrake_lps.runs.folder import RunFolder, publish, temporary_name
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
        self.settings = identity.settings_of(stepper, {"averages": {name: a.start for name, a in averages.items()}})
        self._response = identity.response_of(self._model)
        self.last_step: int | None = None

    def _functions(self, earlier_states: list[fd.Function]) -> dict[str, fd.Function]:
        """Return all that is saved, by its name in the file."""
        functions = dict(self._model.fields)
        for level, state in enumerate(earlier_states, start=1):
            functions |= {
                f"earlier/{level}/{n}": part for n, part in zip(self._model.fields, state.subfunctions, strict=True)
            }
        for name, average in self._averages.items():
            functions |= {f"averages/{name}/mean": average.mean, f"averages/{name}/previous": average.previous}
        for number, function in enumerate(self._model.coefficients()):
            functions |= {f"coefficients/{number}/{i}": part for i, part in enumerate(function.subfunctions)}
        return functions

    @PETSc.Log.EventDecorator("LPSCheckpoint")
    def write(self) -> None:
        """Write the present step's checkpoint, and delete all but the newest few."""
        stepper, mesh, path = self._stepper, self._model.mesh, self._folder.checkpoint(self._stepper.step)
        earlier, temporary = stepper.earlier_states(), temporary_name(path)
        functions = self._functions(earlier)
        metadata = {
            "step": stepper.step,
            "t": stepper.t,
            "start_time": stepper.start_time,
            "earlier_states": len(earlier),
            "averages": {name: [a.duration, a.previous_time] for name, a in self._averages.items()},
            "constants": {name: constant.values().tolist() for name, constant in self._model.constants().items()},
            "settings": self.settings,
            "response": self._response,
            "command": self._command,
            "mesh_name": mesh.name,
            "fields": list(self._model.fields),
            "ranks": self._comm.size,
            "versions": _versions(),
        }
        # Twice the values, for Firedrake's copy; the mesh's topology takes up to 600 bytes a cell.
        size = 16 * sum(f.function_space().dim() for f in functions.values()) + 600 * self.settings["cells"] + 200_000
        on_root(self._comm, lambda: _require_room(temporary, size))
        with fd.CheckpointFile(str(temporary), "w", comm=self._comm) as file:
            file.save_mesh(mesh)
            for name, field in self._model.fields.items():
                file.save_function(field, name=name)
            cell_data.save_functions(file.h5pyfile.create_group(checkpoint_file.GROUP), mesh, functions)
        on_root(self._comm, lambda: self._commit(temporary, path, metadata))
        PETSc.garbage_cleanup(self._comm)
        self.last_step = stepper.step

    def _commit(self, temporary: Path, path: Path, metadata: dict[str, Any]) -> None:
        checkpoint_file.seal(temporary, metadata)
        publish(temporary, path)
        for old in self._folder.checkpoints()[self._keep :]:
            old.unlink()

    def restore(self) -> bool:
        """Continue from the newest sound checkpoint; return False if there is no checkpoint at all."""
        found = on_root(self._comm, lambda: checkpoint_file.newest_usable(self._folder))
        if found is None:
            return False
        path, metadata = found
        identity.require_same_problem(metadata, self.settings, self._response, self._model)
        earlier = [fd.Function(self._model.state.function_space()) for _ in range(metadata["earlier_states"])]
        functions = self._functions(earlier)
        with h5py.File(path, "r", locking=False) as file:
            group = file[checkpoint_file.GROUP]
            if missing := [name for name in functions if name not in group["functions"]]:
                raise CheckpointError(f"cannot resume: {path} has no {missing[0]}")
            cell_data.load_functions(group, self._model.mesh, functions)
        for name, constant in self._model.constants().items():
            constant.dat.data.flat[:] = metadata["constants"].get(name, constant.values())
        for name, average in self._averages.items():
            average.duration, average.previous_time = metadata["averages"][name]
        self._stepper.restore(metadata["start_time"], metadata["step"], earlier)
        self.last_step = metadata["step"]
        on_root(self._comm, lambda: self._set_aside_all_after(path))
        return True

    def _set_aside_all_after(self, used: Path) -> None:
        """Rename the damaged ones, so that they do not count among the few that are kept."""
        checkpoints = self._folder.checkpoints()
        for path in checkpoints[: checkpoints.index(used)]:
            path.replace(path.with_suffix(".damaged"))


def _require_room(temporary: Path, size: int) -> None:
    """Find a full disk now, on one rank: inside parallel HDF5 it could hang the job."""
    try:
        temporary.parent.mkdir(exist_ok=True)
        for leftover in temporary.parent.glob(".*.tmp"):
            leftover.unlink()
        with temporary.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            finally:
                temporary.unlink()
    except OSError as error:
        raise OutputError(f"cannot write a checkpoint to {temporary.parent}: {error.strerror}") from error


def _versions() -> dict[str, str]:
    return {
        "firedrake_lps": __version__,
        "firedrake": backend.FIREDRAKE_VERSION,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "hdf5": h5py.version.hdf5_version,
    }
