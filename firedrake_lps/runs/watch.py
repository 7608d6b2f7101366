"""Decides, for all ranks together, when a job has to stop and when it cannot risk a step without a checkpoint."""

import time
from collections import deque

from firedrake_lps.parallel import Comm, on_any_rank, on_root
from firedrake_lps.runs import scheduler
from firedrake_lps.runs.stopping import StopSignals, is_out_of_time, process_age
from firedrake_lps.runs.storage.folder import STOP_REASON, RunFolder
from firedrake_lps.solvers.interruption import Supervisor


class Watch(Supervisor):
    """Inside a step only SIGTERM counts, since a kill follows it soon. Other reasons wait for the step's end.

    Parameters
    ----------
    walltime
        The seconds that the process may take. The scheduler's limit holds too.
    """

    def __init__(self, comm: Comm, folder: RunFolder, signals: StopSignals, walltime: float | None) -> None:
        self._comm, self._folder, self._signals, self._walltime = comm, folder, signals, walltime
        self._grace = on_root(comm, scheduler.grace_seconds)
        self._limit = self._ask_limit() if comm.rank == 0 else None
        self._asked, self._silence, self._silences = time.monotonic(), 0.0, deque([0.0], maxlen=10)
        self.checkpoint_seconds = 0.0

    def _ask_limit(self) -> float | None:
        left = scheduler.seconds_left()
        limits = [limit for limit in (self._walltime, left and process_age() + left) if limit is not None]
        return min(limits, default=None)

    def reason_to_stop(self) -> str | None:
        """Return "SIGTERM" if any rank has had it."""
        self._note_silence()
        return "SIGTERM" if on_any_rank(self._comm, self._signals.is_terminated) else None

    def any_reason(self, next_seconds: float = 0.0) -> str | None:
        """Return any rank's reason not to begin work that takes so long."""
        self._note_silence()
        reason, seconds = self._signals.received, (max(next_seconds, self._silence), self.checkpoint_seconds)
        if self._limit is not None and is_out_of_time(self._limit, *seconds):
            self._limit = self._ask_limit()  # it may have been extended
        if self._limit is not None and is_out_of_time(self._limit, *seconds):
            reason = reason or "the wall time"
        if self._comm.rank == 0 and self._folder.stop_file.exists():
            reason = STOP_REASON
        return next(filter(None, self._comm.allgather(reason))) if on_any_rank(self._comm, reason) else None

    def _note_silence(self) -> None:
        now = time.monotonic()
        self._silence, self._asked = max(self._silence, now - self._asked), now

    def restart_clock(self) -> None:
        """Leave the time since the last question out of account."""
        self._silence, self._asked = 0.0, time.monotonic()

    def might_miss_grace(self) -> bool:
        """Return, after a step, whether a factorization or a callback has lately taken half the scheduler's grace."""
        self._note_silence()
        self._silences.append(self._silence)
        return self._grace is not None and max(self._silences) > self._grace / 2
