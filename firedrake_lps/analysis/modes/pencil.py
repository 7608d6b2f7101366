"""A model's linearization about its state, ``M dx/dt + A x = 0``."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.analysis.chain import Chain, Gradient, IndirectChange
from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.assembly.conditions import constrained_rows, set_mask
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute
from firedrake_lps.projection.algebra import action, derivative, replace
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.bordered import Interior
from firedrake_lps.solvers.couplings import Couplings, FieldLayout, Product
from firedrake_lps.solvers.pinning import null_vectors

_NULL = 1e-9  # of the image of a random vector


class Pencil:
    """A and M, or their transposes. Methods take and return owned entries, real or complex.

    Attributes
    ----------
    stiffness, mass
        The sparse parts. They lack what comes through patch fields. Constrained rows have ones in A, and zeros in M.
    nulls
        The vectors that neither matrix sees, such as a constant pressure.
    rate
        The size of A over that of M, which is of the order of the fastest mode's rate.
    """

    def __init__(self, model: Model, *, transposed: bool) -> None:
        if not placeholders(model.residual, Rate):
            raise InputError("the residual has no time derivative, so it has no modes. Write it with lps.Dt(u).")
        state, space = model.state, model.state.function_space()
        self.layout, self.fixed = FieldLayout(space), constrained_rows(space, essential_bcs(model))
        rate = fd.Function(space)
        residual = substitute(substitute(model.residual, Lagged, state), Rate, rate)
        self.stiffness, self.mass = (_sparse(derivative(residual, x), essential_bcs(model)) for x in (state, rate))
        set_mask(free := backend.vector_layout(space), self.fixed)
        self.mass.diagonalScale(free, free)
        self._indirect = _indirect_products(residual, (state, rate), transposed)
        if transposed:
            self.stiffness, self.mass = (matrix.transpose(PETSc.Mat()) for matrix in (self.stiffness, self.mass))
        self._x, self._y = self.stiffness.createVecs()
        sizes = [Couplings.measure(self.layout, product, self.fixed).sizes for product in (self.A, self.M)]
        if not sizes[1].any():
            raise InputError("the conditions fix every unknown that has a time derivative. Use a finer mesh.")
        self._sizes, self.rate = sizes, float(np.min(sizes[0][sizes[1] > 0] / sizes[1][sizes[1] > 0])) or 1.0
        self.nulls = self._null_vectors(model)

    def _null_vectors(self, model: Model) -> list[np.ndarray]:
        if model.nullspace is None:
            return []
        backend.set_nullspace(model.nullspace, model.state.function_space(), self.stiffness)
        vectors, norms = [vector.array_r / vector.norm() for vector in null_vectors(self.stiffness)], self.layout.norms
        self.stiffness.setNullSpace(PETSc.NullSpace())
        return [x for x in vectors if (norms(self.M(x)) <= _NULL * norms(self.M(x * self.layout.noise()))).all()]

    def A(self, x: np.ndarray) -> np.ndarray:
        """Return A x."""
        return self._product(self.stiffness, self._indirect[0], x)

    def M(self, x: np.ndarray) -> np.ndarray:
        """Return M x."""
        return self._product(self.mass, self._indirect[1], x)

    def _product(self, matrix: PETSc.Mat, indirect: Product | None, x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return self._product(matrix, indirect, x.real) + 1j * self._product(matrix, indirect, x.imag)
        with backend.writing(self._x) as values:
            values[:] = x
        matrix.mult(self._x, self._y)
        if indirect is None:
            return self._y.array_r.copy()
        x = x.copy()
        x[self.fixed] = 0
        change = indirect(x)
        change[self.fixed] = 0
        return self._y.array_r + change

    def balance(self, shift: complex) -> list[np.ndarray]:
        """Return factors for the rows and the columns of ``A + shift M`` that make it the same in any units."""
        scales = Couplings(self._sizes[0] + abs(shift) * self._sizes[1], self.layout.counts).balance
        rows, columns = (self.layout.scale(np.ones(self.layout.size), factors) for factors in scales)
        rows[self.fixed] = 1 / columns[self.fixed]
        return [rows, columns]


def _indirect_products(residual: LPSForm, variables: Sequence[fd.Function], transposed: bool) -> list[Product | None]:
    chain, multiplier = Chain(residual), fd.Function(variables[0].function_space())

    def product(variable: fd.Function) -> Product | None:
        if not chain.links_from(variable):
            return None
        if not transposed:
            return IndirectChange(residual, variable, chain)
        gradient = Gradient(action(residual, multiplier), variable, chain)

        def transposed_change(x: np.ndarray) -> np.ndarray:
            write_values(multiplier, x)
            return gradient.indirect()

        return transposed_change

    products = list(map(product, variables))
    chain.refresh()
    return products


def _sparse(form: LPSForm, bcs: Sequence[fd.DirichletBC]) -> PETSc.Mat:
    """Return a bilinear form's matrix, with the dense rows and columns of any unknowns in the Real space."""
    test, trial = form.arguments()
    space = test.function_space()
    if not backend.has_reals(space):
        return MatrixAssembler(form, bcs)().copy()
    interior, whole = Interior(space), backend.vector_layout(space)
    first, inside = whole.getOwnershipRange()[0], interior.is_inside
    reals = space.comm.bcast(np.flatnonzero(~inside))  # the first rank owns them
    block = MatrixAssembler(interior.form(form), interior.bcs(bcs))().copy()
    embedding = _from_rows(whole, block.createVecRight(), inside, np.arange(*block.getOwnershipRange()), 1.0)
    matrix = embedding.matMult(block).matMult(embedding.transpose(PETSc.Mat()))
    for is_row in (False, True):
        operator = MatrixFreeOperator(replace(form, {test: trial, trial: test}) if is_row else form, bcs)
        operator()
        entries = np.zeros((len(reals), len(inside)))
        for real, column in zip(reals, entries, strict=True):
            operator.multiply(np.arange(first, first + len(inside)) == real, column)
        rows = inside | (not is_row)
        border = _from_rows(whole, whole, rows * len(reals), np.tile(reals, rows.sum()), entries.T[rows])
        matrix.axpy(1, border.transpose() if is_row else border, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return matrix


def _from_rows(left: PETSc.Vec, right: PETSc.Vec, lengths: np.ndarray, columns: np.ndarray, values: Any) -> PETSc.Mat:
    starts, entries = np.concatenate([[0], np.cumsum(lengths)]), np.ravel(values) * np.ones(len(columns))
    rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), entries
    return PETSc.Mat().createAIJ((left.getSizes(), right.getSizes()), csr=rows, comm=left.comm)
