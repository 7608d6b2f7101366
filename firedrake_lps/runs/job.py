"""One stretch of a run: its steps, checkpoints and summaries."""

import logging
import math
import time
from collections import deque
from typing import Any

from firedrake_lps import __version__
from firedrake_lps.errors import EXIT_STOPPED, InputError
from firedrake_lps.parallel import log, on_any_rank, on_root
from firedrake_lps.runs.options import Hooks, Schedule
from firedrake_lps.runs.progress import Progress
from firedrake_lps.runs.recorder import Recorder
from firedrake_lps.runs.stopping import StopSignals, is_out_of_time
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.checkpoints import Checkpoints
from firedrake_lps.runs.storage.plain import as_plain
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.steady import Statistics
from firedrake_lps.timestepping.stepper import TimeStepper


class RunStopped(SystemExit):
    """A run stopped early and can be resumed. Uncaught, it ends the script with status 75.

    Attributes
    ----------
    reason
        The signal's name, ``"the wall time"`` or ``"the STOP file"``.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(EXIT_STOPPED)
        self.reason = reason


def last_step(stepper: TimeStepper, t_end: float) -> int:
    """Return the number of the first step at or after `t_end`."""
    last = math.ceil((t_end - stepper.start_time) / stepper.dt - 1e-6)
    if last < stepper.step:
        raise InputError(f"t_end = {t_end:g} lies before the run's present time, {stepper.t:g}")
    return last


class Job:
    """One stretch of a run, from its start or a checkpoint to its end or a stop."""

    def __init__(
        self, stepper: TimeStepper, t_end: float, recorder: Recorder, checkpoints: Checkpoints, hooks: Hooks
    ) -> None:
        self._stepper, self._recorder, self._checkpoints, self._hooks = stepper, recorder, checkpoints, hooks
        self._folder, self._comm = recorder.folder, stepper.model.mesh.comm
        self._last_step, self._request = (
            last_step(stepper, t_end),
            {"command": recorder.records.command, "t_end": t_end},
        )
        self._checkpoint_time, self._checkpoint_seconds = time.monotonic(), 0.0

    def begin(self, *, is_restored: bool) -> None:
        """Bring the folder in line with the stepper's state."""
        on_root(self._comm, lambda: self._folder.stop_file.unlink(missing_ok=True))
        self._recorder.rewind(self._stepper.step if is_restored else -1)
        self.summarize("running")
        if is_restored:
            log(
                self._comm,
                logging.INFO,
                f"resuming {self._folder.path} at step {self._stepper.step}, t = {self._stepper.t:g}",
            )
            return
        began = time.perf_counter()
        try:
            outcome = self._hooks.initial() if self._hooks.initial else None
        except ConvergenceError as error:
            self.summarize("failed", reason=str(error))
            raise
        self._recorder.record(outcome if isinstance(outcome, Statistics) else Statistics(), began)
        self._checkpoint()

    def advance(self, schedule: Schedule, signals: StopSignals, *, progress: bool) -> None:
        """Take the remaining steps, or raise."""
        stepper, bar = (
            self._stepper,
            Progress(self._stepper.step, self._last_step, enabled=progress and self._comm.rank == 0),
        )
        durations: deque[float] = deque([0.0], maxlen=10)
        reason = None
        try:
            while stepper.step < self._last_step and not (
                reason := self._stop_reason(schedule, signals, max(durations))
            ):
                stepper.prepare()
                began = time.perf_counter()
                stepper.advance()
                for callback in self._hooks.callbacks:
                    callback(stepper)
                self._recorder.record(stepper.statistics, began)
                durations.append(time.perf_counter() - began)
                if on_any_rank(self._comm, schedule.is_due(stepper.step, time.monotonic() - self._checkpoint_time)):
                    self._checkpoint()
                bar.advance(stepper.t)
        except ConvergenceError as error:
            # One from a callback comes after the step, whose row is then missing: no state to keep.
            if stepper.step in (self._recorder.last_recorded, self._checkpoints.last_step):
                self._checkpoint()
            self.summarize("failed", reason=str(error))
            raise
        finally:
            bar.close()
        self._checkpoint()
        if reason:
            self.summarize("stopped", reason=reason)
            log(
                self._comm,
                logging.WARNING,
                f"stopped by {reason} at step {stepper.step}, t = {stepper.t:g}; {self._folder.path} can be resumed",
            )
            raise RunStopped(reason)

    def _stop_reason(self, schedule: Schedule, signals: StopSignals, step_seconds: float) -> str | None:
        """Return any rank's reason to stop."""
        reason, limit = signals.received, schedule.seconds_allowed
        if limit is not None and is_out_of_time(limit, step_seconds, self._checkpoint_seconds):
            reason = reason or "the wall time"
        if self._comm.rank == 0 and self._folder.stop_file.exists():
            reason = "the STOP file"
        return next(filter(None, self._comm.allgather(reason))) if on_any_rank(self._comm, reason) else None

    def _checkpoint(self) -> None:
        if self._checkpoints.last_step == self._stepper.step:
            return
        began = time.monotonic()
        on_root(self._comm, lambda: history.sync(self._folder.history))
        self._checkpoints.write()
        self._checkpoint_time = time.monotonic()
        self._checkpoint_seconds = self._checkpoint_time - began

    def finish(self) -> dict[str, Any]:
        """Write and return the last summary, with the user's report."""
        return self.summarize("finished", results=as_plain(dict(self._hooks.report())) if self._hooks.report else {})

    def summarize(self, status: str, **entries: Any) -> dict[str, Any]:
        """Write and return the summary."""
        stepper = self._stepper
        summary = {"status": status, "step": stepper.step, "t": stepper.t, **self._request, **entries}
        summary |= {"settings": self._checkpoints.settings, "ranks": self._comm.size, "version": __version__}

        def write() -> dict[str, Any]:
            columns = history.read_history(self._folder.path) if self._folder.history.exists() else {}
            if len(columns.get("t", ())):
                summary["last"] = {name: float(values[-1]) for name, values in columns.items()}
                summary["mean"], summary["seconds"] = history.time_means(columns), float(columns["seconds"].sum())
            self._folder.write_summary(summary)
            return summary

        return on_root(self._comm, write)
