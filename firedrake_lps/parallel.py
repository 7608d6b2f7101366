"""Helpers that keep MPI ranks in step, errors included."""

import logging
import pickle
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from firedrake_lps.errors import LPSError, OutputError

T = TypeVar("T")
if TYPE_CHECKING:  # importing mpi4py.MPI would start MPI
    from mpi4py.MPI import Intracomm as Comm
else:
    Comm = Any

logger = logging.getLogger("firedrake_lps")


class _Alone:
    """The collective calls of one process, for the commands that do not start MPI."""

    rank, size = 0, 1

    def bcast(self, value: T) -> T:
        return value

    def gather(self, value: T) -> list[T]:
        return [value]

    alltoall, allgather = bcast, gather


ALONE: Any = _Alone()


def world() -> Comm:
    """Return all ranks if MPI has been started, and else this process."""
    started = sys.modules.get("mpi4py.MPI")
    return ALONE if started is None else started.COMM_WORLD


def share_of(comm: Comm, count: int) -> slice:
    """Return this rank's stretch of so many items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def log(comm: Comm, level: int, message: str) -> None:
    """Log on rank 0 alone."""
    if comm.rank == 0:
        logger.log(level, message)


def show(comm: Comm, line: str, *, enabled: bool) -> None:
    """Show a line of progress on rank 0: in the log if that is listened to, and else, if `enabled`, by printing."""
    if logger.isEnabledFor(logging.INFO):
        log(comm, logging.INFO, line)
    elif enabled and comm.rank == 0:
        print(line, file=sys.stderr, flush=True)


def on_any_rank(comm: Comm, flag: object) -> bool:
    """Return whether `flag` holds on at least one rank."""
    return bool(flag if comm.size == 1 else comm.allreduce(int(bool(flag))))


def on_all_ranks(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate. If it fails on one rank, raise on all."""
    result: Any = None
    failure: Exception | None = None
    try:
        result = action()
    except LPSError as error:
        failure = error
    except OSError as error:
        failure = OutputError(str(error))
    except Exception as error:
        failure = error
    if on_any_rank(comm, failure is not None):
        rank, first = next(pair for pair in enumerate(comm.allgather(_portable(failure))) if pair[1] is not None)
        raise failure if rank == comm.rank else first  # type: ignore[misc]
    return result


def _portable(error: Exception | None) -> Exception | None:
    """Return the error if it survives the way to another rank, and else its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return LPSError(f"{type(error).__name__}: {error}")


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its error."""
    return comm.bcast(on_all_ranks(comm, action if comm.rank == 0 else lambda: None))
