"""The fields for ParaView: one snapshot for each written step, and an index of them."""

import os
import re
import shutil
from collections.abc import Mapping

import firedrake as fd

from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.storage.folder import RunFolder, write_atomically
from firedrake_lps.runs.storage.snapshots import FORMATS, Format

# An entry of either index. One that a kill has cut short does not match.
_ENTRY = re.compile(r'time(?:step)?"?[=:] ?"?([-+.\de]+)"?[^\n]*?"(fields/step_(\d+)[^"\n]*)"')


class FieldSeries:
    """Writes snapshots. The index names only complete ones, and grows by a line for each."""

    def __init__(self, folder: RunFolder, fields: Mapping[str, fd.Function], kind: str, comm: Comm) -> None:
        self._folder, self._snapshots, self._comm = folder.path, folder.path / "fields", comm
        self._fields, self._format = fields, FORMATS[kind]

    def rewind(self, last_step: int) -> None:
        """Forget and delete the snapshots after `last_step`."""
        on_root(self._comm, lambda: self._rewind(last_step))

    def _rewind(self, last_step: int) -> None:
        for kind in FORMATS.values():
            if kind is self._format or (self._folder / kind.index).exists():
                self._rewrite_index(kind, last_step)
        for path in self._snapshots.glob("step_*"):
            if int(path.stem.removeprefix("step_")) > last_step:
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def _rewrite_index(self, kind: Format, last_step: float) -> None:
        index = self._folder / kind.index
        listed = _ENTRY.findall(index.read_text("utf-8", "replace")) if index.exists() else []
        entries = [kind.entry.format(t=float(t), file=file) for t, file, step in listed if int(step) <= last_step]
        write_atomically(index, kind.head + kind.separator.join(entries) + kind.foot)

    def write(self, step: int, t: float) -> None:
        """Add the present state."""
        path = self._format.write(self._snapshots / f"step_{step:08d}", self._fields, self._comm)
        on_root(self._comm, lambda: self._add(float(t), path.relative_to(self._folder).as_posix()))

    def _add(self, t: float, file: str) -> None:
        kind, index = self._format, self._folder / self._format.index
        if not index.exists():
            self._rewrite_index(kind, -1)
        with index.open("r+b") as stream:
            is_first = stream.seek(-len(kind.foot), os.SEEK_END) == len(kind.head)
            stream.write((kind.separator * (not is_first) + kind.entry.format(t=t, file=file) + kind.foot).encode())
