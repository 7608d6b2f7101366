"""Node-block ILU(0) in single precision."""

import ctypes

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from firedrake_lps import backend
from firedrake_lps.solvers.multigrid.library import smoother_library
from firedrake_lps.solvers.multigrid.patch_ilu.node_blocks import NodeBlockAssembler
from firedrake_lps.solvers.multigrid.patch_ilu.subdomain import Subdomain

_ARRAYS = ("lower_start", "upper_start", "nodes", "blocks", "work", "source", "row_of", "place", "scales")


class _Factors(ctypes.Structure):
    _fields_ = (("rows", ctypes.c_int), ("owned", ctypes.c_int), *((name, ctypes.c_void_p) for name in _ARRAYS))


class PatchILU:
    """The context of a PETSc Python preconditioner. Each rank factorizes its own `Subdomain`."""

    def __init__(self, assembler: NodeBlockAssembler) -> None:
        self._assembler, self._subdomain, size = assembler, Subdomain(assembler), assembler.block_size
        width = max(4, 1 << (size - 1).bit_length())
        comm = assembler.petsc.comm.tompi4py()
        self._library = smoother_library("patch_ilu/block_ilu.c", comm, size=size, width=width)

        pattern, rows = self._subdomain.pattern(), self._subdomain.count
        node_of = reverse_cuthill_mckee(pattern, symmetric_mode=True) if rows else np.arange(0)
        row_of = np.argsort(node_of).astype(np.int32)
        pattern = pattern[node_of]
        pattern = scipy.sparse.csr_array((pattern.data, row_of[pattern.indices], pattern.indptr), pattern.shape)
        pattern.sort_indices()
        places = np.concatenate([assembler.order, np.arange(len(assembler.order), rows * size)])
        self._arrays = {
            "lower_start": np.zeros(rows + 1, np.int32),
            "upper_start": np.zeros(rows + 1, np.int32),
            "nodes": np.zeros(pattern.nnz, np.int32),
            "blocks": np.zeros(pattern.nnz * size**2 + width, np.float32),  # the last column is loaded whole too
            "work": np.zeros(rows * width, np.float32),
            "source": self._subdomain.sources()[node_of].astype(np.int32),
            "row_of": row_of,
            "place": places.reshape(rows, size)[node_of].astype(np.int32),
            "scales": np.zeros(rows * size),
        }
        self._factors = _Factors(rows, self._subdomain.owned, *(self._arrays[name].ctypes.data for name in _ARRAYS))
        self._call("lay_out", *(array.astype(np.int32, copy=False) for array in (pattern.indptr, pattern.indices)))

    def _call(self, function: str, *arguments: np.ndarray | PETSc.Mat) -> int:
        pointers = (ctypes.c_void_p(x.ctypes.data if isinstance(x, np.ndarray) else x.handle) for x in arguments)
        return getattr(self._library, function)(ctypes.byref(self._factors), *pointers)

    @property
    def nbytes(self) -> int:
        """The memory of the factors on this rank."""
        return sum(array.nbytes for array in self._arrays.values())

    def __call__(self) -> None:
        """Assemble and factorize."""
        self._assembler()
        with PETSc.Log.Event("LPSFactorize"):
            status = self._call("factorize", *self._subdomain.matrices())
        if status:
            raise PETSc.Error(status)

    @PETSc.Log.EventDecorator("LPSSmooth")
    def apply(self, pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = (LU)^-1 x."""
        self._subdomain.gather(x)
        with backend.writing(y) as values:
            self._call("sweep", x.array_r, self._subdomain.ghost_values.array_r, values)
