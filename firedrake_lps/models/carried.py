"""The terms of a scalar that a flow carries, and what a run records of it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner

from firedrake_lps.assembly.integrals import domain_integral
from firedrake_lps.assembly.measures import measure
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.models import physics
from firedrake_lps.models.bounds import Bounds
from firedrake_lps.models.extra import with_other_terms
from firedrake_lps.models.fields import Field
from firedrake_lps.models.placeholders import Lagged, lagged, substitute, without_aliases
from firedrake_lps.models.scalars import Scalar, scalar_boundaries, scalar_equation
from firedrake_lps.models.terms import AVERAGED, Term
from firedrake_lps.projection.algebra import action
from firedrake_lps.projection.fields import patch_maximum
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.restriction import indicator
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.defaults import checked_method
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree

UNRESOLVED = "unresolved_share"
_TINY = 1e-140  # whose square is still a number
_UNIFORM = 1e-9  # of its size: a scalar that varies by less is constant but for rounding


@dataclass(frozen=True, eq=False)
class Carrier:
    """What a scalar has to know of its flow.

    Attributes
    ----------
    equation
        The flow's, with every source of mass.
    slip
        The walls whose terms enter the continuity equation.
    fluid
        The cells that are not solid.
    diffusivity_factor
        What a steady solve raises the diffusivities by.
    """

    equation: Equation
    slip: Facets
    fluid: Regions
    diffusivity_factor: Expr | float
    quadrature_degree: int | None

    @cached_property
    def wind(self) -> Expr:
        """The velocity, as the Oseen iteration and linearly implicit schemes can lag it."""
        return lagged(self.equation.u)


@dataclass(frozen=True, eq=False)
class CarriedScalar:
    """One scalar's share of a flow model."""

    field: Field
    equation: Equation
    method: Stabilization
    bounds: Bounds | None
    terms: Sequence[Term]
    dissipated: LPSForm

    @classmethod
    def of(
        cls, scalar: Scalar, field: Field, carrier: Carrier, bcs: Sequence[fd.DirichletBC], extra: Sequence[Term]
    ) -> "CarriedScalar":
        """Return the terms of a scalar in a flow. Collective."""
        degree = carrier.quadrature_degree or max(
            default_quadrature_degree(field.space), carrier.equation.quadrature_degree
        )
        equation = scalar_equation(scalar, field, carrier.wind, degree, carrier.diffusivity_factor)
        equation = with_other_terms(equation, field, extra)
        method, stabilizing = checked_method(scalar.stabilization, equation, name=scalar.name)
        bounds = Bounds.of(scalar.name, scalar.bounds)
        terms = [
            physics.time_derivative(equation),
            physics.transport(equation, ufl.zero()),
            physics.forcing(equation),
            Term(stabilizing.transport, name="stabilization", time_level=AVERAGED, is_stabilization=True),
            _conservation(equation, carrier),
            *scalar_boundaries(scalar, field, equation, bcs).terms,
        ]
        if bounds is not None:
            bounds.require_within(field, bcs)
        labelled = [dataclasses.replace(term, name=f"{term.name} of {scalar.name}") for term in terms]
        return cls(field, equation, method, bounds, labelled, stabilizing.dissipated)

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        return {"stabilization": self.method.settings(), "bounds": self.bounds and self.bounds.settings()}

    @property
    def unresolved_column(self) -> str:
        """The history's name for the share of the dissipation that comes from the stabilization."""
        return f"{self.field.name}_{UNRESOLVED}"

    def diagnostics(self) -> dict[str, float]:
        """Return the integral of the capacity times the scalar, and that share. Collective."""
        total, physical, artificial = (measure(assembler) for assembler in self._integrals)
        has_dissipation = artificial > 0 and not self._is_uniform()
        share = artificial / (artificial + physical) if has_dissipation else 0.0
        return {f"{self.field.name}_total": total, self.unresolved_column: share}

    @cached_property
    def _integrals(self) -> list[FunctionalAssembler]:
        c, dx, state = self.equation.u, self.equation.dx, self.field.state
        artificial = LPSForm() if self.dissipated.is_zero() else action(self.dissipated, state)
        forms = [
            LPSForm(self.equation.capacity * c * dx),
            LPSForm(inner(self.equation.viscous_flux(c), grad(c)) * dx),
            substitute(artificial, Lagged, state),
        ]
        return [FunctionalAssembler(without_aliases(form, state)) for form in forms]

    def _is_uniform(self) -> bool:
        lowest, highest = self.field.extremes()
        return highest - lowest <= _UNIFORM * max(abs(highest), abs(lowest))


def _conservation(equation: Equation, carrier: Carrier) -> Term:
    """Return the source that gives back what ``(u . grad c, v)`` loses where the computed ``div u`` is not zero.

    That loss is the continuity equation's residual for the test function c. It is shared out in proportion to
    ``|grad c|^2``. So the total is exact, and yet nothing changes where c is constant, as the divergence form would.
    """
    c, u, mesh = equation.u, carrier.wind, equation.mesh
    cells, dx = Patches.of(mesh, "cell"), ufl.dx(degree=equation.quadrature_degree)
    capacity = indicator(carrier.fluid) * equation.capacity
    # With the level taken off, the flow solver's tolerance is not multiplied by an offset such as 293 K.
    content = capacity * (c - patch_maximum(cells, c, 1, anywhere=True))
    loss = domain_integral(mesh, content * (div(u) - carrier.equation.divergence), dx)
    if carrier.slip:
        leak = content * dot(u, ufl.FacetNormal(mesh))
        loss = loss - domain_integral(mesh, leak, carrier.slip.ds(equation.quadrature_degree))
    steepness = patch_maximum(cells, capacity * inner(grad(c), grad(c)), 1)
    source = loss * steepness / (domain_integral(mesh, steepness, dx) + _TINY)
    return Term(source * equation.v * equation.dx, name="conservation", time_level=AVERAGED, is_stabilization=True)
