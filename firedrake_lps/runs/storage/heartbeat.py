"""A process beside rank 0 that shows that the job lives. A thread could not: PETSc holds Python's lock for long.

    python heartbeat.py CLAIM SUMMARY

Each line of its input has the summary's entries for the newest checkpoint. It imports nothing of the package.
"""

import contextlib
import json
import os
import select
import signal
import sys
import time
from pathlib import Path

BEAT_SECONDS = 1.0


def keep(claim: Path, summary: Path) -> None:
    """Renew the claim until the job ends, however it ends."""
    terminated: list[float] = []
    signal.signal(signal.SIGTERM, lambda *_: terminated.append(time.monotonic()))
    for number in (signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    job, received, saved = os.getppid(), b"", b"{}"
    while os.getppid() == job:
        if select.select([0], [], [], BEAT_SECONDS)[0]:
            if not (more := os.read(0, 4096)):
                break
            *lines, received = (received + more).split(b"\n")
            saved = lines[-1] if lines else saved
        with contextlib.suppress(OSError), claim.open("r+b") as file:  # gone, if another job has taken over
            file.write(os.urandom(8).hex().encode())
        # The scheduler's SIGKILL will end this process too, so the status cannot wait for it.
        if terminated and time.monotonic() > terminated[0] + BEAT_SECONDS:
            _mark_as_stopped(claim, summary, saved)
    if terminated:
        _mark_as_stopped(claim, summary, saved)
    claim.unlink(missing_ok=True)


def _mark_as_stopped(claim: Path, path: Path, saved: bytes) -> None:
    with contextlib.suppress(OSError, ValueError):
        summary, temporary = json.loads(before := path.read_bytes()), path.with_name(f".{path.name}.stopped")
        if summary.get("status") == "running" and claim.exists():
            summary |= {"status": "stopped", "reason": "SIGTERM", **json.loads(saved)}
            temporary.write_text(json.dumps(summary, indent=2) + "\n")
            temporary.replace(path) if path.read_bytes() == before else temporary.unlink()


if __name__ == "__main__":
    keep(*map(Path, sys.argv[1:]))
