"""The multigrid smoother: node-block ILU, assembled and factorized in place in single precision."""

import ctypes
from collections.abc import Sequence
from importlib import resources

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.matrices import MatrixAssembler
from firedrake_lps.assembly.workload import Workload
from firedrake_lps.backend import Parameters
from firedrake_lps.compiler.line_kernel import line_loop
from firedrake_lps.compiler.matrix_kernel import MatrixKernel
from firedrake_lps.meshes.node_blocks import NodeBlocks
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.multigrid.subdomain import Border, Stencil, Subdomain

_OVERLAP = 2  # layers of cells
_TEMPLATES = ("blocks.h", "factors.c", "assembly.c", "factorization.c", "sweep.c")
_COUNTS = ("rows", "groups", "owned_entries", "entries", "may_halve", "is_half")
_POINTERS = ("border", "has_border_row", "units", "group_of", "panels", "columns", "blocks", "work", "row_of")
_POINTERS += ("place", "scales", "scaled", "slots")  # type: ignore[assignment]


class _Factors(ctypes.Structure):
    _fields_ = (*((name, ctypes.c_int) for name in _COUNTS), *((name, ctypes.c_void_p) for name in _POINTERS))


def _width(size: int) -> int:
    """Return the length of the SIMD vector that holds a block's column."""
    return max(4, 1 << (size - 1).bit_length())


def smoother_library(space: backend.Space) -> backend.Library:
    """Begin to compile the smoother for the blocks of a space. Collective."""
    size = sum(field.block_size for field in space)
    parts = [resources.files(__package__).joinpath("templates", name).read_text() for name in _TEMPLATES]
    source = "\n".join([f"#define SIZE {size}", f"#define WIDTH {_width(size)}", *parts])
    return backend.Toolchain.of(space.comm).library(source)


