"""The preconditioner for a system with a few unknowns in the Real space, whose rows and columns are dense."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.backend import Space
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.couplings import FieldLayout, Product
from firedrake_lps.solvers.jacobian import Updatable

_NULL = 1e-9  # a constant whose image is this much smaller than a random vector's is a null vector


def without_reals(space: Space) -> Space:
    """Return the space of the other fields."""
    if not backend.has_reals(space):
        return space
    fields = [fd.FunctionSpace(f.mesh(), f.ufl_element()) for f in space if not backend.is_real(f)]
    return fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)


class Interior:
    """Restricts forms, conditions and vectors to the fields that are not in the Real space."""

    def __init__(self, space: Space) -> None:
        self._whole, self.space = space, without_reals(space)
        self._fields = [index for index, field in enumerate(space) if not backend.is_real(field)]
        sizes = [len(part) for part in backend.owned_values(fd.Function(space))]
        self.is_inside = np.repeat([not backend.is_real(field) for field in space], sizes)

    def form(self, form: LPSForm) -> LPSForm:
        """Return the block of a bilinear form. Its mixed Functions become their parts, which multigrid can coarsen."""
        mapping = {}
        for argument in form.arguments():
            own = iter(_entries(fd.Argument(self.space, argument.number())))
            entries = [0 if backend.is_real(f) else next(own) for f in self._whole for _ in range(f.value_size)]
            mapping[argument] = ufl.as_vector(entries)
        for function in all_coefficients(form.expressions()):
            if len(space := function.function_space()) > 1 and backend.has_reals(space):
                views = [
                    fd.Function(fd.FunctionSpace(f.mesh(), f.ufl_element()), val=dat)
                    for f, dat in zip(space, function.dat, strict=True)
                ]
                mapping[function] = ufl.as_vector([entry for view in views for entry in _entries(view)])
        return replace(form, mapping)

    def bcs(self, bcs: Sequence[fd.DirichletBC]) -> list[fd.DirichletBC]:
        """Return homogeneous conditions on the same nodes."""
        moved = []
        for bc in bcs:
            field, *components = backend.boundary_indices(bc)
            indices = [self._fields.index(field)] * (len(self._fields) > 1) + components
            moved.append(bc.reconstruct(V=self.space, g=0, indices=tuple(indices)))
        return moved

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """Return the part of a whole vector's owned entries."""
        with backend.writing(vector := backend.vector_layout(self.space)) as own:
            own[:] = values[self.is_inside]
        return vector

    def null_vectors(self, product: Product, bcs: Sequence[fd.DirichletBC]) -> list[np.ndarray]:
        """Return the constants that the block does not see, as when an unknown in the Real space fixes a mean."""
        layout, rows, found = FieldLayout(self._whole), constrained_rows(self._whole, bcs), []
        for field in range(len(layout)):
            ones, noise = (layout.only(field, self.is_inside * values) for values in (1.0, layout.noise()))
            ones[rows] = noise[rows] = 0
            image, typical = (layout.norms(self.is_inside * product(values)) for values in (ones, noise))
            if typical.any() and (image <= _NULL * typical).all():
                found.append(ones / layout.norms(ones)[field])
        return found


def _entries(function: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    return [function[index] if index else function for index in np.ndindex(function.ufl_shape)]


class BorderedPreconditioner:
    """Applies a preconditioner to the `Interior`, and eliminates the other unknowns by their Schur complement.

    The interior's null vectors join those unknowns, so its matrix may be singular.
    """

    def __init__(
        self,
        interior: Interior,
        inner: PETSc.PC,
        update: Updatable,
        operator: PETSc.Mat,
        product: Product,
        nulls: list[np.ndarray],
    ) -> None:
        self._interior, self._inner, self._update, self.petsc, self._product = (
            interior,
            inner,
            update,
            operator,
            product,
        )
        self.factorized = update.petsc
        self._comm, is_real = interior.space.comm, ~interior.is_inside
        units = np.zeros((self._comm.bcast(int(is_real.sum())), len(is_real)))
        units[np.arange(is_real.sum()), is_real] = 1
        # One that the Real rows do not see either is a null vector of the whole system, and stays free.
        seen = [null for null in nulls if self._is_seen(null)]
        self._tests, self._units = np.vstack([units, *seen]), len(units)

    def _is_seen(self, null: np.ndarray) -> bool:
        is_real, noise = ~self._interior.is_inside, np.random.default_rng(self._comm.rank).standard_normal(len(null))
        image, typical = (np.abs(self._product(values)[is_real]) for values in (null, null * noise))
        return on_any_rank(self._comm, (image > _NULL * typical).any())

    def __call__(self) -> None:
        """Set up the interior's preconditioner, and then the small dense system."""
        self._inner.setOperators(self._update.petsc)
        self._update()
        self._directions = self._tests.copy()
        for direction in self._directions[: self._units]:
            direction -= self._solve_inside(self._product(direction))
        small = self._comm.allreduce(self._tests @ np.array([*map(self._product, self._directions)]).T)
        rows = np.abs(small).max(axis=1, keepdims=True, initial=1e-300)
        columns = np.abs(small / rows).max(axis=0, keepdims=True, initial=1e-300)
        self._inverse = np.linalg.pinv(np.nan_to_num(small / rows / columns), rcond=1e-10) / columns.T / rows.T

    def _solve_inside(self, values: np.ndarray) -> np.ndarray:
        right, result = self._interior.vector(values), np.zeros_like(values)
        self._inner.apply(right, left := right.duplicate())
        result[self._interior.is_inside] = left.array_r
        return result

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the approximate solution for the right-hand side x."""
        first = self._solve_inside(x.array_r)
        weights = self._inverse @ self._comm.allreduce(self._tests @ (x.array_r - self._product(first)))
        with backend.writing(y) as values:
            values[:] = first + weights @ self._directions

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the interior's preconditioner."""
        self._inner.view(viewer)
