"""A model's data across a change of mesh: `build` makes them anew, unless a callback has changed them."""

from typing import TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.adaptivity.carrying import NodalTransfer, carry
from firedrake_lps.adaptivity.following import constants_of
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model

T = TypeVar("T")
_ROUNDING = 1e-10  # by which the data that a checkpoint gives back may differ from those that other ranks compute


class DataAsBuilt:
    """The values that `build` has given a model's Constants, Functions and conditions."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.constants = [(constant, constant.values().copy()) for constant in constants_of(model)]
        self.functions = [(function, values_of(function)) for function in model.coefficients()]
        self._conditions = [boundary_expression(bc) for bc in model.bcs]
        self._coordinates = backend.coordinates_version(model.mesh)

    def require_portable(self) -> None:
        """Refuse changes that no other mesh could take over. Collective."""
        if backend.coordinates_version(self._model.mesh) != self._coordinates:
            raise InputError("a mesh that adapts cannot move too. Use a TimeStepper, or leave the coordinates alone.")
        for place, (bc, value) in enumerate(zip(self._model.bcs, self._conditions, strict=False)):
            if not boundary_expression(bc) == value:
                raise InputError(
                    f"bcs[{place}] was given another value, which the next mesh would lose. In build, write its value "
                    "with a Constant, and assign to that."
                )

    def pass_on(self, successor: "DataAsBuilt", interpolation: NodalTransfer) -> None:
        """Give another model the values of all that has changed in this one. Collective."""
        for (constant, first), (other, _) in _pairs(self.constants, successor.constants, "Constants"):
            if not np.array_equal(constant.values(), first):
                other.dat.data.flat[:] = constant.values()
        for (function, first), (other, _) in _pairs(self.functions, successor.functions, "Functions"):
            if function is not other and _differs(function, first):
                if isinstance(function, fd.Cofunction):
                    raise InputError("a Cofunction that a callback changes cannot follow the mesh. Use a Function.")
                carry(function, other, interpolation)


def _pairs(own: list[T], others: list[T], kind: str) -> list[tuple[T, T]]:
    if len(own) != len(others):
        raise InputError(
            f"build must give the same equations on every mesh, but they had {len(own)} {kind} and now have "
            f"{len(others)}"
        )
    return list(zip(own, others, strict=True))


def _differs(function: fd.Function, first: np.ndarray) -> bool:
    largest = np.array([np.abs(values_of(function) - first).max(initial=0), np.abs(first).max(initial=0)])
    function.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return bool(largest[0] > _ROUNDING * largest[1])
