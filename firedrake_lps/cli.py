"""The ``firedrake-lps`` command."""

import argparse
import contextlib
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
from firedrake_lps.cases.files import is_in_case_file, load_case, own_lines
from firedrake_lps.errors import EXIT_BAD_INPUT, EXIT_FAILED, InputError, LPSError
from firedrake_lps.parallel import Comm, log, logger
from firedrake_lps.reports import REPORTS
from firedrake_lps.runs.stopping import StopSignals

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_PATIENCE_SECONDS = 10.0  # for the other ranks to meet the same error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    sys.argv[1:] = []  # Firedrake would hand them to PETSc, which has PETSC_OPTIONS for its own
    logging.basicConfig(format="%(message)s")
    with _first_rank_speaks():
        file = arguments.case_file_in(words)
        try:
            parser = arguments.parser({} if file is None else {file: load_case(Path(file))})
        except Exception as error:
            print(_message(error), file=sys.stderr)
            raise SystemExit(_status(error)) from None
        options = parser.parse_args(words)
    logger.setLevel(logging.WARNING if getattr(options, "quiet", False) else logging.INFO)
    if options.action == "check":
        return _on_all_ranks(_check, options)
    if options.action in ("run", "converge", "resume"):
        with StopSignals():
            return _on_all_ranks(_simulate, options)
    try:
        for line in REPORTS[options.action](options) if _is_first_rank() else ():
            print(line, flush=True)
    except KeyboardInterrupt:  # the usual end of info --follow
        return EXIT_FAILED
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
    from firedrake_lps.cases.study import convergence_study
    from firedrake_lps.request import Request

    request = Request.of(options, comm)
    folder = request.folder
    log(comm, logging.INFO, f"{request.case.name}: writing to {folder}")
    try:
        if request.study is None:
            t = request.case.run(folder, **request.keywords)["t"]
            ending = f"finished at t = {t:g}; see {folder / 'flow.png'} and {folder / 'summary.json'}"
        else:
            convergence_study(request.case, folder, **request.study, **request.keywords)
            ending = f"finished; see {folder / 'summary.json'}"
    finally:
        if comm.rank == 0 and options.action != "resume" and options.output is None and not any(folder.iterdir()):
            folder.rmdir()
    if comm.rank == 0 and not options.quiet:
        print(ending)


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
    """Of the traceback, show the lines of a user's case. Without any, show it whole if the error is unexpected."""
    place = "".join(own_lines(error))
    if isinstance(error, LPSError | OSError | MemoryError | KeyboardInterrupt):
        return f"{place}firedrake-lps: error: {str(error) or type(error).__name__}"
    if is_in_case_file(error):
        return place + "".join(traceback.format_exception_only(error)).rstrip()
    return "".join(traceback.format_exception(error))


def _status(error: BaseException) -> int:
    is_mistake = is_in_case_file(error) and not isinstance(error, LPSError | OSError | MemoryError | KeyboardInterrupt)
    return EXIT_BAD_INPUT if is_mistake or isinstance(error, InputError) else EXIT_FAILED
