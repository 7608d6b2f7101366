"""One stretch of a run: its steps, checkpoints and summaries."""

import logging
import time
import warnings
from collections import deque
from typing import Any, NoReturn

from firedrake_lps import __version__
from firedrake_lps.errors import EXIT_STOPPED, InputError
from firedrake_lps.models.carried import UNRESOLVED
from firedrake_lps.parallel import log, on_any_rank, on_root
from firedrake_lps.runs.first_guesses import FirstGuesses
from firedrake_lps.runs.options import CheckpointPolicy, Hooks
from firedrake_lps.runs.progress import Progress, is_in_notebook
from firedrake_lps.runs.recorder import Recorder
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.checkpoints import Checkpoints
from firedrake_lps.runs.storage.folder_lock import FolderLock
from firedrake_lps.runs.storage.plain import as_plain
from firedrake_lps.runs.watch import Watch
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import Interrupted, supervised
from firedrake_lps.solvers.model_solver import Statistics

_POORLY_RESOLVED = 0.1  # docs/methods.md compares the share with true errors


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


class Job:
    """One stretch of a run, from its start or a checkpoint to its end or a stop."""

    def __init__(
        self, recorder: Recorder, checkpoints: Checkpoints, hooks: Hooks, watch: Watch, lock: FolderLock
    ) -> None:
        self._recorder = recorder
        self._checkpoints = checkpoints
        self._hooks = hooks
        self._watch = watch
        self._lock = lock
        self._folder = recorder.folder
        self._schedule = recorder.schedule
        self._stepper = recorder.schedule.stepper
        self._comm = self._stepper.model.mesh.comm
        self._request = {"command": recorder.records.command, "t_end": self._schedule.t_end}
        self._schedule.steps_left()  # refuses an end before the restored time
        self._checkpoint_time = time.monotonic()
        self._reported_files = set(map(str, on_root(self._comm, self._folder.read_summary).get("files", [])))

    def begin(self, *, is_restored: bool) -> None:
        """Bring the folder in line with the stepper's state."""
        on_root(self._comm, self._folder.drop_obeyed_stop_file)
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
        guesses = FirstGuesses(self._comm, self._folder, self._watch)
        if reason := self._watch.any_reason():
            self._stop(reason)
        try:
            with supervised(self._comm, guesses):
                outcome = self._hooks.initial() if self._hooks.initial else None
                if self._schedule.steps_left():
                    self._stepper.make_start_consistent()
        except Interrupted as interruption:
            guesses.save()
            self._stop(str(interruption))
        except ConvergenceError as error:
            self.summarize("failed", reason=str(error))
            raise
        self._record(outcome if isinstance(outcome, Statistics) else Statistics(), began)
        self._checkpoint()
        on_root(self._comm, lambda: self._folder.first_guesses.unlink(missing_ok=True))

    def advance(self, policy: CheckpointPolicy, *, progress: bool) -> None:
        """Take the remaining steps, or raise."""
        stepper, schedule, watch = self._stepper, self._schedule, self._watch
        bar = Progress(stepper.step, stepper.step + schedule.steps_left(), enabled=progress and self._comm.rank == 0)
        durations: deque[float] = deque([0.0], maxlen=10)
        reason = None
        watch.restart_clock()
        try:
            while schedule.steps_left() and not (reason := watch.any_reason(max(durations))):
                stepper.prepare()
                watch.restart_clock()
                began = time.perf_counter()
                self._take_step()
                for callback in self._hooks.callbacks:
                    callback(stepper)
                self._record(stepper.statistics, began)
                durations.append(time.perf_counter() - began)
                is_due = policy.is_due(stepper.step, time.monotonic() - self._checkpoint_time)
                if on_any_rank(self._comm, watch.might_miss_grace() or is_due):
                    self._checkpoint()
                bar.advance(stepper.t, schedule.steps_left())
        except Interrupted as interruption:
            reason = str(interruption)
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
            self._stop(reason)

    def _take_step(self) -> None:
        """Advance. Data that turn out to be unusable end the run like a failed solve, with its last state saved."""
        stepper = self._stepper
        try:
            with supervised(self._comm, self._watch):
                if stepper.adapts:
                    stepper.advance(self._schedule.next_landing())
                else:
                    stepper.advance()
        except InputError as error:
            self._checkpoint()
            self.summarize("failed", reason=str(error))
            raise

    def _stop(self, reason: str) -> NoReturn:
        self.summarize("stopped", reason=reason)
        where = f"at step {self._stepper.step}, t = {self._stepper.t:g}"
        log(self._comm, logging.WARNING, f"stopped by {reason} {where}; {self._folder.path} can be resumed")
        if is_in_notebook():  # IPython answers any SystemExit with advice on how to quit
            warnings.filterwarnings("ignore", "To exit: use")
        raise RunStopped(reason)

    def _record(self, statistics: Statistics, began: float) -> None:
        on_root(self._comm, self._lock.require_held)
        self._recorder.record(statistics, began)

    def _checkpoint(self) -> None:
        if self._checkpoints.last_step == self._stepper.step:
            return
        began = time.monotonic()
        on_root(self._comm, self._lock.require_held)
        on_root(self._comm, lambda: history.sync(self._folder.history))
        self._checkpoints.write()
        self._lock.note_checkpoint(self._stepper.step, self._stepper.t)
        self._checkpoint_time = time.monotonic()
        self._watch.checkpoint_seconds = self._checkpoint_time - began
        self._watch.restart_clock()

    def finish(self) -> dict[str, Any]:
        """Write and return the last summary, with the user's report. Say if the mesh was too coarse."""
        before = on_root(self._comm, self._folder.file_versions)
        results = as_plain(dict(self._hooks.report())) if self._hooks.report else {}
        after = on_root(self._comm, self._folder.file_versions)
        self._reported_files |= {name for name in after if after[name] != before.get(name)}
        summary = self.summarize("finished", results=results)
        formulation = self._stepper.model.formulation
        subjects = {scalar.unresolved_column: f" of {scalar.field.name}" for scalar in formulation.scalars}
        is_large_eddy_run = formulation.fluid is not None and formulation.fluid.method.models_turbulence
        subjects = {} if is_large_eddy_run else {UNRESOLVED: ""} | subjects
        for column, subject in subjects.items():
            share = summary.get("mean", {}).get(column, 0)
            if share > _POORLY_RESOLVED and column not in self._recorder.records.columns:
                log(
                    self._comm,
                    logging.WARNING,
                    f"under-resolved: {share:.0%} of the dissipation{subject} is not physical, where a resolved flow "
                    f"has below {_POORLY_RESOLVED:.0%}. Refine the mesh, or grade it towards the walls and layers.",
                )
        return summary

    def summarize(self, status: str, **entries: Any) -> dict[str, Any]:
        """Write and return the summary."""
        stepper = self._stepper
        summary = {"status": status, "step": stepper.step, "t": stepper.t, **self._request, **entries}
        summary |= {"settings": self._checkpoints.settings, "ranks": self._comm.size, "version": __version__}
        summary["files"] = sorted(self._reported_files)

        def write() -> dict[str, Any]:
            if columns := history.readable_history(self._folder):
                summary["last"] = {name: float(values[-1]) for name, values in columns.items()}
                summary["mean"] = history.time_means(columns)
                summary["seconds"] = history.seconds_spent(columns)
            self._folder.write_summary(summary)
            return summary

        return on_root(self._comm, write)
