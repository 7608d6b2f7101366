"""Forces, torques and fluxes through a boundary, by the volume formula."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import sparse
from ufl import div, dot, grad

from firedrake_lps import backend
from firedrake_lps.assembly.measures import measure, weighted_sums
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.errors import InputError, choose
from firedrake_lps.meshes.tags import Tags, boundary_measure_id, boundary_numbers
from firedrake_lps.models.model import Model
from firedrake_lps.models.stabilized import StabilizedModel
from firedrake_lps.projection.elements import set_to
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.timestepping.stepper import TimeStepper


class _NodalFluxes:
    """What leaves through a boundary at each of its nodes, in one field's equation.

    That is minus the residual, stabilization included, without its integrals over that boundary. It converges at
    about twice the order of a surface integral.
    """

    def __init__(self, source: Model | TimeStepper, tags: Tags, field: int) -> None:
        self._stepper = source if isinstance(source, TimeStepper) else None
        self.model = model = source.model if isinstance(source, TimeStepper) else source
        self._field, self.space = field, model.state.function_space()[field]
        self._tags = boundary_measure_id(model.mesh, tags)
        nodes = fd.DirichletBC(self.space, 0, boundary_numbers(model.mesh, tags)).nodes
        self.nodes = np.unique(nodes[nodes < self.space.node_set.size])
        self._assemblers: dict[int, VectorAssembler] = {}
        if self._stepper:
            self._stepper._has_readers = True

    def _build(self, form: LPSForm) -> VectorAssembler:
        parts = form.plain.components() if isinstance(form.plain, ufl.FormSum) else [form.plain]
        for integral in (i for part in parts if isinstance(part, ufl.Form) for i in part.integrals()):
            if integral.integral_type() == "exterior_facet" and (shared := _both(integral.subdomain_id(), self._tags)):
                form -= ufl.Form([integral.reconstruct(subdomain_id=shared)])
        return VectorAssembler(form + self._corrections() if isinstance(self.model, StabilizedModel) else form)

    def _corrections(self) -> LPSForm:
        """Return what makes the stress the true one, and takes out the share of neighbours with a condition."""
        equation, form = self.model.equation, LPSForm()  # type: ignore[attr-defined]
        u, v, n = equation.u, equation.v, ufl.FacetNormal(equation.mesh)
        ds = ufl.ds(domain=equation.mesh, degree=equation.quadrature_degree)
        if equation.is_flow and not equation.has_symmetric_stress:  # in derivatives along the wall, which are exact
            form += equation.nu * dot(dot(n, grad(u)) - div(u) * n, v) * ds(self._tags)
        traction = dot(equation.viscous_flux(u), n) - (equation.p * n if equation.is_flow else 0)
        for component, tags in self._fixed_neighbours().items():
            form -= (traction[component] * v[component] if component else traction * v) * ds(tags)
        return form

    def _fixed_neighbours(self) -> dict[tuple[int, ...], tuple[int, ...]]:
        """Return, for each component, the other boundaries that fix it and share nodes with this one."""
        model, found = self.model, {}
        others = [] if self._tags == "everywhere" else sorted(set(backend.boundary_tags(model.mesh)) - set(self._tags))
        touching = [
            t
            for t in others
            if model.mesh.comm.allreduce(np.isin(fd.DirichletBC(self.space, 0, t).nodes, self.nodes).sum())
        ]
        for component in np.ndindex(self.space.value_shape):
            place = ((self._field,) if len(model.state.subfunctions) > 1 else ()) + component
            fixing = [bc.sub_domain for bc in model.bcs if (i := backend.boundary_indices(bc)) == place[: len(i)]]
            fixed = {tag for tags in fixing for tag in np.ravel(tags).tolist()}
            found[component] = tuple(tag for tag in touching if tag in fixed or "on_boundary" in fixed)
        return {component: tags for component, tags in found.items() if tags}

    def _residual(self) -> fd.Cofunction:
        stepper = self._stepper
        form = stepper._read_residual() if stepper and stepper.has_stepped else self.model.residual
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = self._build(form)
        return measure(self._assemblers[id(form)])

    def sums(self, weights: np.ndarray) -> Callable[[], np.ndarray]:
        """Return what adds up the fluxes with weights that broadcast to ``[sum, node, component]``."""
        sizes, width = [len(part) for part in backend.owned_values(self.model.state)], self.space.block_size
        places = sum(sizes[: self._field]) + width * self.nodes[:, None] + np.arange(width)
        entries, rows, columns = np.broadcast_arrays(-weights, np.arange(len(weights))[:, None, None], places)
        matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (len(weights), sum(sizes)))
        return lambda: weighted_sums(matrix, self._residual())


def _both(own: int | str | tuple[int, ...], tags: str | tuple[int, ...]) -> int | str | tuple[int, ...]:
    """Return the part of an integral's boundary that has these tags."""
    if "everywhere" in (own, tags):
        return tags if own == "everywhere" else own
    return tuple(tag for tag in np.ravel(own).tolist() if tag in tags)


