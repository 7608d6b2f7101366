"""What the built-in models share: a transport equation, its boundaries, a user's own terms and a stabilization."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl import div

from firedrake_lps.backend import Expr
from firedrake_lps.errors import choose
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.models import physics
from firedrake_lps.models.boundaries import Boundaries
from firedrake_lps.models.bounds import Bounds
from firedrake_lps.models.carried import CarriedScalar, Carrier
from firedrake_lps.models.data import is_zero
from firedrake_lps.models.extra import checked_extra, warn_of_unseen_terms, with_mass_sources, with_other_terms
from firedrake_lps.models.fields import Fields, Role, components_of
from firedrake_lps.models.fluid import Fluid
from firedrake_lps.models.formulation import REVISION, Formulation
from firedrake_lps.models.model import Model
from firedrake_lps.models.pressure_null_space import PressureNullSpace
from firedrake_lps.models.scalars import Scalar
from firedrake_lps.models.terms import AVERAGED, NEW, Term, TermsLike, as_terms, sum_of
from firedrake_lps.models.time_levels import evolving_components
from firedrake_lps.projection.forms import LPSForm, as_lps_form, total
from firedrake_lps.projection.restriction import within
from firedrake_lps.projection.rows import split_rows
from firedrake_lps.stabilization.base import Stabilization, Terms
from firedrake_lps.stabilization.defaults import checked_method
from firedrake_lps.stabilization.equation import Equation, operator_norm


class StabilizedModel(Model):
    """An `Equation` for the first field, with its Galerkin terms and a stabilization, and the scalars that it carries.

    Parameters
    ----------
    wind
        The advecting velocity, without any capacity.
    domain
        Where the equation holds; by default everywhere.
    bounds
        Those of the first field.
    """

    def __init__(
        self,
        fields: Fields,
        equation: Equation,
        *,
        wind: Expr,
        stabilization: Stabilization | None,
        convection: str,
        boundaries: Boundaries,
        extra: TermsLike,
        bcs: Sequence[fd.DirichletBC],
        time: fd.Constant | None,
        domain: Regions | None = None,
        bounds: Bounds | None = None,
        scalars: Sequence[Scalar] = (),
        quadrature_degree: int | None = None,
    ) -> None:
        self._convection = convection
        recipe = _Recipe(
            fields=fields,
            equation=equation,
            wind=wind,
            compression_share=choose("convection", convection, physics.CONVECTION_FORMS),
            boundaries=boundaries,
            extra=checked_extra(extra, fields),
            bcs=bcs,
            domain=~Regions(equation.mesh, ()) if domain is None else domain,
            bounds=bounds,
        )
        self.equation = recipe.equation_with_extra()
        self.stabilization, self._stabilizing_terms = checked_method(stabilization, self.equation)
        factor = 1 if self.viscosity_factor is None else self.viscosity_factor
        carrier = Carrier(self.equation, boundaries.slip, recipe.domain, factor, quadrature_degree)
        pairs = zip(scalars, fields.with_role(Role.SCALAR), strict=False)
        carried = [CarriedScalar.of(scalar, field, carrier, bcs, recipe.extra) for scalar, field in pairs]
        warn_of_unseen_terms(self.equation, self.stabilization)
        for scalar in carried:
            warn_of_unseen_terms(scalar.equation, scalar.method)
        self._recipe = dataclasses.replace(recipe, scalars=carried)
        formulation = self._recipe.formulation(self.equation, self.stabilization, self._stabilizing_terms)
        super().__init__(fields[0].state, formulation, bcs=bcs, time=time)

    def _formulation_in(self, revision: int) -> Formulation:
        """Revision 1's stabilization saw the plain equation alone."""
        recipe = self._recipe.as_in_revision_1()
        other_terms = self.equation.other_terms
        has_seen_more = other_terms is not None and other_terms.is_read
        has_other_source = self.equation.divergence is not recipe.equation.divergence
        terms = self._stabilizing_terms
        if has_seen_more or has_other_source or self.equation.drag is not None:
            terms = self.stabilization.checked_terms(recipe.equation)
        earlier = recipe.formulation(recipe.equation, self.stabilization, terms)
        return dataclasses.replace(earlier, density=self.formulation.density)

    def _adopt(self, formulation: Formulation) -> None:
        self.nullspace = None
        super()._adopt(formulation)

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        nu = self.equation.nu
        settings: dict[str, Any] = {
            "model": type(self).__name__,
            "nu": "variable" if ufl.domain.extract_domains(nu) or nu.ufl_shape else float(nu),
            "convection": self._convection,
            "stabilization": self.stabilization.settings(),
        }
        if self._recipe.scalars:
            settings["scalars"] = {scalar.field.name: scalar.settings() for scalar in self._recipe.scalars}
        if self._recipe.bounds is not None:
            settings["bounds"] = self._recipe.bounds.settings()
        if self._recipe.domain.numbers:
            settings["solid"] = sorted(self._recipe.domain.numbers)
        return settings


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Recipe:
    """All that a built-in model's terms are made from.

    Attributes
    ----------
    equation
        As the keywords give it, without `extra`.
    compression_share
        That of ``(div b) u`` in the form of the convection.
    """

    fields: Fields
    equation: Equation
    wind: Expr
    compression_share: float
    boundaries: Boundaries
    extra: Sequence[Term]
    bcs: Sequence[fd.DirichletBC]
    domain: Regions
    bounds: Bounds | None
    scalars: Sequence[CarriedScalar] = ()
    revision: int = REVISION

    def as_in_revision_1(self) -> "_Recipe":
        """It averaged all of `extra` but the equations of the global unknowns."""
        rows_of_fields = components_of(field for field in self.fields if field.role is not Role.GLOBAL)
        averaged, implicit = split_rows(sum_of(self.extra), rows_of_fields)
        extra = as_terms([Term(averaged, time_level=AVERAGED), Term(implicit, time_level=NEW)])
        return dataclasses.replace(self, boundaries=self.boundaries.as_in_revision_1(), extra=extra, revision=1)

    def equation_with_extra(self) -> Equation:
        """Return the equation as a stabilization has to see it: with every source of mass, and every other term."""
        equation = self.equation
        if self.fields.pressure is not None:
            equation = with_mass_sources(equation, self.fields.pressure, self.extra)
            if not is_zero(equation.reaction):
                equation = dataclasses.replace(equation, drag=operator_norm(equation.reaction))
        # If the flow convects itself, the compression vanishes at the exact solution.
        compression = None if physics.convects_itself(equation) else self._compression(equation) * equation.u
        return with_other_terms(equation, self.fields[0], self.extra, compression)

    def _compression(self, equation: Equation) -> Expr:
        excess = physics.excess_divergence(equation) if self.revision > 1 else div(equation.wind)
        return self.compression_share * excess

    def formulation(self, equation: Equation, method: Stabilization, stabilizing: Terms) -> Formulation:
        """Return the terms and what follows from them, given the equation that the stabilization has seen."""
        constraint = self._in_domain(self._incompressibility())
        extra = self._in_domain(self.extra)
        before_extra = [
            physics.transport(equation, self._compression(equation)),
            physics.forcing(equation),
            Term(stabilizing.transport, name="stabilization", time_level=AVERAGED, is_stabilization=True),
        ]
        after_constraint = [
            Term(stabilizing.pressure, name="pressure stabilization", time_level=NEW, is_stabilization=True),
            *self.boundaries.terms,
        ]
        terms = [
            *self._in_domain(before_extra),
            *extra,
            *self._in_domain([physics.time_derivative(equation)]),
            *constraint,
            *self._in_domain(after_constraint),
            *(term for scalar in self.scalars for term in scalar.terms),
        ]
        own_stabilization = sum_of(term for term in extra if term.is_stabilization)
        is_transported = not is_zero(equation.wind) and not as_lps_form(stabilizing.transport).is_zero()
        is_determined = is_transported or self.extra or self.boundaries.slip or not is_zero(equation.reaction)
        bounds = {self.fields[0]: self.bounds} | {scalar.field: scalar.bounds for scalar in self.scalars}
        return Formulation(
            fields=self.fields,
            terms=as_terms(terms),
            wind=self.wind,
            equation=equation,
            dissipated=total([within(self.domain, self._dissipated(equation, stabilizing)), own_stabilization]),
            fluid=self._fluid(equation, method, stabilizing),
            scalars=self.scalars,
            bounds={field: given for field, given in bounds.items() if given is not None},
            boundaries=self.boundaries,
            null_space=self._null_space(sum_of([*constraint, *extra])),
            needs_viscosity=not is_determined,
            revision=self.revision,
        )

    def _in_domain(self, terms: Sequence[Term]) -> list[Term]:
        """Take the velocity's and the pressure's equations out of the solids."""
        if self.domain.is_everything:
            return list(terms)
        restricted = []
        for term in (term for term in terms if term.form.arguments()):
            of_flow, of_others = split_rows(as_lps_form(term.form), components_of(self.fields[:2]))
            restricted.append(dataclasses.replace(term, form=within(self.domain, of_flow) + of_others))
        return restricted

    def _dissipated(self, equation: Equation, stabilizing: Terms) -> LPSForm:
        """With buoyancy, the pressure's terms count with the square of what it leaves of the gradient."""
        if equation.balanced_force is None or stabilizing.energy is not None:
            return stabilizing.dissipated
        state, pressure = self.fields[0].state, as_lps_form(stabilizing.pressure)
        test = fd.TestFunction(state.function_space())
        squares = [
            dataclasses.replace(term, right=ufl.algorithms.expand_derivatives(ufl.derivative(term.left, state, test)))
            for term in pressure.terms
        ]
        return LPSForm(pressure.plain, squares) + stabilizing.transport

    def _incompressibility(self) -> list[Term]:
        pressure = self.fields.pressure
        if pressure is None:
            return []
        is_compressible = self.revision > 1 and pressure.components[0] in evolving_components(sum_of(self.extra))
        time_level = AVERAGED if is_compressible else NEW
        return [physics.incompressibility(self.equation, time_level), physics.fine_pressure(self.equation)]

    def _fluid(self, equation: Equation, method: Stabilization, stabilizing: Terms) -> Fluid | None:
        velocity, pressure = self.fields.velocity, self.fields.pressure
        if velocity is None or pressure is None:
            return None
        return Fluid(
            velocity=velocity,
            pressure=pressure,
            equation=equation,
            grad_div=stabilizing.grad_div,
            method=method,
            pressure_terms=within(self.domain, stabilizing.pressure),
            guarded=self.boundaries.guarded,
            openings=self.boundaries.openings,
            domain=self.domain,
        )

    def _null_space(self, pressure_terms: LPSForm) -> PressureNullSpace | None:
        velocity, pressure = self.fields.velocity, self.fields.pressure
        if velocity is None or pressure is None:
            return None
        form = pressure_terms + within(self.domain, self.boundaries.implicit)
        essential = [bc for bc in self.bcs if not any(bc is weak for weak in self.boundaries.weak_bcs)]
        levels = self.boundaries.levels
        return PressureNullSpace.of(velocity, pressure, form, essential, self.equation.dx, self.domain, levels)
