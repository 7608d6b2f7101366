"""The files of a run folder, and safe ways to write them. Nothing here communicates."""

import contextlib
import errno
import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.runs.storage.plain import to_json

PathLike = str | os.PathLike[str]
STOP_REASON = "the STOP file"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SUMMARY_TYPES: dict[str, Any] = {
    "status": str,
    "reason": str,
    "step": int,
    "t_end": int | float,
    "command": dict,
    "settings": dict,
    "files": list,
}


class RunFolder:
    """Knows where everything in a run folder is."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.history = self.path / "history.csv"
        self.summary = self.path / "summary.json"
        self.picture = self.path / "flow.png"
        self.stop_file = self.path / "STOP"
        self.checkpoint_folder = self.path / "checkpoints"
        self.first_guesses = self.path / "first_guesses.h5"

    def holds_run(self) -> bool:
        """Return whether a run has written here."""
        return self.summary.exists() or self.history.exists() or bool(self.checkpoints())

    def require_run(self) -> None:
        """Refuse a folder that holds no run."""
        if not self.holds_run():
            raise InputError(f"{self.path} {'holds no run' if self.path.exists() else 'does not exist'}")

    def require_no_run(self) -> None:
        """Refuse to overwrite a run."""
        if self.holds_run():
            raise InputError(f"{self.path} already holds a run. Resume it, overwrite it, or choose another folder.")

    def checkpoint(self, step: int) -> Path:
        """Return the name of a step's checkpoint."""
        return self.checkpoint_folder / f"step_{step:08d}.h5"

    def checkpoints(self) -> list[Path]:
        """Return the checkpoints, newest first."""
        return _newest_first(self.checkpoint_folder)

    def snapshot(self, step: int) -> Path:
        """Return the name of the file with a step's fields."""
        return self.path / "snapshots" / self.checkpoint(step).name

    def snapshots(self) -> list[Path]:
        """Return those files, newest first."""
        return _newest_first(self.snapshot(0).parent)

    def part(self, number: int) -> "RunFolder":
        """Return the folder of one of a convergence study's runs, which count from 1."""
        return RunFolder(self.path / f"run-{number}")

    def parts(self) -> list["RunFolder"]:
        """Return those that exist, if this is a study's folder."""
        if "study" not in self.read_summary().get("command", {}):
            return []
        return list(itertools.takewhile(lambda part: part.path.is_dir(), map(self.part, itertools.count(1))))

    def share_stop_file_of_parent(self) -> None:
        """Let the STOP file of a study stop this run of it, where the file system has links."""
        self.path.mkdir(exist_ok=True)
        with contextlib.suppress(OSError):
            self.stop_file.symlink_to(Path("..", self.stop_file.name))

    def file_versions(self) -> dict[str, int]:
        """Return when each file at the top was written, but for locks and logs, which change by themselves."""
        paths = [path for path in self.path.iterdir() if not re.fullmatch(r"lock(-\w+)?|.*\.(log|out|err)", path.name)]
        return {path.name: path.stat().st_mtime_ns for path in paths if path.is_file()}

    def unused_history(self, kind: str) -> Path:
        """Return an unused name for what a resume takes out of the history."""
        names = (self.path / f"history.{kind}-{number}.csv" for number in itertools.count(1))
        return next(name for name in names if not name.exists())

    def read_summary(self) -> dict[str, Any]:
        """Return the summary, less what is missing, null or damaged."""
        try:
            summary = json.loads(self.summary.read_bytes())
        except (OSError, ValueError):
            return {}
        entries = summary.items() if isinstance(summary, dict) else ()
        return {name: value for name, value in entries if isinstance(value, _SUMMARY_TYPES.get(name, object))}

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace the summary. NaN and infinity become null."""
        write_atomically(self.summary, to_json(summary, not_finite=lambda _: None, indent=2) + "\n")

    def drop_obeyed_stop_file(self) -> None:
        """Remove a STOP file that has ended a job. One that was made since, or was not seen, is meant for the next."""
        summary = self.read_summary()
        is_obeyed = summary.get("reason") == STOP_REASON or summary.get("status") == "finished"
        if is_obeyed and self.stop_file.exists() and self.stop_file.stat().st_mtime <= self.summary.stat().st_mtime:
            self.stop_file.unlink()


def step_of(path: Path) -> int:
    """Return that of a checkpoint or a snapshot."""
    return int(path.stem.removeprefix("step_"))


def _newest_first(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("step_*.h5") if re.fullmatch(r"step_\d+", path.stem)]
    return sorted(found, key=step_of, reverse=True)


def fresh_folder(stem: str) -> Path:
    """Make and return the first of ``stem``, ``stem-2``, ... that does not exist."""
    number = 1
    while True:
        path = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            number += 1
        else:
            return path


def temporary_name(path: Path) -> Path:
    """Return the name that a file has until it is complete."""
    return path.with_name(f".{path.name}.tmp")


def require_room(temporary: Path, size: int, what: str = "a checkpoint") -> None:
    """Find a full disk now, on one rank: inside parallel HDF5 it could hang the job."""
    try:
        temporary.parent.mkdir(exist_ok=True)
        with temporary.open("wb") as file:
            try:
                _reserve(file.fileno(), size)
            finally:
                temporary.unlink()
    except OSError as error:
        raise OutputError(f"cannot write {what} to {temporary.parent}: {error.strerror}") from error


def _reserve(descriptor: int, size: int) -> None:
    """Allocate the space or, where the system cannot, compare it with what is free."""
    try:
        os.posix_fallocate(descriptor, 0, size)
    except (OSError, AttributeError) as error:
        if getattr(error, "errno", None) in _NO_ROOM:
            raise
        os.ftruncate(descriptor, size)  # meets a limit on the size of files
        disk = os.fstatvfs(descriptor)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None


def publish(temporary: Path, path: Path) -> None:
    """Rename a file so that even after a power cut `path` is either as it was or complete."""
    _sync(temporary)
    temporary.replace(path)
    _sync(path.parent)


def write_atomically(path: Path, text: str) -> None:
    """Replace a text file in one step."""
    try:
        temporary_name(path).write_text(text, encoding="utf-8", newline="")
        publish(temporary_name(path), path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
