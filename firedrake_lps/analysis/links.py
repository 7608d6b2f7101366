"""The derivative of each kind of patch field by its operand: a weighted sum over points, and a linear map after it."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.integrals import DomainIntegral
from firedrake_lps.assembly.vectors import PointSum, VectorAssembler
from firedrake_lps.backend import Expr, Space
from firedrake_lps.meshes import reference
from firedrake_lps.projection.fields import PatchField, PatchMaximum
from firedrake_lps.solvers.couplings import quotient
from firedrake_lps.stabilization.capturing import NeighbourhoodMean

_TIE = 1e-11  # of a maximum; two kernels round one value differently

Sum = Callable[[], fd.Cofunction]


class Link:
    """The field changes by ``forward(summed(change of the operand * test function of space))``."""

    space: Space

    def __init__(self, field: PatchField) -> None:
        self.field = field

    def refresh(self) -> None:
        """Follow the field, which has been refreshed."""

    def summed(self, expression: Expr) -> Sum:
        """Return what sums an expression with a test function over the operand's points."""
        raise NotImplementedError

    def forward(self, sums: fd.Cofunction, change: fd.Function) -> None:
        """Set the field's change."""
        raise NotImplementedError

    def backward(self, sensitivity: fd.Cofunction, weights: fd.Function) -> None:
        """Apply the transpose of `forward`."""
        raise NotImplementedError


class _MaximumLink(Link):
    """A maximum follows the point that attains it, or the mean of several that do."""

    def __init__(self, field: PatchField) -> None:
        super().__init__(field)
        self.space = field.function_space()
        self._nodes = field.patches.child_nodes(self.space)[:, :, 0]
        self._count = self.summed(fd.TestFunction(self.space))

    def refresh(self) -> None:
        self._ties = self._totals(self._count())

    def summed(self, expression: Expr) -> Sum:
        field = self.field
        attained = ufl.conditional(ufl.ge(field.operand, field - _TIE * abs(field)), 1, 0)
        return PointSum(field.patches, field.options["rule"], attained * expression)

    def forward(self, sums: fd.Cofunction, change: fd.Function) -> None:
        change.dat.data_wo[self._nodes] = quotient(self._totals(sums), self._ties)[:, None]

    backward = forward  # type: ignore[assignment]

    def _totals(self, sums: fd.Cofunction) -> np.ndarray:
        totals = sums.dat.data_ro[self._nodes].sum(axis=1)
        return np.full_like(totals, sums.comm.allreduce(totals.sum())) if self.field.options["anywhere"] else totals


class _MeanLink(Link):
    def __init__(self, field: PatchField) -> None:
        super().__init__(field)
        cells = field.function_space()
        self.space = fd.FunctionSpace(backend.mesh_of(cells), "CG", 1)
        self._by_vertex, self._by_cell = fd.Function(self.space), fd.Function(cells)
        hat, vertices = fd.TestFunction(self.space), reference.lattice(field.patches.cell, 1)
        self._hat_integrals = self.summed(hat)
        self._to_cells, self._to_vertices = (
            PointSum(field.patches, vertices, product / len(vertices.points))
            for product in (self._by_vertex * fd.TestFunction(cells), self._by_cell * hat)
        )

    def refresh(self) -> None:
        self._volumes = self._hat_integrals().dat.data_ro

    def summed(self, expression: Expr) -> Sum:
        assembler = VectorAssembler(expression * ufl.dx(degree=self.field.options["degree"]))
        return lambda: assembler(refresh=False)

    def forward(self, sums: fd.Cofunction, change: fd.Function) -> None:
        self._by_vertex.dat.data_wo[:] = sums.dat.data_ro / self._volumes
        change.dat.data_wo[:] = self._to_cells().dat.data_ro

    def backward(self, sensitivity: fd.Cofunction, weights: fd.Function) -> None:
        self._by_cell.dat.data_wo[:] = sensitivity.dat.data_ro
        weights.dat.data_wo[:] = self._to_vertices().dat.data_ro / self._volumes


class _IntegralLink(Link):
    def __init__(self, field: PatchField) -> None:
        super().__init__(field)
        self.space = field.function_space()

    def summed(self, expression: Expr) -> Sum:
        assembler = VectorAssembler(expression * self.field.options["measure"])
        return lambda: assembler(refresh=False)

    def forward(self, sums: fd.Cofunction, change: fd.Function) -> None:
        change.dat.data_wo[:] = sums.comm.allreduce(sums.dat.data_ro.sum())

    backward = forward  # type: ignore[assignment]


_LINKS = {PatchMaximum: _MaximumLink, NeighbourhoodMean: _MeanLink, DomainIntegral: _IntegralLink}


def link_of(field: PatchField) -> Link:
    """Return the link for a field's kind."""
    return next(link(field) for kind, link in _LINKS.items() if isinstance(field, kind))
