"""The run loop, which scripts and the command line share."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from firedrake_lps import __version__
from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.errors import (
    EXIT_STOPPED,
    CheckpointError,
    InputError,
    require_finite,
    require_integer,
    require_positive,
)
from firedrake_lps.parallel import log, on_any_rank, on_root
from firedrake_lps.runs import history
from firedrake_lps.runs.checkpoints import Checkpoints
from firedrake_lps.runs.folder import PathLike, RunFolder
from firedrake_lps.runs.plain import as_plain
from firedrake_lps.runs.progress import Progress
from firedrake_lps.runs.recorder import Column, Recorder
from firedrake_lps.runs.stopping import StopSignals, is_out_of_time, walltime_seconds
from firedrake_lps.solvers.solver import ConvergenceError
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


def run(
    stepper: TimeStepper,
    t_end: float,
    output: PathLike,
    *,
    resume: bool = False,
    initial: Callable[[], Any] | None = None,
    columns: Mapping[str, Column] | None = None,
    averages: Mapping[str, TimeAverage] | None = None,
    callbacks: Sequence[Callable[[TimeStepper], Any]] = (),
    fields_every: int | None = None,
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = 10.0,
    keep_checkpoints: int = 3,
    walltime: float | str | None = None,
    progress: bool = True,
    report: Callable[[], Mapping[str, Any]] | None = None,
    command: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Advance to `t_end`, writing the history, fields and checkpoints into a folder.

    Parameters
    ----------
    stepper
        Its model's state is the initial condition.
    t_end
        The run ends with the first step at or after this time.
    output
        The folder. One that holds a run is refused unless `resume` is set.
    resume
        Continue from the folder's newest sound checkpoint, if it has one.
    initial
        Computes the initial condition. A resumed run skips it.
    columns
        Extra history columns, such as a `Probe` or a `BoundaryForce`: functions that return numbers or arrays.
    averages
        Each `TimeAverage` is updated at every step, and saved.
    callbacks
        Each is called on all ranks with the stepper after every step.
    fields_every
        Steps between ParaView snapshots, or 0 for none. By default there are about twenty.
    checkpoint_every, checkpoint_minutes, keep_checkpoints
        Checkpoint after this many steps or minutes, and at the start and the end. Keep the newest few.
    walltime
        Seconds or ``"HH:MM:SS"`` from the start of the process, by which the run is to have stopped.
    progress
        Whether rank 0 shows progress on standard error.
    report
        Called on all ranks at the end; its values go into the summary as ``"results"``.
    command
        Plain values to store with the run, from which the caller can set it up again.

    Returns
    -------
    dict
        The contents of ``summary.json``.

    Raises
    ------
    RunStopped
        After a signal, the wall time or a file named ``STOP``, once a checkpoint is written.
    ConvergenceError
        If a step fails even in sub-steps, once the last good state has a checkpoint.
    """
    if not isinstance(stepper, TimeStepper):
        raise InputError(f"run needs a TimeStepper, not a {type(stepper).__name__}")
    schedule = _Schedule(
        None if checkpoint_every is None else require_integer("checkpoint_every", checkpoint_every, minimum=1),
        60 * require_positive("checkpoint_minutes", checkpoint_minutes),
        None if walltime is None else walltime_seconds(walltime),
    )
    keep = require_integer("keep_checkpoints", keep_checkpoints, minimum=1)
    every = None if fields_every is None else require_integer("fields_every", fields_every, minimum=0)
    t_end = require_finite("t_end", t_end)
    folder, comm, last_step = RunFolder(output), stepper.model.mesh.comm, _last_step(stepper, t_end)
    recorder = Recorder(folder, stepper, columns or {}, averages or {}, every, last_step)
    with StopSignals() as signals:
        try:
            on_root(comm, folder.lock)
            if not resume:
                on_root(comm, folder.require_no_run)
            checkpoints = Checkpoints(folder, stepper, averages or {}, keep, command)
            checkpoints.check_resumable(required=resume)
            is_restored = resume and checkpoints.restore()
            if not is_restored:
                on_root(comm, lambda: _require_no_history(folder))
            job = _Job(folder, stepper, t_end, recorder, checkpoints, {"command": command, "t_end": t_end})
            job.begin(initial, is_restored=is_restored)
            job.advance(schedule, signals, callbacks, progress=progress)
            return job.summarize("finished", results=as_plain(dict(report())) if report else {})
        finally:
            folder.unlock()


@dataclass(frozen=True)
class _Schedule:
    checkpoint_steps: int | None
    checkpoint_seconds: float
    walltime: float | None


def _require_no_history(folder: RunFolder) -> None:
    """Refuse to start afresh over computed steps. One row is left by a job that died before its first checkpoint."""
    if (rows := history.count_rows(folder.history)) > 1:
        raise CheckpointError(
            f"{folder.path} has a history of {rows} rows, but no checkpoint to resume from. "
            f"Put {folder.checkpoint_folder.name}/ back, or choose another output folder."
        )


def _last_step(stepper: TimeStepper, t_end: float) -> int:
    last = math.ceil((t_end - stepper.start_time) / stepper.dt - 1e-6)
    if last < stepper.step:
        raise InputError(f"t_end = {t_end:g} lies before the run's present time, {stepper.t:g}")
    return last


class _Job:
    """One stretch of a run, from its start or a checkpoint to its end or a stop."""

    def __init__(
        self,
        folder: RunFolder,
        stepper: TimeStepper,
        t_end: float,
        recorder: Recorder,
        checkpoints: Checkpoints,
        request: dict[str, Any],
    ) -> None:
        self._folder, self._stepper, self._recorder, self._checkpoints = folder, stepper, recorder, checkpoints
        self._comm, self._last_step, self._request = stepper.model.mesh.comm, _last_step(stepper, t_end), request
        self._checkpoint_time, self._checkpoint_seconds = time.monotonic(), 0.0

    def begin(self, initial: Callable[[], Any] | None, *, is_restored: bool) -> None:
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
            outcome = initial() if initial else None
        except ConvergenceError as error:
            self.summarize("failed", reason=str(error))
            raise
        self._recorder.record(outcome if isinstance(outcome, Statistics) else Statistics(), began)
        self._checkpoint()

    def advance(
        self, schedule: _Schedule, signals: StopSignals, callbacks: Sequence[Callable[..., Any]], *, progress: bool
    ) -> None:
        """Take the remaining steps, or raise."""
        stepper, bar = self._stepper, Progress(self._last_step, enabled=progress and self._comm.rank == 0)
        durations: deque[float] = deque([0.0], maxlen=10)
        reason = None
        try:
            while stepper.step < self._last_step and not (
                reason := self._stop_reason(schedule, signals, max(durations))
            ):
                stepper.prepare()
                began = time.perf_counter()
                stepper.advance()
                for callback in callbacks:
                    callback(stepper)
                self._recorder.record(stepper.statistics, began)
                durations.append(time.perf_counter() - began)
                is_late = on_any_rank(
                    self._comm, time.monotonic() - self._checkpoint_time > schedule.checkpoint_seconds
                )
                if is_late or (schedule.checkpoint_steps and stepper.step % schedule.checkpoint_steps == 0):
                    self._checkpoint()
                bar.update(stepper.step, stepper.t)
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

    def _stop_reason(self, schedule: _Schedule, signals: StopSignals, step_seconds: float) -> str | None:
        """Return any rank's reason to stop."""
        reason = signals.received
        if schedule.walltime is not None and is_out_of_time(schedule.walltime, step_seconds, self._checkpoint_seconds):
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
