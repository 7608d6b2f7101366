"""A nonlinear system's residual and boundary values, as arrays."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import read_values, values_of, write_values
from firedrake_lps.assembly.conditions import boundary_inputs, constrained_rows, impose
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Parameters
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.algebra import partition
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.couplings import FieldLayout


class BoundaryValues:
    """What Dirichlet conditions give some owned entries. They are interpolated only when their data have changed."""

    def __init__(self, space: backend.Space, bcs: Sequence[fd.DirichletBC], rows: np.ndarray) -> None:
        self._space = space
        self._mesh = backend.mesh_of(space)
        self._bcs = bcs
        self._rows = rows
        self._inputs: list[Any] | None = None
        self._values = np.zeros(0)

    @cached_property
    def _holder(self) -> fd.Function:
        return fd.Function(self._space)

    def __call__(self) -> np.ndarray:
        """Return the present ones. Collective."""
        inputs = boundary_inputs(self._mesh, self._bcs)
        if inputs is None or inputs != self._inputs:
            for bc in self._bcs:
                impose(bc, self._holder)
            self._values = values_of(self._holder)[self._rows]
            self._inputs = inputs
        return self._values


class Residual:
    """F(u), zero in the constrained `rows`. What does not depend on u is assembled once a solve.

    Attributes
    ----------
    data_norms
        The size of that constant part in each equation.
    range
        The complement of the Jacobian's range, to be removed.
    boundary
        Returns the present values of the constrained rows.
    load
        Returns owned entries to add, which may depend on u.
    """

    def __init__(self, form: LPSForm, u: fd.Function, bcs: Sequence[fd.DirichletBC], parameters: Parameters) -> None:
        varying, fixed = partition(form, lambda functions: any(backend.share_data(f, u) for f in functions))
        self._u = u
        self.layout = FieldLayout(u.function_space())
        self._varying = VectorAssembler(varying, parameters)
        self._fixed = None if fixed.is_zero() else VectorAssembler(fixed, parameters)
        self._offset, self.data_norms = np.zeros(self.layout.size), np.zeros(len(self.layout))
        self.rows = constrained_rows(u.function_space(), bcs)
        self.boundary: Callable[[], np.ndarray] = BoundaryValues(u.function_space(), bcs, self.rows)
        self._boundary_values = np.zeros(0)
        self._value = backend.vector_layout(u.function_space())
        self._remembered: np.ndarray | None = None
        self.range: PETSc.NullSpace | None = None
        self.load: Callable[[], np.ndarray] | None = None

    @PETSc.Log.EventDecorator("LPSResidual")
    def prepare(self) -> None:
        """Read the data of the next solve."""
        self._remembered = None
        if self._fixed is not None:
            read_values(self._fixed(), self._offset)[self.rows] = 0
            self.data_norms = self.layout.norms(self._offset)
        self._boundary_values = self.boundary()

    def outside_range(self, values: np.ndarray) -> np.ndarray:
        """Return what is removed from a residual with these owned entries."""
        with backend.writing(vector := self._value.duplicate()) as own:
            own[:] = values
        if self.range is not None:
            self.range.remove(vector)
        return values - vector.array_r

    def constrained(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of a state with the boundary values."""
        values = values.copy()
        values[self.rows] = self._boundary_values
        return values

    def norms(self, x: PETSc.Vec) -> np.ndarray:
        """Return the norm of each equation of F(x). The next call reuses F(x) if it is for the same x."""
        self._remembered = None
        self(x, self._value)
        self._remembered = x.array_r.copy()
        return self.layout.norms(self._value.array_r)

    @PETSc.Log.EventDecorator("LPSResidual")
    def __call__(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set u to `x`, and `result` to F(u)."""
        write_values(self._u, x.array_r)
        remembered, self._remembered = self._remembered, None
        if remembered is not None and not on_any_rank(self._u.comm, not np.array_equal(remembered, x.array_r)):
            self._value.copy(result)
            return
        assembled = self._varying()
        offset = self._offset if self.load is None else self._offset + self.load()
        with backend.writing(result) as values:
            read_values(assembled, values)
            values += offset
            values[self.rows] = 0
        if self.range is not None:
            self.range.remove(result)
