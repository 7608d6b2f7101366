"""Keeps a run folder to one job, also where file locks are missing or hold only within a node.

A job puts down a file of its own, and then looks for those of others: of two that start together, one at least sees
the other. A claim lives as long as its `heartbeat` changes it, so no clocks are compared.
"""

import contextlib
import fcntl
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, Any

from firedrake_lps.errors import InputError, OutputError
from firedrake_lps.runs.storage import heartbeat
from firedrake_lps.runs.storage.folder import RunFolder

_SILENT_SECONDS = 15 * heartbeat.BEAT_SECONDS  # after these, a job on another machine counts as dead
_PATTERN = "lock-*"


class FolderLock:
    """One job's hold on a folder. Only rank 0 takes it."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._path = folder, folder.path / f"lock-{os.urandom(8).hex()}"
        self._held = contextlib.ExitStack()
        self._to_heartbeat: IO[bytes] | None = None

    def take(self) -> None:
        """Make the folder and claim it, unless a live job has."""
        folder, pid = self._folder, os.getpid()
        owner = {"name": f"process {pid} on {os.uname().nodename}", "machine": _machine(), "pid": pid}
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            owner |= {"born": _birth(pid), "inode": self._path.stat().st_ino}
            self._path.write_text(f"{'0' * 16}\n{json.dumps(owner)}\n")
            self._held.callback(self._path.unlink, missing_ok=True)
            lock = self._held.enter_context((folder.path / "lock").open("a+"))
        except OSError as error:
            raise OutputError(f"cannot write to {folder.path}: {error.strerror}") from error
        command: list[Any] = [
            sys.executable,
            "-I",
            "-S",
            heartbeat.__file__,
            self._path.absolute(),
            folder.summary.absolute(),
        ]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0)
        self._to_heartbeat = self._held.enter_context(process).stdin
        self._held.callback(process.kill)  # a child that the user has forked may hold its input open
        others = [path for path in folder.path.glob(_PATTERN) if path != self._path]
        if other := _live_owner(others) or _holder_of(lock, fcntl.LOCK_EX):
            raise InputError(f"{folder.path} is in use by another job ({other}). Stop that, or choose another folder.")
        for path in others:
            path.unlink(missing_ok=True)

    def require_held(self) -> None:
        """Refuse to go on if another job took this one for dead, as when it was suspended."""
        if not self._path.exists():
            raise OutputError(f"{self._path} is gone: another job may have taken over the folder. Resume it.")

    def note_checkpoint(self, step: int, t: float) -> None:
        """Tell the heartbeat where the run stands if it is killed now."""
        if self._to_heartbeat is not None:
            with contextlib.suppress(BrokenPipeError):
                self._to_heartbeat.write(f"{json.dumps({'step': step, 't': t})}\n".encode())

    def release(self) -> None:
        """Give up the claim, if this process has it."""
        self._held.close()
        self._to_heartbeat = None


def job_in(folder: RunFolder) -> str | None:
    """Return the live job that has claimed a folder, if any."""
    if owner := _live_owner(list(folder.path.glob(_PATTERN))):
        return owner
    with contextlib.suppress(OSError), (folder.path / "lock").open() as lock:
        return _holder_of(lock, fcntl.LOCK_SH)
    return None


def _live_owner(claims: list[Path]) -> str | None:
    """Ask the system about the processes of this machine, and watch the claims of the others."""
    watched = {}
    for path in claims:
        beat, owner = _read(path)
        if not owner.get("born") or owner["machine"] != _machine():
            watched[path] = beat
        elif _birth(owner["pid"]) == owner["born"]:
            if not owner["is_copy"]:
                return owner["name"]
            watched[path] = beat  # the job may live in the folder that this one is a copy of
    deadline = time.monotonic() + _SILENT_SECONDS
    while time.monotonic() < deadline and any(map(Path.exists, watched)):
        time.sleep(0.1)
        for path, first in watched.items():
            beat, owner = _read(path)
            if owner and beat != first:
                return owner["name"]
    return None


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        beat, line = path.read_text().splitlines()
        owner, inode = json.loads(line), path.stat().st_ino
        return beat, owner | {"is_copy": owner.get("inode", inode) != inode}
    except (OSError, ValueError):
        return "", {}


def _machine() -> str:
    """Return what is the same wherever process numbers mean the same. Containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{os.uname().nodename} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return ""


def _birth(pid: int) -> str | None:
    """Return when a living process began, which tells it from a later one with its number."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] == "Z" else fields[19]


def _holder_of(lock: IO[str], mode: int) -> str | None:
    """Take the file lock, which is all that the first release knows. If that fails, return who has it."""
    try:
        fcntl.flock(lock, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return f"it holds {lock.name}"
    except OSError:
        pass
    return None
