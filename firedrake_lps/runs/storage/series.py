"""The fields for ParaView: one snapshot for each written step, and an index of them."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import firedrake as fd

from firedrake_lps.parallel import Comm, logger, on_root
from firedrake_lps.runs.storage.folder import RunFolder, write_atomically
from firedrake_lps.runs.storage.history import readable_history
from firedrake_lps.runs.storage.snapshots import FORMATS, Format

# An entry of either index. One that a kill has cut short does not match.
_ENTRY = re.compile(r'time(?:step)?"?[=:] ?"?([-+.\de]+)"?[^\n\0]*?"(fields/step_(\d+)[^"\n\0]*)"')
_SNAPSHOT = re.compile(r"step_(\d+)(\.\w+)?")  # and not a file manager's copy of one


class FieldSeries:
    """Writes snapshots. The index names only complete ones, and grows by a line for each."""

    def __init__(self, folder: RunFolder, kind: str, comm: Comm) -> None:
        self._folder, self._snapshots, self._comm = folder.path, folder.path / "fields", comm
        self._format = FORMATS[kind]

    def rewind(self, last_step: int) -> None:
        """Forget and delete the snapshots after `last_step`."""
        on_root(self._comm, lambda: self._rewind(last_step))

    def _rewind(self, last_step: int) -> None:
        for path in self._snapshots.glob("step_*"):
            if (match := _SNAPSHOT.fullmatch(path.name)) and int(match[1]) > last_step:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        for kind in FORMATS.values():
            if kind is self._format or (self._folder / kind.index).exists():
                self._rewrite_index(kind, last_step)

    def _rewrite_index(self, kind: Format, last_step: int) -> None:
        """List the sound snapshots up to a step. The history has the times of those that a damaged index has lost."""
        index, history = self._folder / kind.index, readable_history(RunFolder(self._folder))
        times = dict(zip(history.get("step", ()), history.get("t", ()), strict=True))
        found = {step: (times[step], file) for step, file in self._on_disk(kind) if step in times}
        listed = _ENTRY.findall(index.read_text("utf-8", "replace")) if index.exists() else []
        found |= {int(step): (float(t), file) for t, file, step in listed}
        entries = [entry for step, entry in sorted(found.items()) if step <= last_step and self._is_sound(entry[1])]
        lines = [kind.entry.format(t=float(t), file=file) for t, file in entries]
        write_atomically(index, kind.head + kind.separator.join(lines) + kind.foot)

    def _on_disk(self, kind: Format) -> Iterator[tuple[int, str]]:
        """Yield the step and the name of each file that could be an entry."""
        for pattern in kind.files:
            for path in self._snapshots.glob(f"**/step_*{Path(pattern).suffix}"):
                name = path.relative_to(self._snapshots).as_posix()
                if match := re.fullmatch(pattern, name):
                    yield int(match[1]), f"fields/{name}"

    def _is_sound(self, file: str) -> bool:
        """Return whether ParaView can be sent to a file: it may have been deleted, or lost in a power cut."""
        try:
            with (self._folder / file).open("rb") as stream:
                if stream.read(4).strip(b"\0"):
                    return True
        except OSError:
            return False
        logger.warning(f"{self._folder / file} is damaged, and is left out of the series")
        return False

    def write(self, step: int, t: float, fields: Mapping[str, fd.Function]) -> None:
        """Add a snapshot."""
        path = self._format.write(self._snapshots / f"step_{step:08d}", fields, self._comm)
        on_root(self._comm, lambda: self._add(float(t), path.relative_to(self._folder).as_posix()))

    def _add(self, t: float, file: str) -> None:
        kind, index = self._format, self._folder / self._format.index
        if not index.exists():
            self._rewrite_index(kind, -1)
        with index.open("r+b") as stream:
            is_first = stream.seek(-len(kind.foot), os.SEEK_END) == len(kind.head)
            stream.write((kind.separator * (not is_first) + kind.entry.format(t=t, file=file) + kind.foot).encode())
