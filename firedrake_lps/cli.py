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
from typing import Any, cast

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
    folder = options.folder if options.action == "resume" else options.output
    if options.action == "run" and options.resume and folder is None:
        raise InputError("--resume needs --output, the folder to look for a run in")
    resumes = options.action == "resume" or (options.resume and on_root(comm, RunFolder(folder).holds_run))
    case, folder, stored = _stored_run(RunFolder(folder), options, comm) if resumes else _new_run(options, comm)
    log(comm, logging.INFO, f"{case.name}: writing to {folder}")
    try:
        summary = case.run(folder, resume=resumes, progress=not options.quiet, **stored | keywords)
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

    case = options.case.resolved(**_given_options(options, options.case))
    if options.start_from is not None:
        stored_time = find_checkpoint(Path(options.start_from), comm)[1]["t"]
        if case.keep_time and case.t_end < stored_time:
            raise InputError(f"{options.start_from} is at t = {stored_time:g}. Give a later --t-end.")
        case = dataclasses.replace(case, start_from=os.path.abspath(options.start_from))
    if options.output is None:
        return case, on_root(comm, lambda: fresh_folder(case.name)), {}
    on_root(comm, RunFolder(options.output).require_no_run)
    return case, Path(options.output), {}


def _given_options(options: argparse.Namespace, case: type[Case]) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(case)]
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _stored_command(folder: RunFolder, comm: Comm) -> dict[str, Any]:
    """Return what began a run. The summary has the latest options, and each checkpoint those of its time."""
    from firedrake_lps.runs.storage.checkpoint_file import find_checkpoint

    on_root(comm, folder.require_run)
    command = on_root(comm, folder.read_summary).get("command")
    if not _is_case_command(command):
        command = find_checkpoint(folder.path, comm)[1]["command"]
    if not _is_case_command(command):
        raise InputError(f"{folder.path} was written by a script. Run that script again, with resume=True.")
    return cast(dict[str, Any], command)


def _is_case_command(command: Any) -> bool:
    case = all_cases().get(str(command.get("case"))) if isinstance(command, dict) else None
    if case is None or not all(isinstance(command.get(part), dict) for part in ("options", "run")):
        return False
    defaults = {field.name: field.default for field in dataclasses.fields(case)}
    values = command["options"].items()
    return all(name in defaults and (value is not None or defaults[name] is None) for name, value in values)


def _stored_run(folder: RunFolder, options: argparse.Namespace, comm: Comm) -> tuple[Case, Path, dict[str, Any]]:
    """Return the stored case with the options that are given now. The resume refuses those of another problem."""
    command = _stored_command(folder, comm)
    case, values = all_cases()[command["case"]], command["options"]
    if getattr(options, "case", case) is not case:
        raise InputError(f"{folder.path} holds a run of {case.name}. Name that case, or choose another output folder.")
    given = _given_options(options, case)
    if "start_from" in given and os.path.abspath(given.pop("start_from")) != values["start_from"]:
        raise InputError(f"{folder.path} did not start from {options.start_from}. Choose another output folder.")
    if "t_end" in given:
        values |= {name: Case.__dataclass_fields__[name].default for name in ("steady", "eigenmodes", "near_frequency")}
    values |= given
    if given.get("tolerance") == 0:
        values |= dict.fromkeys(field.name for field in dataclasses.fields(StepLimits))
    stored = {name: value for name, value in command["run"].items() if value is not None}
    if options.fields_every is not None or options.fields_interval is not None:  # either replaces the other
        stored = {name: value for name, value in stored.items() if name not in ("fields_every", "fields_interval")}
    return case(**values), folder.path, stored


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


def _mesh(options: argparse.Namespace) -> list[str]:
    from firedrake_lps.meshes.files.checked import read_checked
    from firedrake_lps.meshes.files.report import describe, draw

    path, scale = Path(options.mesh), require_positive("--scale", options.scale)
    tag_files = options.tag_files and [Path(other) for other in options.tag_files]
    mesh = read_checked(path, scale=scale, join=options.join, tag_files=tag_files)
    print(*describe(mesh), sep="\n", flush=True)  # also if the picture cannot be written
    picture = Path(options.file or f"{Path(path.name.removesuffix('.gz')).stem}-boundaries.png")
    draw(mesh, path.name, picture)
    return [f"wrote {picture}"]


def _list(options: argparse.Namespace) -> list[str]:
    return [f"{name:17}{arguments.headline(case)}" for name, case in all_cases().items()]


_REPORTS = {"info": _info, "plot": _plot, "mesh": _mesh, "list": _list}
