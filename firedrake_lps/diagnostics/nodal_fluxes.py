"""What leaves through some facets at each of their nodes: the volume formula behind forces, torques and fluxes."""

import functools
import operator
from collections.abc import Callable

import numpy as np
import ufl
from scipy import sparse
from ufl import div, dot, grad
from ufl.algorithms import expand_derivatives, extract_arguments

from firedrake_lps import backend
from firedrake_lps.assembly.measures import measure, weighted_sums
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.diagnostics.reading import Reading, Source, TimeLevels, model_of
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.meshes.sections import Section
from firedrake_lps.models.conditions import fixed_facets
from firedrake_lps.models.fields import Field, Role
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.forms import LPSForm, total
from firedrake_lps.projection.restriction import indicator, within
from firedrake_lps.projection.rows import Component, select
from firedrake_lps.stabilization.equation import Equation

Weights = tuple[sparse.csr_array, sparse.csr_array]  # of the residual, and of the integrals over facets


class NodalFluxes:
    """The outward flux in one field's equation. The fluxes through facets that do not overlap add up exactly.

    Where a Dirichlet condition holds it is minus the residual, stabilization included, which converges at about twice
    the order of a surface integral. To that come the residual's own integrals over the facets. At a node that the
    facets share with other fixed ones, each gets its surface integral, and an equal share of what those leave.

    Parameters
    ----------
    side
        The regions whose equations count, if the facets lie on their interface.

    Attributes
    ----------
    crossed
        The inner facets without a condition. They are no wall with two sides, but a `Section`.
    nodes
        The owned nodes of the facets' cells. Nitsche's terms reach them all, through the test function's gradient.
    """

    def __init__(
        self, source: Source, facets: Facets, field: Field, *, last_stage: bool, side: Regions | None = None
    ) -> None:
        self.model = model = model_of(source)
        Patches.of(model.mesh, "cell")  # refuses an extruded mesh
        self.space = field.space
        self._field = field
        self._equation = model.formulation.built_in_equation(field)
        self._fixed = fixed_facets(model.state.function_space(), field.index, essential_bcs(model))
        self._side = self._domain = ~Regions(model.mesh, ())
        if side is not None:  # which sees its interface as a wall
            self._side = self._domain = side
            self._fixed = {component: fixed | side.interface() for component, fixed in self._fixed.items()}
        elif field.role is Role.VELOCITY and model.formulation.fluid is not None:
            self._domain = model.formulation.fluid.domain
        self.crossed = functools.reduce(operator.sub, self._fixed.values(), open_facets(model, field, facets))
        if self.crossed and self._equation is None:
            raise InputError(
                f"{self.crossed} lies inside the domain and has no condition, so the residual does not tell what "
                "crosses it. Integrate your flux over it with dS."
            )
        self._walls = facets - self.crossed
        self.nodes = np.flatnonzero(facets.nodes(self.space, with_cells=True))
        self._shares, self._meeting = self._share_out()
        self._reading = Reading(source, self._prepare, last_stage=last_stage)

    def _share_out(self) -> tuple[np.ndarray, dict[Component, Facets]]:
        """Return the share of the residual at each ``[node, component]``, and the fixed facets that divide it."""
        on_walls, shares, meeting = self._walls.nodes(self.space)[self.nodes], [], {}
        for component, fixed in self._fixed.items():
            own, others = np.zeros((2, len(self.nodes)))
            neighbours = fixed - fixed
            for part in fixed:
                touches = part.nodes(self.space)[self.nodes] & on_walls
                if part & self._walls:
                    own += touches
                elif on_any_rank(self.model.mesh.comm, touches.any()):
                    others += touches
                    neighbours |= part
            # A limiter leaves a residual at the free nodes, which is no flux.
            counted = own > 0 if self._field in self.model.formulation.bounds else on_walls
            shares.append(np.where(others > 0, own / np.maximum(own + others, 1), counted))
            if neighbours:
                meeting[component] = neighbours | (fixed & self._walls)
        return np.transpose(shares), meeting

    def _prepare(self, levels: TimeLevels) -> Callable[[Weights], np.ndarray]:
        """Return what sums the part of the inward flux that is shared out, and the part that is these facets' own."""
        shared = within(self._side, levels.residual)
        own = -self._on_walls(shared)
        if self._equation is not None:
            shared -= levels.averaged(self._meeting_integrals(self._equation, None))
            own += levels.averaged(self._stress_integrals(self._equation))
        shared_assembler = VectorAssembler(shared)
        own_assembler = None if own.is_zero() else VectorAssembler(own)

        def sums(weights: Weights) -> np.ndarray:
            result = weighted_sums(weights[0], measure(shared_assembler))
            return result if own_assembler is None else result + weighted_sums(weights[1], measure(own_assembler))

        return sums

    def _on_walls(self, residual: LPSForm) -> LPSForm:
        """Return the residual's own integrals over these facets."""
        integrals = []
        for integral in _facet_integrals(self._field, residual):
            part = Facets.of_integral(integral) & self._walls
            numbers = part.subdomain_id(is_exterior=integral.integral_type() == "exterior_facet")
            for number in [numbers] if isinstance(numbers, str) else numbers:
                integrals.append(integral.reconstruct(subdomain_id=number))
        return LPSForm(ufl.Form(integrals))

    def _meeting_integrals(self, equation: Equation, among: Facets | None) -> LPSForm:
        """Return the surface integrals of the fixed facets that share nodes, or of those of them `among` others."""
        stress = indicator(self._domain) * _stress(equation)
        return total(
            _surface_integral(equation, stress, component, facets if among is None else facets & among)
            for component, facets in self._meeting.items()
        )

    def _stress_integrals(self, equation: Equation) -> LPSForm:
        """Return all surface integrals that are these facets' own."""
        integrals = self._meeting_integrals(equation, self._walls) + _missing_stress(equation, self._walls)
        if self.crossed:
            stress = indicator(self._domain) * _true_stress(equation)
            integrals += Section(self.crossed).flux(stress, equation.v, equation.quadrature_degree)
        return integrals

    def weights(self, factors: np.ndarray) -> Weights:
        """Return the weights of sums of the fluxes, with factors that broadcast to ``[sum, node, component]``."""
        size = sum(len(part) for part in backend.owned_values(self.model.state))
        width = self.space.block_size
        places = self._field.rows.start + width * self.nodes[:, None] + np.arange(width)

        def matrix(values: np.ndarray) -> sparse.csr_array:
            entries, rows, columns = np.broadcast_arrays(-values, np.arange(len(values))[:, None, None], places)
            return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (len(values), size))

        return matrix(factors * self._shares), matrix(factors)

    def sums(self, weights: Weights) -> np.ndarray:
        """Return the present values of such sums."""
        return self._reading(weights)


