"""PyOP2's parallel loops and its compiler."""

import ctypes
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from pyop2 import compilation, op2
from pyop2.datatypes import OpaqueType

from firedrake_lps.backend.types import Space
from firedrake_lps.parallel import Comm

LoopArgument: TypeAlias = Any


class LoopSet:
    """A set of owned items, such as patches, that compiled loops run over."""

    def __init__(self, size: int, comm: Comm) -> None:
        # No core items: any of them may touch the halo.
        self._set = op2.Set((0, size, size), name="patches", comm=comm)
        self._comm = comm

    def map(self, space: Space, nodes: np.ndarray) -> op2.Map:
        """Map each item to a row of the space's nodes."""
        return op2.Map(self._set, space.node_set, nodes.shape[1], nodes.astype(PETSc.IntType))

    def per_item(self, values: np.ndarray, *, write: bool = False) -> LoopArgument:
        """Pass each item its own row of a contiguous array, without a copy."""
        width = int(np.prod(values.shape[1:]))
        dat = op2.Dat(self._set**width, values.reshape(len(values), width), dtype=values.dtype)
        return dat(op2.WRITE if write else op2.READ)

    def shared(self, values: np.ndarray) -> LoopArgument:
        """Pass every item the same array, without a copy."""
        return op2.Global(len(values), values, dtype=values.dtype, comm=self._comm)(op2.READ)

    def loop(self, source: str, name: str, arguments: Sequence[LoopArgument]) -> Callable[[], None]:
        """Return the loop that calls the C function `name` on every item."""
        # loopy's cache key leaves the C source out, so the name has to tell kernels apart.
        # No padding: loopy would drop the leading zeros of a suffix that is all digits.
        unique = f"{name}_{zlib.crc32(source.encode()):x}"
        return op2.ParLoop(op2.Kernel(source.replace(name, unique), unique), self._set, *arguments)


def reading(function: fd.Function, field: int, nodes: op2.Map) -> LoopArgument:
    """Pass a kernel the values of one field at `nodes`."""
    return function.dat[field](op2.READ, nodes)


def adding_to(cofunction: fd.Cofunction, field: int, nodes: op2.Map) -> LoopArgument:
    """Let a kernel add to one field at `nodes`."""
    return cofunction.dat[field](op2.INC, nodes)


def petsc_matrix(matrix: PETSc.Mat) -> LoopArgument:
    """Pass a kernel the matrix itself. PyOP2's own insertion keeps the block on the stack, too small in 3D."""
    return op2.PassthroughArg(OpaqueType("Mat"), matrix.handle)


def one_halo_exchange(cofunction: fd.Cofunction) -> AbstractContextManager[None]:
    """Sum the ghost contributions of several loops in one exchange."""
    return cofunction.dat.frozen_halo(op2.INC)


def compile_library(source: str, comm: Comm) -> ctypes.CDLL:
    """Compile and load C code that uses PETSc, through PyOP2's cache."""
    libraries = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
    run_paths = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    return compilation.load(source, "c", cppargs=includes, ldargs=(*libraries, *run_paths, "-lpetsc"), comm=comm)
