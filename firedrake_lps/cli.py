"""The ``firedrake-lps`` command."""

import argparse
import contextlib
import dataclasses
import io
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from firedrake_lps import arguments
from firedrake_lps.cases import Case, all_cases
from firedrake_lps.cases.case import STORED_RUN_OPTIONS, flag
from firedrake_lps.errors import EXIT_BAD_INPUT, EXIT_FAILED, InputError, LPSError, require_integer, require_positive
from firedrake_lps.parallel import Comm, log, logger, on_root
from firedrake_lps.runs.stopping import StopSignals, walltime_seconds
from firedrake_lps.runs.storage.folder import RunFolder, fresh_folder
from firedrake_lps.timestepping.control import StepLimits

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_PATIENCE_SECONDS = 10.0  # for the other ranks to meet the same error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    with _first_rank_speaks():
        options = arguments.parser().parse_args(argv)
    logging.basicConfig(format="%(message)s")
    logger.setLevel(logging.WARNING if getattr(options, "quiet", False) else logging.INFO)
    sys.argv[1:] = []  # Firedrake would hand them to PETSc, which has PETSC_OPTIONS for its own
    if options.action == "check":
        return _on_all_ranks(_check, options)
    if options.action in ("run", "resume"):
        with StopSignals():
            return _on_all_ranks(_simulate, options)
    try:
        if _is_first_rank():
            print(*_REPORTS[options.action](options), sep="\n")
    except (LPSError, OSError) as error:
        print(_message(error), file=sys.stderr)
        return _status(error)
    return 0


def _is_first_rank() -> bool:
    """Ask the launcher, since starting MPI would slow down --help and info."""
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


@contextlib.contextmanager
def _first_rank_speaks() -> Any:
    if _is_first_rank():
        yield
        return
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            yield
        except SystemExit:
            time.sleep(1)  # mpiexec ends all ranks when one fails, perhaps before rank 0 has said why
            raise


def _on_all_ranks(action: Callable[[argparse.Namespace, Comm], None], options: argparse.Namespace) -> int:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD.Dup()  # its own, so that an error's barrier cannot pair with another collective call
    try:
        action(options, MPI.COMM_WORLD)
    except (Exception, KeyboardInterrupt) as error:
        _end_together(comm, _message(error))
        return _status(error)
    return 0


def _check(options: argparse.Namespace, comm: Comm) -> None:
    from firedrake_lps.check import check_installation

    logger.setLevel(logging.ERROR)
    check_installation(Path(options.folder).absolute())


def _simulate(options: argparse.Namespace, comm: Comm) -> None:
    keywords = _run_keywords(options)
    case, folder, stored = (_new_run if options.action == "run" else _stored_run)(options, comm)
    log(comm, logging.INFO, f"{case.name}: writing to {folder}")
    try:
        summary = case.run(folder, resume=options.action == "resume", progress=not options.quiet, **stored | keywords)
    finally:
        if comm.rank == 0 and options.action == "run" and options.output is None and not any(folder.iterdir()):
            folder.rmdir()
    if comm.rank == 0 and not options.quiet:
        print(f"finished at t = {summary['t']:g}; see {folder / 'flow.png'} and {folder / 'summary.json'}")


def _run_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Return the given options of `lps.run`, checked before any long work."""
    given = {name: value for name in (*STORED_RUN_OPTIONS, "walltime") if (value := getattr(options, name)) is not None}
    for name, minimum in (("checkpoint_every", 1), ("keep_checkpoints", 1), ("fields_every", 0)):
        require_integer(flag(name), given.get(name, minimum), minimum=minimum)
    require_positive("--checkpoint-minutes", given.get("checkpoint_minutes", 1))
    require_positive("--fields-interval", given.get("fields_interval", 1))
    walltime_seconds(given.get("walltime", 1))
    return given


def _new_run(options: argparse.Namespace, comm: Comm) -> tuple[Case, Path, dict[str, Any]]:
    from firedrake_lps.runs.storage.checkpoint_file import find_checkpoint

    names = [field.name for field in dataclasses.fields(options.case)]
    values = {name: value for name in names if (value := getattr(options, name)) is not None}
    case = options.case.resolved(**values)
    if options.start_from is not None:
        stored_time = find_checkpoint(Path(options.start_from), comm)[1]["t"]
        if case.keep_time and case.t_end < stored_time:
            raise InputError(f"{options.start_from} is at t = {stored_time:g}. Give a later --t-end.")
        case = dataclasses.replace(case, start_from=os.path.abspath(options.start_from))
    if options.output is None:
        return case, on_root(comm, lambda: fresh_folder(case.name)), {}
    on_root(comm, RunFolder(options.output).require_no_run)
    return case, Path(options.output), {}


def _stored_run(options: argparse.Namespace, comm: Comm) -> tuple[Case, Path, dict[str, Any]]:
    from firedrake_lps.runs.storage.checkpoint_file import find_checkpoint

    folder = RunFolder(options.folder)
    on_root(comm, folder.require_run)
    summary = on_root(comm, folder.read_summary)
    command = (summary if "command" in summary else find_checkpoint(folder.path, comm)[1])["command"] or {}
    if command.get("case") not in all_cases():
        raise InputError(f"{folder.path} was written by a script. Run that script again, with resume=True.")
    values = command["options"] | ({} if options.t_end is None else {"t_end": options.t_end, "steady": False})
    if options.t_end is not None:
        values |= {name: Case.__dataclass_fields__[name].default for name in ("eigenmodes", "near_frequency")}
    if options.dt is not None:
        values["dt"] = options.dt
    if options.tolerance is not None:
        fixed = dict.fromkeys(field.name for field in dataclasses.fields(StepLimits))
        values |= fixed if options.tolerance == 0 else {"tolerance": options.tolerance}
    stored = {name: value for name, value in command["run"].items() if value is not None}
    if options.fields_every is not None or options.fields_interval is not None:  # either replaces the other
        stored = {name: value for name, value in stored.items() if name not in ("fields_every", "fields_interval")}
    return all_cases()[command["case"]](**values), folder.path, stored


def _end_together(comm: Comm, message: str) -> None:
    """Print the message once. If the other ranks have met no error, end them too."""
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(EXIT_FAILED)
        time.sleep(0.01)
    if comm.rank == 0:
        print(message, file=sys.stderr, flush=True)
    comm.Barrier()


def _message(error: BaseException) -> str:
    if isinstance(error, LPSError | OSError | MemoryError | KeyboardInterrupt):
        return f"firedrake-lps: error: {str(error) or type(error).__name__}"
    return "".join(traceback.format_exception(error))


def _status(error: BaseException) -> int:
    return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED


def _info(options: argparse.Namespace) -> list[str]:
    from firedrake_lps.runs.info import describe

    return list(describe(RunFolder(options.folder)))


def _plot(options: argparse.Namespace) -> list[str]:
    from firedrake_lps.runs.plots import plot_run

    return [f"wrote {plot_run(options.folder, options.file)}"]


def _list(options: argparse.Namespace) -> list[str]:
    return [f"{name:14}{arguments.headline(case)}" for name, case in all_cases().items()]


_REPORTS = {"info": _info, "plot": _plot, "list": _list}
