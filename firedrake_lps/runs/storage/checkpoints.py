"""Saving and restoring all that a run's next step needs."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_lps import __version__, backend
from firedrake_lps.adaptivity.following import is_replaced
from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs.storage import checkpoint_file
from firedrake_lps.runs.storage.cell_data import CellData, obstacle
from firedrake_lps.runs.storage.checkpoint_file import GROUP
from firedrake_lps.runs.storage.folder import RunFolder, publish, require_room, temporary_name
from firedrake_lps.runs.storage.formats import PRESENT_FORMAT, Format
from firedrake_lps.runs.storage.kept import Kept
from firedrake_lps.runs.storage.parts import Part, Restoration, Saved, Values
from firedrake_lps.runs.storage.rows import write_rows
from firedrake_lps.runs.storage.stored_objects import StoredAverage
from firedrake_lps.runs.storage.stored_stepper import stored_stepper
from firedrake_lps.timestepping.stepper import TimeStepper

Functions = dict[str, fd.Function]
T = TypeVar("T")


class Checkpoints:
    """The checkpoints of one run. Make it before anything has changed the model's data.

    Parameters
    ----------
    count
        How many of the newest stay on disk.
    """

    def __init__(
        self,
        folder: RunFolder,
        stepper: TimeStepper,
        averages: Mapping[str, Average],
        kept: Kept,
        count: int,
        command: Mapping[str, Any] | None,
    ) -> None:
        self._folder = folder
        self._stepper = stepper
        self._comm = stepper.model.mesh.comm
        self._count = count
        self._command = command
        self._main = stored_stepper(stepper)
        self._averages = {str(name): StoredAverage(average, name) for name, average in averages.items()}
        self._starts = {str(name): average.start for name, average in averages.items()}
        self._kept = kept
        self.last_step: int | None = None

        functions = {name: f for name, f in self._save(kept.parts).functions.items() if not backend.is_real(f)}
        self._cells: dict[backend.Mesh, CellData] = {}
        self._note_meshes(functions)
        names = {function.function_space(): name for name, function in reversed(functions.items())}
        self._obstacles = {space: f"{name} {reason}" for space, name in names.items() if (reason := obstacle(space))}

    def _note_meshes(self, functions: Functions) -> None:
        """Get to know the cells of new meshes, and let go of those that a stepper has replaced."""
        spaces = [function.function_space() for function in functions.values() if not backend.is_real(function)]
        meshes = dict.fromkeys([self._stepper.model.mesh, *(space.mesh() for space in spaces)])
        known = {mesh: cells for mesh, cells in self._cells.items() if not is_replaced(mesh)}
        self._cells = {mesh: known.get(mesh) or CellData(mesh) for mesh in meshes | known if not mesh.extruded}

    @property
    def settings(self) -> dict[str, Any]:
        """What a resume must agree with."""
        return self._main.settings | {"averages": self._starts}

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

    def _save(self, kept: Mapping[str, Part]) -> Saved:
        """Return all parts as one."""
        main = self._main.save()
        values = main.values | {"settings": self.settings, "averages": {}, "kept": {}}
        groups = {"": main}
        for name, average in self._averages.items():
            saved = average.save()
            values["averages"][name] = [saved.values["duration"], saved.values["previous_time"]]
            groups[_group_of_average(name, PRESENT_FORMAT)] = saved
        for name, part in kept.items():
            saved = part.save()
            values["kept"][name] = saved.values | {"kind": type(part).__name__}
            groups[_group_of_kept(name)] = saved
        functions = _in_groups({group: saved.functions for group, saved in groups.items()})
        return Saved(values, functions, _in_groups({group: saved.arrays for group, saved in groups.items()}))

    def _by_mesh(self, functions: Functions) -> Iterator[tuple[CellData, Functions]]:
        """Yield each mesh's cells, and those of the Functions that are stored cell by cell there."""
        self._note_meshes(functions)
        spaces = {name: f.function_space() for name, f in functions.items() if not backend.is_real(f)}
        for mesh, cells in self._cells.items():
            own = [name for name, space in spaces.items() if space.mesh() is mesh and space not in self._obstacles]
            yield cells, {name: functions[name] for name in own}

    @PETSc.Log.EventDecorator("LPSCheckpoint")
    def write(self) -> None:
        """Write the present step's checkpoint, and delete all but the newest few."""
        model = self._stepper.model
        path = self._folder.checkpoint(self._stepper.step)
        temporary = temporary_name(path)
        saved = self._save(self._kept.parts_in_use())
        functions = saved.functions
        metadata = saved.values | {
            "reals": {name: f.dat.data_ro for name, f in functions.items() if backend.is_real(f)},
            "not_kept": self._kept.not_kept(functions.values(), self._main.constants),
            "command": self._command,
            "mesh_name": model.mesh.name,
            "fields": list(model.fields),
            "output_factors": model.formulation.output_factors,
            "ranks": self._comm.size,
            "versions": versions(),
        }
        # Twice the values, for Firedrake's copy; the mesh's topology takes up to 600 bytes a cell.
        size = 16 * sum(f.function_space().dim() for f in functions.values()) + 600 * backend.cell_count(model.mesh)
        size += 200_000 + sum(array.nbytes for array in saved.arrays.values())
        on_root(self._comm, lambda: _make_room(temporary, size))
        with fd.CheckpointFile(str(temporary), "w", comm=self._comm) as file:
            file.save_mesh(model.mesh)
            for name, field in model.fields.items():
                if not backend.is_real(field):
                    file.save_function(field, name=PRESENT_FORMAT.name_in_file(name))
            for number, (cells, own) in enumerate(self._by_mesh(functions)):
                cells.save(file.h5pyfile.create_group(f"{GROUP}/meshes/{number}" if number else GROUP), own)
            for name, array in saved.arrays.items():
                write_rows(file.h5pyfile, f"{GROUP}/arrays/{name}", array[: 0 if self._comm.rank else None], self._comm)
        checkpoint_file.seal(temporary, metadata, self._comm)
        on_root(self._comm, lambda: self._commit(temporary, path))
        backend.free_garbage(self._comm)
        self.last_step = self._stepper.step

    def _commit(self, temporary: Path, path: Path) -> None:
        publish(temporary, path)
        for old in self._folder.checkpoints()[self._count :]:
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
        restorations = self._prepare(path, metadata)
        self._load(path, metadata, _in_groups({group: part.functions for group, part in restorations.items()}))
        for restoration in restorations.values():
            restoration.finish()
        self._kept.note_present_values()
        self.last_step = metadata["step"]
        on_root(self._comm, lambda: self._set_aside_all_after(path))
        return True

    def _prepare(self, path: Path, metadata: Values) -> dict[str, Restoration]:
        """Return what restores each part, by its group in the file.

        The run's stepper sets the time after any other, and before a new average reads it.
        """
        main = self._main.prepare({**metadata, "arrays": _arrays_in(path, "")})
        of_run = {name: metadata[name] for name in ("t", "start_time", "format")}
        restorations = {}
        for name, part in self._kept.parts_to_restore(metadata).items():
            group = _group_of_kept(name)
            values = of_run | metadata["kept"].get(name, {}) | {"arrays": _arrays_in(path, group)}
            restorations[group] = part.prepare(values)
        restorations[""] = main
        if dropped := [name for name in metadata["averages"] if name not in self._averages]:
            raise CheckpointError(
                f"cannot resume: the run has the average {dropped[0]!r}, which would be lost. Keep it in `averages`; "
                "a later `start` begins it anew."
            )
        for name, average in self._averages.items():
            group = _group_of_average(name, metadata["format"])
            values = of_run | {"arrays": _arrays_in(path, group)}
            if name in metadata["averages"]:
                values["duration"], values["previous_time"] = metadata["averages"][name]
                values["start"] = metadata["settings"]["averages"][name]
            restorations[group] = average.prepare(values)
        return restorations

    def _load(self, path: Path, metadata: Values, functions: Functions) -> None:
        """Fill the Functions, or raise before any has changed."""
        reals = {name: function for name, function in functions.items() if backend.is_real(function)}
        missing = [name for name in reals if name not in metadata["reals"]]
        assignments = []
        with h5py.File(path, "r", locking=False) as file:
            groups = [file[GROUP], *file[GROUP].get("meshes", {}).values()]
            for cells, own in self._by_mesh(functions):
                for group in groups:
                    if found := {name: own.pop(name) for name in list(own) if f"functions/{name}" in group}:
                        assignments.append(cells.read(group, found, metadata["format"]))
                missing += own
        if missing and metadata["format"].is_complete:
            raise CheckpointError(f"cannot resume: the model reads {missing[0]}, which {path} does not have")
        if missing:
            log(self._comm, logging.WARNING, f"{path.name} lacks {', '.join(missing)}; the script's values stand")
        for assign in assignments:
            assign()
        for name, function in reals.items():
            if name not in missing:
                function.dat.data.flat[:] = np.array(metadata["reals"][name], dtype=float).flat

    def _set_aside_all_after(self, used: Path) -> None:
        """Rename the damaged ones, so that they do not count among the few that are kept."""
        checkpoints = self._folder.checkpoints()
        for path in checkpoints[: checkpoints.index(used)]:
            path.replace(path.with_suffix(".damaged"))


def _group_of_average(name: str, file_format: Format) -> str:
    return f"averages/{file_format.name_in_file(name)}/"


def _group_of_kept(name: str) -> str:
    return f"%kept/{PRESENT_FORMAT.name_in_file(name)}/"  # no field's name begins so


def _in_groups(groups: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    return {group + name: entry for group, entries in groups.items() for name, entry in entries.items()}


def _arrays_in(path: Path, group: str) -> dict[str, np.ndarray]:
    with h5py.File(path, "r", locking=False) as file:
        entries = file[GROUP].get(f"arrays/{group}", {}).items()
        return {name: entry[()] for name, entry in entries if isinstance(entry, h5py.Dataset)}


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
