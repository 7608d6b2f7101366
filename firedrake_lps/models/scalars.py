"""A scalar that a flow carries, as a user describes it, and the equation that follows from that."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.models.boundaries import Boundaries
from firedrake_lps.models.bounds import Bounds, BoundsLike
from firedrake_lps.models.buoyancy import Buoyancy
from firedrake_lps.models.data import (
    BoundaryData,
    Data,
    MatrixData,
    VectorData,
    as_data,
    as_neumann,
    as_number_or_matrix,
    is_zero,
    require_not_negative,
)
from firedrake_lps.models.fields import Field
from firedrake_lps.models.placeholders import Dt
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.equation import Equation

RobinData: TypeAlias = Mapping[Any, tuple[Data, Data]] | None


@dataclass(frozen=True, eq=False)
class Scalar:
    """A temperature, a concentration or a tracer c, for the `scalars` of a flow with the velocity u.

    ``capacity (dc/dt + u . grad c) - div(diffusivity grad c) + reaction c = source``

    Each coefficient is a number, a Constant, a Function such as `by_region` returns, or a UFL expression, which may
    read ``split(z)``. Dirichlet conditions go into the flow's `bcs`. Any other boundary has no diffusive flux.

    Parameters
    ----------
    name
        Its key in the flow's `fields`, and its name in the output.
    diffusivity
        A number or a matrix. With a `capacity`, it is the conductivity.
    capacity
        For heat, the density times the specific heat.
    buoyancy, reference
        The force ``buoyancy (c - reference)`` per unit mass: Boussinesq's approximation. For a temperature `buoyancy`
        is the expansion coefficient times gravity, and points up.
    neumann
        ``{tag: flux}``: the diffusive flux into the domain.
    robin
        ``{tag: (h, ambient)}``: the flux ``h (ambient - c)`` into it.
    bounds
        ``(lowest, highest)``, of which one may be None: the range that the exact solution stays in. The computed one
        then has no overshoots at sharp fronts.
    stabilization
        By default LPS, scaled by this scalar's own Péclet number, or `SUPG` on a mesh without patches.
    """

    name: str
    diffusivity: MatrixData
    _: KW_ONLY
    capacity: Data = 1.0
    reaction: Data = 0.0
    source: Data = 0.0
    buoyancy: VectorData | None = None
    reference: Data = 0.0
    neumann: BoundaryData = None
    robin: RobinData = None
    bounds: BoundsLike = None
    stabilization: Stabilization | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f'a Scalar needs a name first, such as "temperature", not {self.name!r}')
        Bounds.of(self.name, self.bounds)
        require_not_negative(_label(self, "diffusivity"), self.diffusivity)
        require_not_negative(_label(self, "capacity"), self.capacity)


def _label(scalar: Scalar, keyword: str) -> str:
    return f"the {keyword} of {scalar.name}"


def scalar_equation(
    scalar: Scalar, field: Field, wind: Expr, quadrature_degree: int, diffusivity_factor: Expr | float = 1
) -> Equation:
    """Return the equation, whose rate and wind hold the capacity."""
    dimension = backend.mesh_of(field.space).geometric_dimension
    diffusivity = as_number_or_matrix(_label(scalar, "diffusivity"), scalar.diffusivity, dimension)
    capacity = as_data(_label(scalar, "capacity"), scalar.capacity, ())
    if is_zero(capacity):
        raise InputError(f"{_label(scalar, 'capacity')} must be positive, not 0")
    if is_zero(diffusivity):  # UFL would drop the terms, and their rank
        diffusivity = fd.Constant(0.0)
    return Equation(
        u=field.unknown,
        v=field.test,
        space=field.space,
        rate=capacity * Dt(field.unknown),
        nu=diffusivity_factor * diffusivity,
        wind=capacity * wind,
        capacity=capacity,
        reaction=as_data(_label(scalar, "reaction"), scalar.reaction, ()),
        forcing=as_data(_label(scalar, "source"), scalar.source, ()),
        quadrature_degree=quadrature_degree,
    )


def scalar_boundaries(scalar: Scalar, field: Field, equation: Equation, bcs: Sequence[fd.DirichletBC]) -> Boundaries:
    """Return the terms of `neumann` and `robin`. Collective."""
    if not isinstance(scalar.robin or {}, Mapping):
        raise InputError(f"{_label(scalar, 'robin')} must be a dictionary from tags to (h, ambient)")
    transfers = {}
    for tags, pair in (scalar.robin or {}).items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{_label(scalar, 'robin')} on {tags!r} must be a pair (h, ambient), not {pair!r}")
        name = _label(scalar, "transfer coefficient h")
        require_not_negative(name, pair[0])
        ambient = as_data(_label(scalar, "ambient value"), pair[1], ())
        transfers[tags] = as_data(name, pair[0], ()) * (ambient - equation.u)
    return Boundaries(equation, field, bcs, as_neumann(scalar.neumann, ()), robin=transfers)


def buoyancy_of(scalar: Scalar, field: Field) -> Buoyancy:
    """Return its force, which may be zero."""
    shape = (backend.mesh_of(field.space).geometric_dimension,)
    reference = as_data(_label(scalar, "reference"), scalar.reference, ())
    return Buoyancy(as_data(_label(scalar, "buoyancy"), scalar.buoyancy, shape), field.unknown - reference, field.space)


def checked_scalars(scalars: Scalar | Sequence[Scalar]) -> list[Scalar]:
    """Return one or several scalars as a list, if each has a name of its own."""
    listed: list[Any] = list(scalars) if isinstance(scalars, list | tuple) else [scalars]
    names = ["velocity", "pressure"]
    for scalar in listed:
        if not isinstance(scalar, Scalar):
            raise InputError(f'scalars must be a list such as [lps.Scalar("dye", diffusivity=1e-9)], not of {scalar!r}')
        if scalar.name in names:
            raise InputError(f"two fields have the name {scalar.name!r}. Give each Scalar its own.")
        names.append(scalar.name)
    return listed


def require_scalar_space(field: Field) -> None:
    """Refuse a part of the state that cannot hold a transported scalar."""
    space = field.space
    if space.value_shape or backend.is_real(space) or space.ufl_element().sobolev_space > ufl.H1:
        raise InputError(
            f"{field.name} needs a continuous scalar space, such as FunctionSpace(mesh, 'CG', 2), as part "
            f"{field.index} of the state. The order is velocity, pressure, each scalar, and then any Real spaces."
        )
