"""The files of a run folder, and the lock that keeps it to one job. Nothing here communicates."""

import errno
import fcntl
import itertools
import json
import os
import re
from pathlib import Path
from typing import IO, Any

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.parallel import logger
from firedrake_lps.runs.storage.plain import to_json

PathLike = str | os.PathLike[str]


class RunFolder:
    """Knows where everything in a run folder is."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.history = self.path / "history.csv"
        self.summary = self.path / "summary.json"
        self.series = self.path / "fields.pvd"
        self.stop_file = self.path / "STOP"
        self.checkpoint_folder = self.path / "checkpoints"
        self._lock: IO[str] | None = None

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
            raise InputError(f"{self.path} already holds a run. Resume it, or choose another output folder.")

    def checkpoint(self, step: int) -> Path:
        """Return the name of a step's checkpoint."""
        return self.checkpoint_folder / f"step_{step:08d}.h5"

    def checkpoints(self) -> list[Path]:
        """Return the checkpoints, newest first."""
        found = [path for path in self.checkpoint_folder.glob("step_*.h5") if re.fullmatch(r"step_\d+", path.stem)]
        return sorted(found, key=lambda path: int(path.stem[5:]), reverse=True)

    def superseded_history(self) -> Path:
        """Return an unused name for rows that a resume takes out of the history."""
        names = (self.path / f"history.superseded-{number}.csv" for number in itertools.count(1))
        return next(name for name in names if not name.exists())

    def read_summary(self) -> dict[str, Any]:
        """Return the summary, or nothing if it is missing or damaged."""
        try:
            summary = json.loads(self.summary.read_bytes())
        except (OSError, ValueError):
            return {}
        return summary if isinstance(summary, dict) else {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace the summary. NaN and infinity become null."""
        write_atomically(self.summary, to_json(summary, not_finite=lambda _: None, indent=2) + "\n")

    def lock(self) -> None:
        """Make the folder and claim it. The system drops the claim when this process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / "lock").open("a+")
        except OSError as error:
            raise OutputError(f"cannot write to {self.path}: {error.strerror}") from error
        if not _try_lock(self._lock, fcntl.LOCK_EX):
            self.unlock()
            raise InputError(f"{self.path} is in use by another job ({(self.path / 'lock').read_text().strip()})")
        self._lock.truncate(0)
        print(f"process {os.getpid()} on {os.uname().nodename}", file=self._lock, flush=True)

    def unlock(self) -> None:
        """Give up the claim, if this process has it."""
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def is_in_use(self) -> bool:
        """Return whether a live job has claimed the folder."""
        if not (self.path / "lock").exists():
            return False
        with (self.path / "lock").open() as file:
            return not _try_lock(file, fcntl.LOCK_SH)


def _try_lock(file: IO[str], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        logger.warning(f"this file system has no locks, so nothing keeps a second job out of {Path(file.name).parent}")
    return True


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
