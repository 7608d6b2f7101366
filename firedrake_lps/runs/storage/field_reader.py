"""From a snapshot or a checkpoint to a Function, on any number of ranks."""

import contextlib
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from firedrake_lps import backend
from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import Comm
from firedrake_lps.runs.storage.cell_data import CellData
from firedrake_lps.runs.storage.checkpoint_file import GROUP, find_checkpoint, read_metadata
from firedrake_lps.runs.storage.folder import RunFolder


class FieldReader:
    """Gives all Functions the same mesh for as long as the stored cells are the same. All methods are collective."""

    def __init__(self, folder: RunFolder, comm: Comm) -> None:
        self._folder = folder
        self._comm = comm
        self._mesh: backend.Mesh | None = None

    def read(self, path: Path, metadata: dict[str, Any], name: str) -> fd.Function:
        """Return one of the file's fields."""
        in_file = metadata["format"].name_in_file(name)
        if in_file in metadata["reals"]:
            self._mesh = self._mesh or self._load_mesh(metadata, path)
            number = fd.Function(fd.FunctionSpace(self._mesh, "R", 0), name=name)
            number.dat.data.flat[:] = np.array(metadata["reals"][in_file], dtype=float).flat
            return number
        if "elements" in metadata:
            element, loaded = backend.element_from_text(metadata["elements"][name]), None
        else:  # a checkpoint, whose elements only Firedrake's part tells
            with backend.DataOnlyCheckpointFile(str(path), "r", comm=self._comm) as file:
                loaded = file.load_function(file.load_mesh(metadata["mesh_name"]), in_file)
            element = loaded.ufl_element()
        if self._mesh is not None and not metadata["mesh_has_moved"]:
            with contextlib.suppress(CheckpointError):  # its cells are others
                return self._on_mesh(path, metadata, name, element)
        if loaded is not None:
            self._mesh = loaded.function_space().mesh()
            loaded.rename(name)
            return loaded
        self._mesh = self._load_mesh(metadata, path)
        return self._on_mesh(path, metadata, name, element)

    def _on_mesh(self, path: Path, metadata: dict[str, Any], name: str, element: Any) -> fd.Function:
        function = fd.Function(fd.FunctionSpace(self._mesh, element), name=name)
        with h5py.File(path, "r", locking=False) as file:
            wanted = {metadata["format"].name_in_file(name): function}
            CellData(self._mesh).read(file[GROUP], wanted, metadata["format"])()
        return function

    def _load_mesh(self, metadata: dict[str, Any], path: Path) -> backend.Mesh:
        if metadata.get("mesh_step", metadata["step"]) != metadata["step"]:
            path = self._folder.snapshot(metadata["mesh_step"])
            try:
                metadata = read_metadata(path, self._comm)
            except CheckpointError:  # a user has thinned out the snapshots
                path, metadata = find_checkpoint(self._folder.path, self._comm)
        with backend.DataOnlyCheckpointFile(str(path), "r", comm=self._comm) as file:
            return file.load_mesh(metadata["mesh_name"])
