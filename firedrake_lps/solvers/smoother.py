"""The multigrid smoother: node-block ILU(0) in single precision."""

import ctypes
import string

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.projection import backend
from firedrake_lps.projection.matrices import NodeBlockAssembler
from firedrake_lps.projection.writer import kernel_text


class _Factors(ctypes.Structure):
    _fields_ = (
        ("rows", ctypes.c_int),
        *((name, ctypes.c_void_p) for name in ("lower_start", "upper_start", "nodes", "blocks", "work")),
    )


class NodeBlockILU:
    """The context of a PETSc Python preconditioner. Each rank factorizes its own rows and columns."""

    def __init__(self, assembler: NodeBlockAssembler) -> None:
        self._assembler, size = assembler, assembler.block_size
        width = max(4, 1 << (size - 1).bit_length())
        source = string.Template(kernel_text("block_ilu.c")).substitute(size=size, width=width)
        self._library = backend.compile_library(source, assembler.petsc.comm.tompi4py())
        self._order = assembler.order.astype(np.int32)
        rows = len(self._order) // size
        count = int(assembler.petsc.getDiagonalBlock().getInfo()["nz_used"]) // size**2
        indices = [np.zeros(length, np.int32) for length in (rows + 1, rows + 1, count)]
        # The last block's columns are loaded as whole vectors too, hence the padding.
        self._arrays = [*indices, np.zeros(count * size**2 + width, np.float32), np.zeros(rows * width, np.float32)]
        self._factors = _Factors(rows, *(array.ctypes.data for array in self._arrays))

    @property
    def nbytes(self) -> int:
        """The memory of the factors on this rank."""
        return sum(array.nbytes for array in self._arrays)

    def __call__(self) -> None:
        """Assemble and factorize."""
        local = self._assembler().getDiagonalBlock()
        with PETSc.Log.Event("LPSFactorize"):
            status = self._library.factorize(ctypes.byref(self._factors), ctypes.c_void_p(local.handle))
        if status:
            raise PETSc.Error(status)

    @PETSc.Log.EventDecorator("LPSSmooth")
    def apply(self, pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = (LU)^-1 x."""
        arrays = (self._order, x.array_r, y.array_w)
        self._library.sweep(ctypes.byref(self._factors), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
