"""`run`, which scripts and the command line share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from firedrake_lps.backend import Expr
from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.errors import CheckpointError, InputError, require_finite
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.job import Job
from firedrake_lps.runs.options import CheckpointPolicy, Column, Hooks, Records
from firedrake_lps.runs.output_schedule import OutputSchedule
from firedrake_lps.runs.recorder import Recorder
from firedrake_lps.runs.stopping import StopSignals
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.checkpoints import Checkpoints
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.folder_lock import FolderLock
from firedrake_lps.runs.storage.kept import Kept
from firedrake_lps.runs.storage.removal import remove_run
from firedrake_lps.runs.watch import Watch
from firedrake_lps.timestepping.stepper import TimeStepper


def run(
    stepper: TimeStepper,
    t_end: float,
    output: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    initial: Callable[[], object] | None = None,
    columns: Mapping[str, Column] | None = None,
    averages: Mapping[str, Average] | None = None,
    callbacks: Sequence[Callable[[TimeStepper], object]] = (),
    keep: Mapping[str, object] | None = None,
    fields: Mapping[str, Expr] | None = None,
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
        The folder. One that holds a run is refused unless `resume` or `overwrite` is set.
    resume
        Continue from the folder's newest sound checkpoint, if it has one.
    overwrite
        Replace the folder's run. Files that no run has written stay, and a folder that a live job holds is refused.
        The old run is gone before `initial` is called, so to start from it, call `start_from` before `run`.
    initial
        Computes the initial condition. A resumed run skips it, unless it was stopped in there.
    columns
        Extra history columns, such as a `Probe` or a `BoundaryForce`: functions that return numbers or arrays.
    averages
        Each `TimeAverage`, `Mean` or `FlowStatistics` is updated at every step, and saved. A resume may add one, or
        begin one anew by a later `start`.
    callbacks
        Each is called on all ranks with the stepper after every step. Other steppers and averages that it advances are
        saved too.
    keep
        The callbacks' own state, by name, to save with the run and to fill in at a resume: Functions, Constants,
        arrays, lists, steppers, averages, and dictionaries or objects that hold such things or numbers.
    fields
        More fields for ParaView, by name: Functions, or expressions such as a `q_criterion`.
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
    if not isinstance(keep or {}, Mapping):
        raise InputError(f"keep must be a dictionary from names to objects, not a {type(keep).__name__}")
    if resume and overwrite:
        raise InputError("give either resume or overwrite, not both")
    policy = CheckpointPolicy(checkpoint_every, checkpoint_minutes, keep_checkpoints, walltime)
    records = Records(columns or {}, averages or {}, fields or {}, fields_format, command)
    schedule = OutputSchedule(stepper, require_finite("t_end", t_end), fields_every, fields_interval)
    schedule.steps_left()  # refuses an end in the past before anything is written
    comm = stepper.model.mesh.comm
    kept = Kept(stepper, records.averages.values(), keep or {}, [*callbacks, *records.columns.values()])
    folder = RunFolder(output)
    recorder = Recorder(folder, schedule, records)
    lock = FolderLock(folder)
    with StopSignals() as signals:
        try:
            on_root(comm, lock.take)
            if not (resume or overwrite):
                on_root(comm, folder.require_no_run)
            checkpoints = Checkpoints(folder, stepper, records.averages, kept, policy.keep_checkpoints, command)
            checkpoints.check_resumable(required=resume)
            if overwrite:  # only now, so that bad input costs no run
                on_root(comm, lambda: remove_run(folder))
            is_restored = resume and checkpoints.restore()
            if not is_restored:
                on_root(comm, lambda: _require_no_history(folder))
            watch = Watch(comm, folder, signals, policy.seconds_allowed)
            job = Job(recorder, checkpoints, Hooks(initial, callbacks, report), watch, lock)
            job.begin(is_restored=is_restored)
            job.advance(policy, progress=progress)
            return job.finish()
        finally:
            lock.release()


def _require_no_history(folder: RunFolder) -> None:
    """Refuse to start afresh over computed steps. One row is left by a job that died before its first checkpoint."""
    if (rows := history.count_rows(folder.history)) > 1:
        raise CheckpointError(
            f"{folder.path} has a history of {rows} rows, but no checkpoint to resume from. "
            f"Put {folder.checkpoint_folder.name}/ back, or choose another output folder."
        )
