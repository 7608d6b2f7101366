"""The fields of each snapshot as they are, for `open_run` and for pictures. ParaView's copies are resampled."""

import weakref
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import h5py

from firedrake_lps import backend
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.storage import checkpoint_file
from firedrake_lps.runs.storage.cell_data import CellData, obstacle
from firedrake_lps.runs.storage.checkpoint_file import GROUP
from firedrake_lps.runs.storage.folder import RunFolder, require_room, step_of, temporary_name
from firedrake_lps.runs.storage.formats import PRESENT_FORMAT


class StoredFields:
    """Writes files that are laid out like checkpoints. Only a job's first one on each mesh holds the whole mesh."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._last_mesh: tuple[weakref.ref[Any], int] | None = None
        self._mesh_step = 0
        self._is_storable: dict[Any, bool] = {}

    def write(self, step: int, t: float, mesh: backend.Mesh, fields: Mapping[str, fd.Function]) -> None:
        """Add a snapshot of those Functions that live on the mesh. Collective."""
        if mesh.extruded:
            return
        path, comm, name_in_file = self._folder.snapshot(step), mesh.comm, PRESENT_FORMAT.name_in_file
        temporary = temporary_name(path)
        reals = {name: function for name, function in fields.items() if backend.is_real(function)}
        own = {name: f for name, f in fields.items() if name not in reals and self._can_store(f.function_space(), mesh)}
        size = sum(24 * f.function_space().dim() for f in own.values()) + 800 * backend.cell_count(mesh) + 200_000
        on_root(comm, lambda: require_room(temporary, size, "fields"))
        in_file = {name_in_file(name): function for name, function in own.items()}
        present_mesh = weakref.ref(mesh), backend.coordinates_version(mesh)
        if present_mesh != self._last_mesh:
            self._last_mesh, self._mesh_step = present_mesh, step
            with fd.CheckpointFile(str(temporary), "w", comm=comm) as file:
                file.save_mesh(mesh)
                CellData(mesh).save(file.h5pyfile.create_group(GROUP), in_file)
        else:
            with h5py.File(temporary, "w", driver="mpio", comm=comm) as file:
                CellData(mesh).save(file.create_group(GROUP), in_file)
        metadata = {
            "step": step,
            "t": t,
            "fields": [name for name in fields if name in own or name in reals],
            "elements": {name: repr(function.ufl_element()) for name, function in own.items()},
            "reals": {name_in_file(name): function.dat.data_ro for name, function in reals.items()},
            "mesh_name": mesh.name,
            "mesh_step": self._mesh_step,
        }
        checkpoint_file.seal(temporary, metadata, comm)
        on_root(comm, lambda: temporary.replace(path))

    def _can_store(self, space: backend.Space, mesh: backend.Mesh) -> bool:
        if space.mesh() is not mesh:
            return False
        if space.ufl_element() not in self._is_storable:
            self._is_storable[space.ufl_element()] = obstacle(space) is None
        return self._is_storable[space.ufl_element()]

    def rewind(self, last_step: int) -> None:
        """Delete the snapshots after a step. One rank calls it."""
        for path in self._folder.snapshots():
            if step_of(path) > last_step:
                path.unlink()
