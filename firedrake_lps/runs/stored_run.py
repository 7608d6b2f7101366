"""`open_run`: a run folder as data. Only reading a field needs Firedrake."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firedrake_lps.errors import InputError, choose
from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.storage.checkpoint_file import read_metadata
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.history import readable_history
from firedrake_lps.runs.storage.moments import Moments

if TYPE_CHECKING:
    import firedrake as fd

    from firedrake_lps.backend import Space
    from firedrake_lps.runs.storage.field_reader import FieldReader


def open_run(folder: PathLike, *, comm: Comm | None = None) -> StoredRun:
    """Open the folder of a finished or running job, of any release. Nothing in it is run or unpickled.

    Parameters
    ----------
    comm
        The ranks that share its fields; by default all.
    """
    return StoredRun(RunFolder(folder), comm)


class StoredRun:
    """What `open_run` returns. Each use sees the folder as it is then, and only `field` is collective."""

    def __init__(self, folder: RunFolder, comm: Comm | None) -> None:
        folder.require_run()
        self.folder: Path = folder.path
        self._run = folder
        self._comm = comm
        self._history: tuple[object, dict[str, np.ndarray]] = (None, {})
        self._reader: FieldReader | None = None

    def __repr__(self) -> str:
        return f"open_run({str(self.folder)!r})"

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns, such as ``history["t"]``."""
        status = self._run.history.stat() if self._run.history.exists() else None
        version = status and (status.st_size, status.st_mtime_ns)
        if version != self._history[0]:
            self._history = version, readable_history(self._run)
        return self._history[1]

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of ``summary.json``."""
        return self._run.read_summary()

    @property
    def times(self) -> np.ndarray:
        """Those at which it has fields, in ascending order."""
        return self._moments().times

    @property
    def names(self) -> list[str]:
        """Those of the fields at the last of these."""
        moments = self._moments()
        return list(read_metadata(moments.files[moments.place_of(None)][0])["fields"])

    def _moments(self) -> Moments:
        return Moments.of(self._run, self.history)

    def field(self, name: str, t: float | None = None, *, space: Space | None = None) -> fd.Function:
        """Return a stored field. Collective.

        Parameters
        ----------
        t
            One of the `times`; by default the last.
        space
            One to interpolate into, on any mesh that the run's covers. That is how two runs are subtracted.
        """
        import firedrake as fd
        from pyadjoint import stop_annotating

        from firedrake_lps.runs.storage.field_reader import FieldReader
        from firedrake_lps.runs.warm_start import interpolate_stored

        comm = fd.COMM_WORLD if self._comm is None else self._comm
        path, metadata = on_root(comm, self._moments).open(t, comm)
        choose("the field", name, dict.fromkeys(metadata["fields"]))
        self._reader = self._reader or FieldReader(self._run, comm)
        with stop_annotating():
            stored = self._reader.read(path, metadata, name)
            if name in metadata["output_factors"]:
                stored.dat.data[...] *= metadata["output_factors"][name]
            if space is None:
                return stored
            result = fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()), name=name)
            if result.ufl_shape != stored.ufl_shape:
                raise InputError(f"{name} has the shape {stored.ufl_shape}, but the space has {result.ufl_shape}")
            interpolate_stored(stored, result, path)
            return result
