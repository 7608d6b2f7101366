"""Compiled loops over PyOP2's data, with its halo exchanges.

A ``ParLoop`` would copy each item's values once more, generate code at every start, and spend longer in Python than
a kernel on a small mesh takes.
"""

import contextlib
import ctypes
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from firedrake_lps.backend.compilation import Library, Toolchain
from firedrake_lps.parallel import Comm

_DRIVER = """
const long work_size = sizeof(struct work);

void loop(struct work *work, int count, char *const *start, const long *stride)
{{
    for (long n = 0; n < count; n++) {name}(work, {arguments});
}}
"""
# The kernels are vectorized by hand, and their inner loops are in libraries. This forms fused multiply-adds, and
# compiles in half the time of -O2.
_LIGHT_OPTIMIZATION = ("-O1", "-fexpensive-optimizations")
_CACHE_LINE = 64


@dataclass(frozen=True)
class LoopArgument:
    """A pointer that moves on by `stride` bytes from item to item, and the object that owns its memory."""

    address: int
    stride: int
    owner: Any
    reads_halo: bool = False


def aligned_zeros(shape: Sequence[int], dtype: Any = float) -> np.ndarray:
    """Return an array that a kernel may read as SIMD vectors. Its pages take no memory until they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def per_item(values: np.ndarray) -> LoopArgument:
    """Pass each item its own row of a contiguous array, without a copy."""
    return LoopArgument(_address(values), values.itemsize * math.prod(values.shape[1:]), values)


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


def entry_of(holder: Any, index: int) -> float:
    """Return one number of a Constant, or of a Function on the Real space, without the cost of PyOP2's accessors."""
    return holder.dat._data.flat[index]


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


class _Workspace:
    """The scratch memory of all kernels. Being one, it stays in the processor's cache from kernel to kernel."""

    def __init__(self) -> None:
        self._memory = aligned_zeros([0], np.uint8)
        self.address = ctypes.c_void_p()

    def reserve(self, size: int) -> None:
        if size > len(self._memory):
            self._memory = aligned_zeros([size], np.uint8)
            self.address = ctypes.c_void_p(self._memory.ctypes.data)


_workspace = _Workspace()


class Loop:
    """Calls the C function `name` for each of a rank's `count` items. Collective.

    Parameters
    ----------
    source
        It defines ``struct work``, the function's scratch memory, to which its first argument points.
    imports
        The library that has each function to which the source has a global pointer of the same name.
    """

    def __init__(
        self,
        source: str,
        name: str,
        count: int,
        arguments: Sequence[LoopArgument],
        comm: Comm,
        imports: Mapping[str, Library] | None = None,
    ) -> None:
        pointers = ", ".join(f"(void *)(start[{i}] + n * stride[{i}])" for i in range(len(arguments)))
        source += _DRIVER.format(name=name, arguments=pointers)
        self.library, self.imports = Toolchain.of(comm).library(source, _LIGHT_OPTIMIZATION), imports or {}
        self._count, self._arguments = count, arguments
        self._starts = (ctypes.c_void_p * len(arguments))(*(argument.address for argument in arguments))
        self._strides = (ctypes.c_long * len(arguments))(*(argument.stride for argument in arguments))
        read = {id(argument.owner): argument.owner for argument in arguments if argument.reads_halo}
        self._halos = list(read.values()) if comm.size > 1 else []

    @cached_property
    def _function(self) -> Any:
        symbols = self.library.symbols
        for name, library in self.imports.items():
            address = ctypes.cast(library.symbols[name], ctypes.c_void_p)
            ctypes.c_void_p.in_dll(symbols, name).value = address.value
        _workspace.reserve(ctypes.c_long.in_dll(symbols, "work_size").value)
        return symbols.loop

    def __call__(self, prepare: Callable[[], None] = lambda: None) -> None:
        """Bring the halos up to date, call `prepare`, and run."""
        function = self._function
        for dat in self._halos:
            dat.global_to_local_begin(op2.READ)
        for dat in self._halos:
            dat.global_to_local_end(op2.READ)
        prepare()
        function(_workspace.address, self._count, self._starts, self._strides)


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
