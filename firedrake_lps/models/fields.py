"""The fields of a model: the parts of its state, each with a name and a role."""

import enum
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Space
from firedrake_lps.errors import InputError, choose
from firedrake_lps.projection.rows import Component


class Role(enum.Enum):
    """What a field is to the solvers and the diagnostics."""

    VELOCITY = "velocity"
    PRESSURE = "pressure"
    SCALAR = "scalar"
    GLOBAL = "global"  # an unknown in the Real space
    OTHER = "other"


@dataclass(frozen=True, eq=False)
class Field:
    """Part number `index` of a state."""

    name: str
    role: Role
    state: fd.Function
    index: int

    @property
    def space(self) -> Space:
        """Its space."""
        return self.state.function_space()[self.index]

    @property
    def function(self) -> fd.Function:
        """Its values."""
        return self.state.subfunctions[self.index]

    @property
    def unknown(self) -> Expr:
        """It as it stands in a form."""
        return ufl.split(self.state)[self.index] if self._is_part else self.state

    @property
    def test(self) -> Expr:
        """Its test function."""
        return self.part_of(fd.TestFunction(self.state.function_space()))

    @property
    def trial(self) -> Expr:
        """Its trial function."""
        return self.part_of(fd.TrialFunction(self.state.function_space()))

    def part_of(self, function: Expr) -> Expr:
        """Return its part of another function in the state's space."""
        return ufl.split(function)[self.index] if self._is_part else function

    @property
    def components(self) -> list[Component]:
        """Its places in the state, as a form indexes them."""
        if not self._is_part:
            return list(np.ndindex(self.state.ufl_shape))
        first = sum(space.value_size for space in list(self.state.function_space())[: self.index])
        return [(place,) for place in range(first, first + self.space.value_size)]

    @property
    def rows(self) -> slice:
        """Its places among the owned entries of the state's vector."""
        sizes = [len(part) for part in backend.owned_values(self.state)]
        return slice(sum(sizes[: self.index]), sum(sizes[: self.index + 1]))

    def extremes(self) -> tuple[float, float]:
        """Return the lowest and the highest of its values at the nodes. Collective."""
        values, comm = self.function.dat.data_ro, self.state.comm
        return comm.allreduce(values.min(initial=np.inf), MPI.MIN), comm.allreduce(values.max(initial=-np.inf), MPI.MAX)

    def span(self) -> float:
        """Return their difference. Collective."""
        return float(np.ptp(self.extremes()))

    @property
    def _is_part(self) -> bool:
        return len(self.state.function_space()) > 1


class Fields(tuple[Field, ...]):
    """All fields of a state, in its order."""

    @classmethod
    def of(cls, state: fd.Function, leading: Mapping[str, Role] | None = None) -> "Fields":
        """Return them with the names and roles of the first ones. The others have their spaces' names."""
        named = list((leading or {}).items())
        for index, space in list(enumerate(state.function_space()))[len(named) :]:
            role = Role.GLOBAL if backend.is_real(space) else Role.OTHER
            named.append((space.name or f"field{index}", role))
        names = distinct_names([name for name, _ in named])
        return cls(Field(names[index], role, state, index) for index, (_, role) in enumerate(named))

    @classmethod
    def declared(cls, state: fd.Function, roles: Mapping[str, str]) -> "Fields":
        """Return them as a user has named them, if each role suits its space."""
        count = len(state.function_space())
        if not isinstance(roles, Mapping) or len(roles) != count:
            raise InputError(
                f"fields must be a dictionary from a name to a role for each of the state's {count} parts, in their "
                'order, such as {"u": "velocity", "p": "pressure"}'
            )
        known = {role.value: role for role in Role}
        fields = cls.of(state, {name: choose(f"the role of {name}", role, known) for name, role in roles.items()})
        for field in fields:
            _require_suitable_space(field)
        counts = [len(fields.with_role(role)) for role in (Role.VELOCITY, Role.PRESSURE)]
        if counts not in ([0, 0], [1, 0], [1, 1]):
            raise InputError('a model has at most one velocity, and one pressure with it. Call the others "other".')
        return fields

    def with_role(self, role: Role) -> list[Field]:
        """Return those that have a role."""
        return [field for field in self if field.role is role]

    @property
    def velocity(self) -> Field | None:
        """The velocity, if there is one."""
        return next(iter(self.with_role(Role.VELOCITY)), None)

    @property
    def pressure(self) -> Field | None:
        """The pressure, if there is one."""
        return next(iter(self.with_role(Role.PRESSURE)), None)


def components_of(fields: Iterable[Field]) -> set[Component]:
    """Return the places of several fields in the state."""
    return {component for field in fields for component in field.components}


def _require_suitable_space(field: Field) -> None:
    space = field.space
    dimension = backend.mesh_of(space).geometric_dimension
    shape = {Role.VELOCITY: (dimension,), Role.PRESSURE: (), Role.SCALAR: ()}.get(field.role)
    is_global = field.role is Role.GLOBAL
    if field.role is not Role.OTHER and backend.is_real(space) != is_global:
        raise InputError(f'{field.name} cannot be a {field.role.value} field: "global" is for the Real space alone')
    if shape not in (None, space.value_shape):
        raise InputError(
            f"{field.name} cannot be a {field.role.value}: it has the shape {space.value_shape}, not {shape}. "
            "List the fields in the order of the state's parts."
        )


def distinct_names(names: Sequence[str]) -> list[str]:
    """Return names in which those that occur twice have their places added."""
    counts = Counter(names)
    result: list[str] = []
    for place, name in enumerate(names):
        distinct = name
        while counts[name] > 1 and (distinct in counts or distinct in result):
            distinct += f"_{place}"
        result.append(distinct)
    return result
