"""How a run breaks off the solves that it has started."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_lps.errors import LPSError
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import Comm


class Interrupted(LPSError):
    """A solve was broken off, for the reason in the message. The unknown keeps the value that it had before."""


class Supervisor:
    """Is asked at every Krylov iteration whether to go on, and follows steady solves. All methods are collective."""

    def reason_to_stop(self) -> str | None:
        """Return why the solve has to end now, if it has."""
        return None

    def begin_steady(self, model: Model) -> float:
        """Give the state a better first guess, if one is known, and return the factor of the viscosity for that."""
        return 1.0

    def note_progress(self, model: Model) -> None:
        """Note a steady solve's best iterate so far."""


_ACTIVE: ContextVar[tuple[Comm, Supervisor] | None] = ContextVar("supervisor", default=None)


@contextlib.contextmanager
def supervised(comm: Comm, supervisor: Supervisor) -> Iterator[None]:
    """Put the solves on these ranks under a supervisor, through whatever code of the user's they are called."""
    token = _ACTIVE.set((comm, supervisor))
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def supervisor_of(comm: Comm) -> Supervisor:
    """Return the supervisor of a solve. One on other ranks than the run's is left alone."""
    active = _ACTIVE.get()
    return active[1] if active and comm.Compare(active[0]) in (MPI.IDENT, MPI.CONGRUENT) else Supervisor()


class KrylovInterruption:
    """A convergence test that has PETSc give up if the run must stop. An exception would leave its vectors locked."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._reason: str | None = None

    def __call__(self, *arguments: object) -> int:
        """Return PETSc's reason to stop, or to go on."""
        self._reason = self._reason or supervisor_of(self._comm).reason_to_stop()
        reasons = PETSc.KSP.ConvergedReason
        return reasons.DIVERGED_NULL if self._reason else reasons.ITERATING

    def raise_if_stopped(self) -> None:
        """Raise `Interrupted` if that is why the last solve has ended."""
        reason = self._reason
        self.forget()
        if reason:
            raise Interrupted(reason) from None

    def forget(self) -> None:
        """Have the next solve ask anew."""
        self._reason = None
