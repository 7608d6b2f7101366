"""Takes Functions of any element from one mesh to another, and keeps the scalars' totals."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly import samples
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.models.fields import Field, Role
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.models.time_levels import evolving_components
from firedrake_lps.projection.algebra import action, derivative

NodalTransfer = Callable[[fd.Function, fd.Function], None]  # sets the second, on a plain space, from the first


def carry(given: fd.Function, result: fd.Function, nodal: NodalTransfer) -> None:
    """Set a Function from one with the same elements on another mesh. Collective."""
    if given.ufl_element() != result.ufl_element():
        raise InputError("build must choose the same elements on every mesh")
    for source, target in zip(given.subfunctions, result.subfunctions, strict=True):
        space = target.function_space()
        if backend.is_real(space):
            write_values(target, values_of(source))
        elif samples.is_nodal(space):
            nodal(source, target)
        else:
            values = fd.Function(samples.sample_space(space))
            nodal(samples.as_nodal(source), values)
            samples.fit(target, values)


class Totals:
    """How much of each scalar a state holds: the integral that its equation's time derivative changes."""

    def __init__(self, model: Model) -> None:
        self._model = model
        evolving = evolving_components(model.residual)
        self._fields = [f for f in model.formulation.fields if _is_scalar(f) and evolving.issuperset(f.components)]
        self._weights = self._capacities() if self._fields else np.zeros(0)

    def _capacities(self) -> np.ndarray:
        space = self._model.state.function_space()
        rate, ones = fd.Function(space), fd.Function(space)
        for field in self._fields:
            ones.subfunctions[field.index].dat.data_wo[:] = 1
        summed = action(substitute(self._model.residual, Rate, rate), ones)
        return values_of(VectorAssembler(derivative(summed, rate))())

    def __call__(self, state: np.ndarray) -> list[float]:
        """Return the totals. Collective."""
        return [self._total(field, state[field.rows]) for field in self._fields]

    def _total(self, field: Field, values: np.ndarray) -> float:
        return self._model.mesh.comm.allreduce(self._weights[field.rows] @ values)

    def restored(self, state: np.ndarray, totals: list[float]) -> np.ndarray:
        """Return a state with these totals, and within any bounds. Collective.

        A value changes the less, the nearer it is to the field's lowest or highest. So a front moves a little, the
        plateaus on either side stay flat, and there is no new extremum.
        """
        state, comm = state.copy(), self._model.mesh.comm
        is_free = np.ones(len(state), bool)
        is_free[constrained_rows(self._model.state.function_space(), essential_bcs(self._model))] = False
        for field, total in zip(self._fields, totals, strict=True):
            values = state[field.rows]
            if (bounds := self._model.formulation.bounds.get(field)) is not None:
                np.clip(values, bounds.lowest, bounds.highest, out=values)
            lowest = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
            highest = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
            room = (values - lowest) * (highest - values) * is_free[field.rows]
            missing, capacity = total - self._total(field, values), self._total(field, room)
            if abs(missing) * (highest - lowest) < abs(capacity):  # else it is constant but for rounding
                values += missing / capacity * room
        return state


def _is_scalar(field: Field) -> bool:
    return field.role in (Role.SCALAR, Role.OTHER) and not field.space.value_shape and samples.is_nodal(field.space)
