"""`run`, which scripts and the command line share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.errors import CheckpointError, InputError, require_finite
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.job import Job
from firedrake_lps.runs.options import Column, Hooks, Records, Schedule
from firedrake_lps.runs.recorder import Recorder
from firedrake_lps.runs.stopping import StopSignals
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.checkpoints import Checkpoints
from firedrake_lps.runs.storage.claim import Claim
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.timetable import Timetable
from firedrake_lps.runs.watch import Watch
from firedrake_lps.timestepping.stepper import TimeStepper


def run(
    stepper: TimeStepper,
    t_end: float,
    output: PathLike,
    *,
    resume: bool = False,
    initial: Callable[[], object] | None = None,
    columns: Mapping[str, Column] | None = None,
    averages: Mapping[str, TimeAverage] | None = None,
    callbacks: Sequence[Callable[[TimeStepper], object]] = (),
    fields_every: int | None = None,
    fields_interval: float | None = None,
    fields_format: str = "vtu",
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = 10.0,
    keep_checkpoints: int = 3,
    walltime: float | str | None = None,
    progress: bool = True,
    report: Callable[[], Mapping[str, object]] | None = None,
    command: Mapping[str, object] | None = None,
) -> dict[str, Any]:
    """Advance to `t_end`, writing the history, fields and checkpoints into a folder.

    Parameters
    ----------
    stepper
        Its model's state is the initial condition.
    t_end
        The run ends with the first step at or after this time. Steps that adapt land on it.
    output
        The folder. One that holds a run is refused unless `resume` is set.
    resume
        Continue from the folder's newest sound checkpoint, if it has one.
    initial
        Computes the initial condition. A resumed run skips it, unless it was stopped in there.
    columns
        Extra history columns, such as a `Probe` or a `BoundaryForce`: functions that return numbers or arrays.
    averages
        Each `TimeAverage` is updated at every step, and saved.
    callbacks
        Each is called on all ranks with the stepper after every step.
    fields_every, fields_interval
        The steps or the time between ParaView snapshots. 0 steps means none; by default there are about twenty.
    fields_format
        ``"vtu"`` writes a file for each rank and snapshot, ``"vtkhdf"`` one for each snapshot.
    checkpoint_every, checkpoint_minutes, keep_checkpoints
        Checkpoint after this many steps or minutes, and at the start and the end. Keep the newest few.
    walltime
        Seconds or ``"HH:MM:SS"`` from the start of the process, by which the run is to have stopped.
        A Slurm job's own limit is known without it.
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
    schedule = Schedule(checkpoint_every, checkpoint_minutes, keep_checkpoints, walltime)
    records = Records(columns or {}, averages or {}, fields_format, command)
    timetable = Timetable(stepper, require_finite("t_end", t_end), fields_every, fields_interval)
    timetable.steps_left()  # refuses an end in the past before anything is written
    folder, comm = RunFolder(output), stepper.model.mesh.comm
    recorder, claim = Recorder(folder, timetable, records), Claim(folder)
    with StopSignals() as signals:
        try:
            on_root(comm, claim.take)
            if not resume:
                on_root(comm, folder.require_no_run)
            checkpoints = Checkpoints(folder, stepper, records.averages, schedule.keep_checkpoints, command)
            checkpoints.check_resumable(required=resume)
            is_restored = resume and checkpoints.restore()
            if not is_restored:
                on_root(comm, lambda: _require_no_history(folder))
            watch = Watch(comm, folder, signals, schedule.seconds_allowed)
            job = Job(recorder, checkpoints, Hooks(initial, callbacks, report), watch, claim)
            job.begin(is_restored=is_restored)
            job.advance(schedule, progress=progress)
            return job.finish()
        finally:
            claim.release()


def _require_no_history(folder: RunFolder) -> None:
    """Refuse to start afresh over computed steps. One row is left by a job that died before its first checkpoint."""
    if (rows := history.count_rows(folder.history)) > 1:
        raise CheckpointError(
            f"{folder.path} has a history of {rows} rows, but no checkpoint to resume from. "
            f"Put {folder.checkpoint_folder.name}/ back, or choose another output folder."
        )
