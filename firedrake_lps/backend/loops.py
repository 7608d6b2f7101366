"""Compiled loops over PyOP2's data, with its halo exchanges and its compiler.

A ``ParLoop`` would copy each item's values once more, generate code at every start, and spend longer in Python than
a kernel on a small mesh takes.
"""

import contextlib
import ctypes
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from pyop2 import compilation, op2

from firedrake_lps.parallel import Comm

_DRIVER = """
void loop(int count, char *const *start, const intptr_t *stride)
{{
    for (intptr_t n = 0; n < count; n++) {name}({arguments});
}}
"""


@dataclass(frozen=True)
class LoopArgument:
    """A pointer that moves on by `stride` bytes from item to item, and the object that owns its memory."""

    address: int
    stride: int
    owner: Any
    reads_halo: bool = False


def per_item(values: np.ndarray) -> LoopArgument:
    """Pass each item its own row of a contiguous array, without a copy."""
    return LoopArgument(_address(values), values.itemsize * int(np.prod(values.shape[1:])), values)


def shared(values: np.ndarray) -> LoopArgument:
    """Pass every item the same array, without a copy."""
    return LoopArgument(_address(values), 0, values)


def reading(function: fd.Function, field: int) -> tuple[LoopArgument, int]:
    """Pass the values of one field, halo included; return also the distance between two nodes' values."""
    view = function.dat[field]
    dat, index = (view._parent, view.index) if isinstance(view, op2.DatView) else (view, ())
    offset = dat.dtype.itemsize * int(np.ravel_multi_index(index, dat.dim)) if index else 0
    values = dat._data
    return LoopArgument(_address(values) + offset, 0, dat, reads_halo=True), dat.cdim


def adding_to(cofunction: fd.Cofunction, field: int) -> LoopArgument:
    """Let a kernel add to one field, while `accumulating`."""
    return shared(cofunction.dat[field]._data)


def petsc_matrix(matrix: PETSc.Mat) -> LoopArgument:
    """Pass a kernel the matrix itself."""
    return LoopArgument(matrix.handle, 0, matrix)


def _address(values: np.ndarray) -> int:
    if not values.flags.c_contiguous:
        raise ValueError("a kernel's array must be contiguous")
    return values.ctypes.data


class Loop:
    """Calls the C function `name` for each of a rank's `count` items. Collective."""

    def __init__(self, source: str, name: str, count: int, arguments: Sequence[LoopArgument], comm: Comm) -> None:
        pointers = ", ".join(f"(void *)(start[{i}] + n * stride[{i}])" for i in range(len(arguments)))
        library = compile_library(f"#include <stdint.h>\n{source}{_DRIVER.format(name=name, arguments=pointers)}", comm)
        self._function, self._count, self._arguments = library.loop, count, arguments
        self._starts = (ctypes.c_void_p * len(arguments))(*(argument.address for argument in arguments))
        self._strides = (ctypes.c_ssize_t * len(arguments))(*(argument.stride for argument in arguments))
        read = {id(argument.owner): argument.owner for argument in arguments if argument.reads_halo}
        self._halos = list(read.values()) if comm.size > 1 else []

    def __call__(self) -> None:
        """Bring the halos up to date, and run."""
        for dat in self._halos:
            dat.global_to_local_begin(op2.READ)
        for dat in self._halos:
            dat.global_to_local_end(op2.READ)
        self._function(self._count, self._starts, self._strides)


@contextlib.contextmanager
def accumulating(cofunction: fd.Cofunction) -> Iterator[None]:
    """Start from zero, let loops add, and then send the halo's sums to their owners."""
    dats = cofunction.dat.split
    for dat in dats:
        dat._data.fill(0)
        dat.increment_dat_version()
    yield
    if cofunction.comm.size > 1:
        for dat in dats:
            dat.local_to_global_begin(op2.INC)
        for dat in dats:
            dat.local_to_global_end(op2.INC)
            if isinstance(dat, op2.Global):
                dat._data[...] = dat.comm.allreduce(dat._data)


def kernel_cache() -> Path:
    """Return the folder of the compiled kernels."""
    return Path(op2.configuration["cache_dir"]).absolute()


def compile_library(source: str, comm: Comm) -> ctypes.CDLL:
    """Compile and load C code that may use PETSc, through PyOP2's cache."""
    libraries = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
    run_paths = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    links = (*libraries, *run_paths, "-lpetsc", "-lm")
    return compilation.load(source, "c", cppargs=includes, ldargs=links, comm=comm)