def _momentum_fluxes(source: Model | TimeStepper, tags: Tags) -> _NodalFluxes:
    fluxes = _NodalFluxes(source, tags, 0)
    if not fluxes.space.value_shape:
        raise InputError("a force needs a model whose first field is the velocity")
    return fluxes


class BoundaryForce:
    """The force of the fluid on a boundary of any kind, at each call.

    It is computed from the momentum residual, which converges at about twice the order of the surface integral.

    Parameters
    ----------
    source
        A steady model, or a stepper. A stepper's force includes the inertia, and belongs to the same
        time as its pressure.
    tags
        Numbers or names. For a `Model` of your own, the boundary should touch no other with a Dirichlet condition.
    """

    def __init__(self, source: Model | TimeStepper, tags: Tags) -> None:
        fluxes = _momentum_fluxes(source, tags)
        self._sums = fluxes.sums(np.eye(fluxes.space.block_size)[:, None])

    def __call__(self) -> np.ndarray:
        """Return the force vector, per unit density."""
        return self._sums()


class BoundaryTorque:
    """The torque of the fluid on a boundary about a `centre`, by default the origin. See `BoundaryForce`."""

    def __init__(self, source: Model | TimeStepper, tags: Tags, centre: ArrayLike | None = None) -> None:
        fluxes = _momentum_fluxes(source, tags)
        mesh, origin = fluxes.model.mesh, np.array(0.0 if centre is None else centre, dtype=float)
        if centre is not None and origin.shape != (mesh.geometric_dimension,):
            raise InputError(f"the centre needs {mesh.geometric_dimension} coordinates")
        positions = set_to(fd.Function(fd.FunctionSpace(mesh, fluxes.space.ufl_element())), ufl.SpatialCoordinate(mesh))
        arms, unit = positions.dat.data_ro[fluxes.nodes] - origin, np.eye(mesh.geometric_dimension)
        planes = [(0, 1)] if len(unit) == 2 else [(1, 2), (2, 0), (0, 1)]
        self._sums = fluxes.sums(np.array([arms[:, [i]] * unit[j] - arms[:, [j]] * unit[i] for i, j in planes]))

    def __call__(self) -> np.ndarray | float:
        """Return the torque per unit density: a vector in space, and in the plane a number, counter-clockwise."""
        torque = self._sums()
        return torque.item() if len(torque) == 1 else torque


class BoundaryFlux:
    """What flows out through a boundary, at each call.

    Parameters
    ----------
    source, tags
        As for `BoundaryForce`.
    field
        A key of the model's `fields`; by default the first. For a velocity the flux is the volume's. For a
        scalar it is that of diffusion, from the residual, plus what the model's wind carries.
    """

    def __init__(self, source: Model | TimeStepper, tags: Tags, field: str | None = None) -> None:
        model = source.model if isinstance(source, TimeStepper) else source
        function = choose("field", field or next(iter(model.fields)), model.fields)
        normal = ufl.FacetNormal(model.mesh)
        ds = ufl.ds(boundary_measure_id(model.mesh, tags), domain=model.mesh)
        self._diffusion, carried = None, function
        if not function.ufl_shape:
            places = [backend.storage_of(part) for part in model.state.subfunctions]
            fluxes = _NodalFluxes(source, tags, places.index(backend.storage_of(function)))
            self._diffusion = fluxes.sums(np.ones((1, 1, 1)))
            carried = ufl.zero(normal.ufl_shape) if model._transport is None else function * model._transport
        elif function.ufl_shape != normal.ufl_shape:
            raise InputError(f"a flux needs a scalar or a velocity, not a field of shape {function.ufl_shape}")
        self._convection = FunctionalAssembler(dot(carried, normal) * ds)

    def __call__(self) -> float:
        """Return the outward flux."""
        return measure(self._convection) + (self._diffusion().item() if self._diffusion else 0.0)
