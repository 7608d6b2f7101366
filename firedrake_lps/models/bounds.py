"""The range that a scalar has to keep."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import impose
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.models.conditions import conditions_on
from firedrake_lps.models.fields import Field

BoundsLike: TypeAlias = Sequence[float | None] | None

_SLACK = 1e-6  # of the range, for data that are interpolated


@dataclass(frozen=True)
class Bounds:
    """The range of a scalar. One end may be infinite."""

    lowest: float
    highest: float

    @classmethod
    def of(cls, name: str, given: BoundsLike) -> "Bounds | None":
        """Return a user's pair, if there is one."""
        if given is None:
            return None
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        if is_pair and all(isinstance(end, numbers.Real | None) for end in given):
            lowest = -math.inf if given[0] is None else float(given[0])
            highest = math.inf if given[1] is None else float(given[1])
            if lowest < highest and (math.isfinite(lowest) or math.isfinite(highest)):
                return cls(lowest, highest)
        raise InputError(f"the bounds of {name} must be two rising numbers such as (0, 1) or (0, None), not {given!r}")

    def settings(self) -> list[float | None]:
        """Return them as plain values."""
        return [end if math.isfinite(end) else None for end in (self.lowest, self.highest)]

    def require_within(self, field: Field, bcs: Sequence[fd.DirichletBC]) -> None:
        """Refuse Dirichlet data that lie outside, and a space that has no values at nodes. Collective."""
        if reference.node_points(backend.scalar_element(field.space)) is None:
            raise InputError(f"the bounds of {field.name} need Lagrange elements. With these, pass capturing=True.")
        finite = [end for end in self.settings() if end is not None]
        data = fd.Function(field.state.function_space())
        data.subfunctions[field.index].dat.data_wo[:] = finite[0]
        for bc in conditions_on(field.index, bcs):
            impose(bc, data)
        values = data.subfunctions[field.index].dat.data_ro
        excess = data.comm.allreduce(np.abs(values - values.clip(self.lowest, self.highest)).max(initial=0), MPI.MAX)
        if excess > _SLACK * (np.ptp(finite) or data.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)):
            raise InputError(f"a Dirichlet value of {field.name} lies {excess:.3g} outside its bounds. Widen them.")

    def room(self, values: np.ndarray) -> np.ndarray:
        """Return how far each value can move either way and stay within. It is zero at a bound."""
        return np.minimum(values - self.lowest, self.highest - values)

    def span(self, largest_room: float) -> float:
        """Return the distance between the bounds, or a scalar's largest from its only one."""
        return self.highest - self.lowest if math.isfinite(self.highest - self.lowest) else largest_room