def open_facets(model: Model, field: Field, facets: Facets) -> Facets:
    """Return the inner ones among some facets on which a field has no condition and no term. Collective."""
    if not facets.interior:
        return facets.interior
    fixed = fixed_facets(model.state.function_space(), field.index, essential_bcs(model))
    loaded = map(Facets.of_integral, _facet_integrals(field, model.residual))
    return functools.reduce(operator.sub, [*fixed.values(), *loaded], facets.interior)


def _facet_integrals(field: Field, form: LPSForm) -> list[ufl.Integral]:
    """Return those of a residual's integrals over facets that enter a field's equation."""
    (test,) = form.arguments()
    own_rows = select(field.components, test, ufl.zero(test.ufl_shape))

    def enters(integral: ufl.Integral) -> bool:
        return bool(extract_arguments(expand_derivatives(ufl.replace(integral.integrand(), {test: own_rows}))))

    return [integral for integral in form.integrals() if "facet" in integral.integral_type() and enters(integral)]


def _stress(equation: Equation) -> Expr:
    """Return the stress as the residual has it; for a scalar, minus the diffusive flux."""
    viscous = equation.viscous_flux(equation.u)
    if not equation.is_flow:
        return viscous
    return viscous - (equation.p + equation.fine_pressure) * ufl.Identity(len(equation.u))


def _is_laplacian(equation: Equation) -> bool:
    return equation.is_flow and not equation.has_symmetric_stress


def _true_stress(equation: Equation) -> Expr:
    return _stress(equation) + equation.nu * grad(equation.u).T if _is_laplacian(equation) else _stress(equation)


def _surface_integral(equation: Equation, stress: Expr, component: Component, facets: Facets) -> ufl.Form | int:
    traction = dot(stress, ufl.FacetNormal(equation.mesh))
    integrand = traction[component] * equation.v[component] if component else traction * equation.v
    return facets.on_all_sides(integrand, equation.quadrature_degree)


def _missing_stress(equation: Equation, walls: Facets) -> ufl.Form | int:
    """Return what the Laplacian form lacks, in derivatives along the wall. Those are exact, and alike on two sides."""
    if not _is_laplacian(equation):
        return 0
    u, n = equation.u, ufl.FacetNormal(equation.mesh)
    return equation.nu * dot(dot(n, grad(u)) - div(u) * n, equation.v) * walls.ds(equation.quadrature_degree)
