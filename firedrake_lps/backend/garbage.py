"""Freeing PETSc's objects, which in parallel wait for a collective call."""

import ctypes
import gc
import math

from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_lps.parallel import Comm

# An object can stay in the garbage of only some ranks, as Python's collector runs at different times on each. The
# others would drop PETSc's copy of the communicator with their last object, and PETSc's next call would hang, at the
# latest in PetscFinalize. So one empty vector on each communicator lives to the end.
_anchors: list[PETSc.Vec] = []
_HAS_ANCHOR = MPI.Comm.Create_keyval()
_WORTH_COLLECTING = 30_000  # unknowns; a smaller solve takes less time than the collection


def free_garbage(comm: Comm) -> None:
    """Free the PETSc objects that Python has let go of on all ranks. Collective."""
    if comm.size > 1 and not comm.Get_attr(_HAS_ANCHOR):
        comm.Set_attr(_HAS_ANCHOR, True)
        _anchors.append(PETSc.Vec().create(comm))
    PETSc.garbage_cleanup(comm)


def release_memory(comm: Comm, unknowns: float = math.inf) -> None:
    """Free unreachable PETSc objects, also those in reference cycles, if their problem was large. Collective."""
    if unknowns < _WORTH_COLLECTING:
        free_garbage(comm)
        return
    for _ in range(3):  # a freed solver lets go of Python contexts, which hold matrices in turn
        gc.collect()
        free_garbage(comm)
    return_free_memory(comm)


def return_free_memory(comm: Comm) -> None:
    """Give back to the system what temporary arrays and vectors took. The GNU C library would keep it. Collective."""
    free_garbage(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
