"""Forces, torques and fluxes through a boundary or a cross-section."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl import dot

from firedrake_lps import backend
from firedrake_lps.adaptivity.following import Following
from firedrake_lps.assembly.measures import measure
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Space
from firedrake_lps.diagnostics.nodal_fluxes import NodalFluxes, Weights, open_facets
from firedrake_lps.diagnostics.reading import Reading, Source, TimeLevels, model_of
from firedrake_lps.errors import InputError, choose
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import cell_points
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.meshes.sections import Section
from firedrake_lps.meshes.tags import Tags, names_regions
from firedrake_lps.models.fields import Field
from firedrake_lps.models.model import Model
from firedrake_lps.projection.elements import set_to
from firedrake_lps.projection.restriction import indicator


def _momentum_fluxes(source: Source, tags: Tags, last_stage: bool) -> NodalFluxes:
    model = model_of(source)
    fields = model.formulation.fields
    velocity = fields.velocity or fields[0]
    if not velocity.space.value_shape:
        raise InputError("a force needs a model whose first field is the velocity, or whose `fields` name one")
    return NodalFluxes(source, _facets_and_region(model, tags)[0], velocity, last_stage=last_stage)


class BoundaryForce:
    """The force of the fluid on a boundary of any kind, at each call.

    It is computed from the momentum residual, which converges at about twice the order of the surface integral.

    Parameters
    ----------
    source
        A steady model, or a stepper. A stepper's force includes the inertia, and balances its last step exactly:
        it is the mean over that step, or for a BDF scheme the value at its end.
    tags
        Numbers or names. A line inside the domain that has a condition is a wall with two sides. One that has none is
        a cross-section, and counts as an outlet of what lies behind it; see `BoundaryFlux`. The name of a solid
        stands for all of its surface that the fluid touches.
    last_stage
        For a scheme with stages, such as `ESDIRK4`: take the value at the step's end, to the scheme's order.
    """

    def __init__(self, source: Source, tags: Tags, *, last_stage: bool = False) -> None:
        self._reader = Following(source, partial(_force_reader, tags, last_stage))

    def __call__(self) -> np.ndarray:
        """Return the force vector. It is per unit density, unless the flow has a `density`."""
        return self._reader()()


def _force_reader(tags: Tags, last_stage: bool, source: Source) -> Callable[[], np.ndarray]:
    fluxes = _momentum_fluxes(source, tags, last_stage)
    factors = fluxes.model.formulation.density * np.eye(fluxes.space.block_size)
    return partial(fluxes.sums, fluxes.weights(factors[:, None]))


class BoundaryTorque:
    """The torque of the fluid on a boundary about a `centre`, by default the origin. See `BoundaryForce`."""

    def __init__(
        self, source: Source, tags: Tags, centre: ArrayLike | None = None, *, last_stage: bool = False
    ) -> None:
        self._reader = Following(source, partial(_TorqueReader, tags, centre, last_stage))

    def __call__(self) -> np.ndarray | float:
        """Return the torque: a vector in 3D, and in 2D a number, counter-clockwise."""
        return self._reader()()


class _TorqueReader:
    def __init__(self, tags: Tags, centre: ArrayLike | None, last_stage: bool, source: Source) -> None:
        self._fluxes = _momentum_fluxes(source, tags, last_stage)
        self._mesh = self._fluxes.model.mesh
        self._centre = np.array(0.0 if centre is None else centre, dtype=float)
        if centre is not None and self._centre.shape != (self._mesh.geometric_dimension,):
            raise InputError(f"the centre needs {self._mesh.geometric_dimension} coordinates")
        self._version, self._weights = backend.coordinates_version(self._mesh), self._lever_arms()

    def _lever_arms(self) -> Weights:
        arms = _positions(self._fluxes.space)[self._fluxes.nodes] - self._centre
        unit = self._fluxes.model.formulation.density * np.eye(self._mesh.geometric_dimension)
        planes = [(0, 1)] if len(unit) == 2 else [(1, 2), (2, 0), (0, 1)]
        return self._fluxes.weights(np.array([arms[:, [i]] * unit[j] - arms[:, [j]] * unit[i] for i, j in planes]))

    def __call__(self) -> np.ndarray | float:
        version = backend.coordinates_version(self._mesh)
        if version != self._version:
            self._version, self._weights = version, self._lever_arms()
        torque = self._fluxes.sums(self._weights)
        return torque.item() if len(torque) == 1 else torque


def _positions(space: Space) -> np.ndarray:
    """Return the owned values of the coordinates in a vector space. A node on a periodic seam is at both ends."""
    mesh, nodes = backend.mesh_of(space), reference.node_points(backend.scalar_element(space))
    if nodes is None:
        with stop_annotating():
            return set_to(fd.Function(space.collapse()), ufl.SpatialCoordinate(mesh)).dat.data_ro
    points = cell_points(mesh, nodes)
    return (backend.largest_at_nodes(space, points) - backend.largest_at_nodes(space, -points)) / 2


class BoundaryFlux:
    """What flows out through a boundary, or across a line or surface inside the domain, at each call.

    Across an open one, such as a periodic seam, it counts along the axis that this faces most. Across a closed one it
    counts outwards. But where a scalar has a condition on it, the flux is what it takes from both sides.
    Through a solid's surface it counts out of the solid, and for the name of a region out of that, into the others.

    Parameters
    ----------
    source, tags, last_stage
        As for `BoundaryForce`.
    field
        A key of the model's `fields`; by default the first. For a velocity the flux is the volume's. For a
        scalar it is that of diffusion, from the residual, plus what the advecting velocity carries.
    """

    def __init__(self, source: Source, tags: Tags, field: str | None = None, *, last_stage: bool = False) -> None:
        self._reader = Following(source, partial(_FluxReader, tags, field, last_stage))

    def __call__(self) -> float:
        """Return the flux."""
        return self._reader()()


class _FluxReader:
    def __init__(self, tags: Tags, field: str | None, last_stage: bool, source: Source) -> None:
        model = model_of(source)
        function = choose("field", field or next(iter(model.fields)), model.fields)
        facets, region = _facets_and_region(model, tags)
        self._parts: list[Callable[[], float]] = []
        if function.ufl_shape == (model.mesh.geometric_dimension,):
            volume_flux = FunctionalAssembler(_carried(model, function, facets, facets.interior, region))
            self._parts.append(partial(measure, volume_flux))
            return
        if function.ufl_shape:
            raise InputError(f"a flux needs a scalar or a velocity, not a field of shape {function.ufl_shape}")
        fields = model.formulation.fields
        scalar = next(f for f in fields if backend.storage_of(f.function) == backend.storage_of(function))
        if region is None and model.formulation.fluid is not None and (solid := ~model.formulation.fluid.domain):
            of_solid = open_facets(model, scalar, facets) & solid.interface()
            self._add_scalar_flux(source, scalar, of_solid, solid, last_stage)
            facets -= of_solid
        self._add_scalar_flux(source, scalar, facets, region, last_stage)

    def _add_scalar_flux(
        self, source: Source, scalar: Field, facets: Facets, side: Regions | None, last_stage: bool
    ) -> None:
        if not facets:
            return
        model = model_of(source)
        diffusion = NodalFluxes(source, facets, scalar, last_stage=last_stage, side=side)
        weights = diffusion.weights(np.ones((1, 1, 1)))
        equation = model.formulation.built_in_equation(scalar)
        wind = model.formulation.wind if equation is None else equation.wind
        form = 0 if wind is None else _carried(model, scalar.unknown * wind, facets, diffusion.crossed, side)

        def prepare(levels: TimeLevels) -> Callable[[], float]:
            return partial(measure, FunctionalAssembler(levels.averaged(form)))

        self._parts.append(Reading(source, prepare, last_stage=last_stage))
        self._parts.append(lambda: diffusion.sums(weights).item())

    def __call__(self) -> float:
        values = [part() for part in self._parts] or [0.0]
        return sum(values[1:], values[0])


def _facets_and_region(model: Model, tags: Tags) -> tuple[Facets, Regions | None]:
    """Return the facets with some tags. The names of regions stand for their interface with the other cells."""
    if not names_regions(model.mesh, tags):
        return Facets.of(model.mesh, tags), None
    regions = Regions.of(model.mesh, tags)
    if not regions.interface():
        raise InputError(f"the region {tags!r} borders on no other one. Give the tag of a boundary.")
    return regions.interface(), regions


def _carried(
    model: Model, density: backend.Expr, facets: Facets, crossed: Facets, side: Regions | None
) -> ufl.Form | int:
    """Return the flux of a vector field out of some facets or their `side`, and across the open inner ones."""
    if side is not None:
        return facets.on_all_sides(indicator(side) * dot(density, ufl.FacetNormal(model.mesh)))
    boundaries = model.formulation.boundaries
    if boundaries is not None:  # whose continuity equation lets nothing through a slip wall
        facets -= boundaries.slip
    across = Section(crossed).flux(density) if crossed else 0
    return dot(density, ufl.FacetNormal(model.mesh)) * facets.ds() + across