class NodeBlockILU:
    """The context of a PETSc Python preconditioner. Each rank factorizes its own `Subdomain`.

    Parameters
    ----------
    form
        A bilinear form. If it has two-level terms, all fields need one element, and the stencil is that of the patches.
    fill
        Whether to keep the first level of fill-in.
    on_lines
        Whether to factorize the sparse stand-in of `line_loop`, for a form with no LPS terms.
    may_halve
        Whether the finished factors may be rounded to half precision.
    """

    def __init__(
        self,
        form: LPSForm,
        bcs: Sequence[fd.DirichletBC] = (),
        parameters: Parameters = None,
        *,
        fill: bool = False,
        on_lines: bool = False,
        may_halve: bool = True,
    ) -> None:
        space = form.arguments()[0].function_space()
        blocks = NodeBlocks(space)
        self._work = Workload(form, parameters, at_nodes_of=backend.scalar_element(blocks.host) if on_lines else None)
        self._size, self._width = blocks.size, _width(blocks.size)
        self._library = smoother_library(space).symbols

        remainder = self._work.remainder
        self._remainder = None if remainder is None else MatrixAssembler(LPSForm(remainder), parameters=parameters)
        self._border = Border(space, blocks, _stencil(form, blocks, on_lines), self._remainder and self._remainder())
        self._factors = _Factors(owned_entries=(blocks.entries >= 0).sum(), may_halve=may_halve)
        self._factors.border = self._border.petsc.handle
        self._arrays: dict[str, np.ndarray] = {}
        self._share(has_border_row=self._border.has_row, units=np.zeros(self._size))
        sink = ctypes.cast(self._library.add_matrices, ctypes.c_void_p).value or 0, ctypes.addressof(self._factors)
        self._loops = [
            line_loop(kernel, blocks, sink) if on_lines else MatrixKernel(kernel).block_loop(blocks, sink)
            for kernel in self._work.kernels
        ]
        if space.comm.size > 1 or remainder is not None:
            self._assemble()  # of the border alone, to learn its pattern
        else:
            self._border.finish()
        self._factors.border = self._border.petsc.handle
        self._subdomain = Subdomain(space, self._border, constrained_rows(space, bcs))
        self._lay_out(self._subdomain, fill)

    def _lay_out(self, subdomain: Subdomain, fill: bool) -> None:
        pattern, rows = subdomain.pattern(), subdomain.count
        node_of = _elimination_order(pattern, self._border.stencil)
        row_of = np.argsort(node_of).astype(np.int32)
        pattern = pattern[node_of]
        pattern = scipy.sparse.csr_array((pattern.data, row_of[pattern.indices], pattern.indptr), pattern.shape)
        if fill:
            pattern = scipy.sparse.tril(pattern, format="csr") @ scipy.sparse.triu(pattern, format="csr")
        pattern.sort_indices()
        self._factors.rows = rows
        self._factors.entries = entries = self._factors.owned_entries + subdomain.ghost_count
        sparsity = [array.astype(np.int32, copy=False) for array in (pattern.indptr, pattern.indices)]
        self._share(group_of=np.zeros(rows, np.int32))
        indices = self._call("find_groups", *sparsity)
        margin = 16 * self._width  # since the last block is loaded as whole vectors
        self._share(
            panels=np.zeros((2 * self._factors.groups + 1, 4), np.int32),
            columns=np.zeros(indices, np.int32),
            blocks=np.zeros(pattern.nnz * self._size**2 + margin, np.float32),
            work=np.zeros(rows * self._width, np.float32),
            row_of=row_of,
            place=np.where(subdomain.is_free, subdomain.entries, entries)[node_of].astype(np.int32),
            scales=np.zeros(entries + 1),
            scaled=np.zeros(entries + 1, np.float32),
            slots=np.zeros(rows, np.int32),
        )
        self._call("lay_out", *sparsity)

    def _share(self, **arrays: np.ndarray) -> None:
        self._arrays |= arrays
        for name, array in arrays.items():
            setattr(self._factors, name, array.ctypes.data)

    def _call(self, function: str, *arguments: np.ndarray | PETSc.Mat) -> int:
        pointers = (ctypes.c_void_p(x.ctypes.data if isinstance(x, np.ndarray) else x.handle) for x in arguments)
        return getattr(self._library, function)(ctypes.byref(self._factors), *pointers)

    @property
    def nbytes(self) -> int:
        """The memory of the factors on this rank."""
        return sum(array.nbytes for array in self._arrays.values())

    @PETSc.Log.EventDecorator("LPSMatrix")
    def _assemble(self) -> None:
        self._work.refresh()
        for loop in self._loops:
            loop()
        self._border.finish()

    def __call__(self) -> None:
        """Assemble and factorize."""
        self._arrays["blocks"][:] = self._arrays["units"][:] = 0
        self._border.petsc.zeroEntries()
        if self._remainder is not None:
            self._remainder()
        self._assemble()
        with PETSc.Log.Event("LPSFactorize"):
            for nodes, rows in self._subdomain.border_rows():
                if status := self._call("copy_border", nodes, rows):
                    raise PETSc.Error(status)
            self._call("factorize")

    @PETSc.Log.EventDecorator("LPSSmooth")
    def apply(self, pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = (LU)^-1 x."""
        ghost_values = self._subdomain.gather(x)
        with backend.writing(y) as values:
            self._call("sweep", x.array_r, ghost_values, values)


def _elimination_order(pattern: scipy.sparse.csr_array, stencil: Stencil) -> np.ndarray:
    """Return the nodes in an order that keeps the dropped fill small, with those of equal rows side by side."""
    count = pattern.shape[0]
    nodes = reverse_cuthill_mckee(pattern, symmetric_mode=True) if count else np.arange(0)
    fingerprints = pattern @ np.random.default_rng(0).integers(2**32, size=count, dtype=np.uint32)
    _, first_of_kind, kinds = np.unique(fingerprints[nodes], return_index=True, return_inverse=True)
    # The nodes inside a cell or patch come first: eliminating them causes no fill, so that step is exact.
    is_shared = np.diff(pattern.indptr) > stencil.groups.shape[1]
    return nodes[np.lexsort((first_of_kind[kinds], is_shared[nodes]))]


def _stencil(form: LPSForm, blocks: NodeBlocks, on_lines: bool) -> Stencil:
    if on_lines:  # without room for what a pressure's pivot makes of two velocities, the factors break down
        return Stencil(blocks.lines(), _OVERLAP, room=blocks.squares())
    wide = [term.patches for term in form.terms if term.patches.children > 1]
    return Stencil(wide[0].numbering(blocks.host)[0], _OVERLAP // 2) if wide else Stencil(blocks.cell_nodes, _OVERLAP)
