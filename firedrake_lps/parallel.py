"""Helpers that keep MPI ranks in step, errors included."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from firedrake_lps.errors import LPSError, OutputError

T = TypeVar("T")
Comm = Any  # an mpi4py communicator; importing mpi4py.MPI for its type would start MPI

logger = logging.getLogger("firedrake_lps")


def log(comm: Comm, level: int, message: str) -> None:
    """Log on rank 0 alone."""
    if comm.rank == 0:
        logger.log(level, message)


def on_any_rank(comm: Comm, flag: object) -> bool:
    """Return whether `flag` holds on at least one rank."""
    return bool(comm.allreduce(int(bool(flag))))


def on_all_ranks(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate. If it fails on one rank, raise on all."""
    result: Any = None
    failure: LPSError | None = None
    try:
        result = action()
    except LPSError as error:
        failure = error
    except OSError as error:
        failure = OutputError(str(error))
    if on_any_rank(comm, failure is not None):
        raise next(error for error in comm.allgather(failure) if error is not None)
    return result


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its error."""
    return comm.bcast(on_all_ranks(comm, action if comm.rank == 0 else lambda: None))
