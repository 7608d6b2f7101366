"""The reasons to stop a run early: signals, the wall time and the STOP file."""

import math
import os
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any, Self

from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.runs.scheduler import slurm_seconds

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_IMPORT_TIME = time.monotonic()


class StopSignals:
    """While entered, notes a stop signal instead of dying of it. A second Ctrl-C interrupts at once."""

    def __init__(self) -> None:
        self.received: str | None = None
        self.is_terminated = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self) for number in _SIGNALS}
        outer = self._previous.get(signal.SIGTERM)
        if isinstance(outer, StopSignals):  # the command line listens from its start
            self.received = self.received or outer.received
            self.is_terminated |= outer.is_terminated
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        """Note the signal."""
        if number == signal.SIGINT and self.received == "SIGINT":
            raise KeyboardInterrupt
        self.is_terminated |= number == signal.SIGTERM
        self.received = "SIGTERM" if self.is_terminated else signal.Signals(number).name


def walltime_seconds(walltime: float | str) -> float:
    """Return seconds, or a time in any of the ways that Slurm writes one, as seconds."""
    if not isinstance(walltime, str):
        return require_positive("walltime", walltime)
    seconds = slurm_seconds(walltime)
    if seconds is None:
        raise InputError(
            f"walltime must look like HH:MM:SS, MM:SS, MINUTES or DAYS-HH[:MM[:SS]], as in Slurm, not {walltime!r}"
        )
    return seconds if math.isinf(seconds) else require_positive("walltime", seconds)


def process_age() -> float:
    """Return the seconds since this process started, which is what a scheduler counts."""
    try:
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError):
        return time.monotonic() - _IMPORT_TIME


def is_out_of_time(limit: float, step_seconds: float, checkpoint_seconds: float) -> bool:
    """Return whether one more step and a checkpoint might not fit, with a margin for slow ones and for exit."""
    return process_age() + 2 * (step_seconds + checkpoint_seconds) + min(0.02 * limit + 1, 60) > limit
