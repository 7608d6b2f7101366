"""What a built-in model's boundary keywords and conditions come to, facet by facet."""

import copy
import functools
import logging
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl import dot, grad, inner

from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.tags import Tags, boundary_measure_id
from firedrake_lps.models.conditions import (
    boundary_data,
    conditions_on,
    fixed_facets,
    held_facets,
    open_boundary,
    where_normal_is_fixed,
)
from firedrake_lps.models.fields import Field
from firedrake_lps.models.mirrors import Mirrors
from firedrake_lps.models.terms import AVERAGED, NEW, Term
from firedrake_lps.models.walls import backflow_term, slip_terms
from firedrake_lps.parallel import log
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.stabilization.equation import Equation

_NORMAL_SHARE = 1e-6  # of a traction's square


class Boundaries:
    """The terms of `neumann`, `robin`, `slip`, `outflow` and of conditions on the pressure, for one field. Collective.

    Attributes
    ----------
    averaged, implicit
        Their shares of the residual, by their time level.
    weak_bcs
        The conditions that fix no nodes, since terms or the pressure's level stand for them.
    slip
        The facets of slip walls.
    guarded
        Those through which no fluid can enter unchecked.
    levels
        Pressures that are given where the velocity or the traction is too, each with its facets.
    """

    def __init__(
        self,
        equation: Equation,
        field: Field,
        bcs: Sequence[fd.DirichletBC],
        neumann: Mapping[Any, Expr],
        slip: Tags = (),
        outflow: Tags = (),
        robin: Mapping[Any, Expr] | None = None,
        mirrors: Mirrors | None = None,
    ) -> None:
        space = field.state.function_space()
        self._equation = equation
        self._given = neumann, slip, outflow
        self._mirrors = mirrors
        self.averaged = self.implicit = LPSForm()
        self.levels: list[tuple[Expr, Facets]] = []
        self._fixed = fixed_facets(space, field.index, bcs)
        self._all_fixed = functools.reduce(operator.and_, self._fixed.values())
        self.weak_bcs = [bc for bc in conditions_on(1, bcs) if held_facets(bc)] if equation.is_flow else []
        self._pressure_values = [boundary_expression(bc) for bc in self.weak_bcs]
        pressures = [(value, facets) for _, value, facets in boundary_data(space, 1, bcs)] if self.weak_bcs else []

        self.slip = self._on_boundary("slip", slip)
        if mirrors is not None and mirrors.facets:
            self.slip = mirrors.facets if mirrors.facets.is_whole_boundary else self.slip | mirrors.facets
        outlets = self._on_boundary("outflow", outflow)
        if self.slip.is_whole_boundary:  # then it means all that is not open
            self.slip = functools.reduce(operator.sub, [outlets, *(facets for _, facets in pressures)], self.slip)
        self._add_slip()
        self._add_outflow(outlets)
        loaded = [self._add_flux("neumann", tags, value) for tags, value in neumann.items()]
        for tags, value in (robin or {}).items():
            self._add_flux("robin", tags, value)
        for value, facets in pressures:
            self._add_pressure(value, facets, functools.reduce(operator.or_, loaded, self.slip))
        self.guarded = functools.reduce(operator.or_, self._fixed.values(), self.slip | outlets)

    @property
    def terms(self) -> list[Term]:
        """Both shares, with their labels."""
        return [
            Term(self.averaged, name="boundary data", time_level=AVERAGED),
            Term(self.implicit, name="impermeability", time_level=NEW),
        ]

    def openings(self) -> Facets:
        """Return the facets that a flow may cross. Collective."""
        return open_boundary(self._fixed, self.slip)

    def _on_boundary(self, keyword: str, tags: Tags) -> Facets:
        facets = Facets.of(self._equation.mesh, tags)
        if facets.interior:
            raise InputError(
                f"{keyword} needs a boundary, but {facets.interior} lies inside the domain or on a periodic seam. "
                "Leave it out. For a thin wall, give it a DirichletBC, or cut the mesh open there."
            )
        return facets

    def _warn(self, message: str) -> None:
        log(self._equation.mesh.comm, logging.WARNING, message)

    def _add_slip(self) -> None:
        """Leave out where the normal velocity is given: Nitsche's terms would swallow what flows in there."""
        asked = self.slip
        self.slip = asked - where_normal_is_fixed(asked, self._fixed)
        if asked & self._all_fixed and not asked.is_whole_boundary:
            self._warn(f"slip has no effect on boundary {asked & self._all_fixed}, where a DirichletBC holds")
        if self.slip:
            ds = self.slip.ds(self._equation.quadrature_degree)
            friction, impermeability = slip_terms(self._equation)
            self.averaged += friction * ds
            self.implicit += impermeability * ds

    def _add_outflow(self, outlets: Facets) -> None:
        if (closed := outlets & (self._all_fixed | self.slip)) and not outlets.is_whole_boundary:
            self._warn(f"outflow has no effect on boundary {closed}, where a DirichletBC or slip holds")
        if outlets:
            self.averaged += backflow_term(self._equation) * outlets.ds(self._equation.quadrature_degree)

    def _add_flux(self, keyword: str, tags: Tags, value: Expr) -> Facets:
        facets = Facets.of(self._equation.mesh, tags)
        v, n = self._equation.v, ufl.FacetNormal(self._equation.mesh)
        if facets.is_whole_boundary and not facets:
            raise InputError(f"{keyword} is given on the boundary, but this mesh has none. Use `forcing`.")
        if facets.interior and ufl.algorithms.analysis.has_type(value, ufl.classes.FacetNormal):
            raise InputError(
                f"the {keyword} data read the FacetNormal, but {facets.interior} lies inside the domain and has no "
                "outside. Write the direction as a vector."
            )
        if facets and not facets - self._all_fixed:
            self._warn(f"{keyword} has no effect on boundary {facets}, where a DirichletBC holds")
        self.averaged -= inner(value, v) * facets.ds() + ufl.avg(inner(value, v)) * facets.dS()
        if (on_slip := facets & self.slip) and not isinstance(value, ufl.classes.Zero):
            self.averaged += dot(value, n) * dot(v, n) * on_slip.ds()
            if FunctionalAssembler((dot(value, n) ** 2 - _NORMAL_SHARE * dot(value, value)) * on_slip.ds())() > 0:
                self._warn(f"boundary {on_slip} is a slip wall, so only the tangential part of its traction acts")
        return facets

    def _add_pressure(self, value: Expr, facets: Facets, taken: Facets) -> None:
        """Impose ``nu du/dn - p n = -value n``. Fixed pressure nodes would lose their continuity equations."""
        if facets.interior:
            raise InputError(
                f"a pressure is given on {facets.interior}, which lies inside the domain or on a periodic seam. "
                "Drive the flow with `forcing`, or with a force on that line in `neumann`."
            )
        equation, n = self._equation, ufl.FacetNormal(self._equation.mesh)
        closed = (facets & taken) | where_normal_is_fixed(facets - taken, self._fixed)
        if closed:
            self.levels.append((value, closed))
        if opening := facets - closed:
            self.averaged += value * dot(n, equation.v) * opening.ds(equation.quadrature_degree)
        if opening and equation.has_symmetric_stress:  # so that a developed flow passes undisturbed
            transposed = equation.nu * dot(n, grad(equation.u))
            self.averaged -= dot(transposed, equation.v) * opening.ds(equation.quadrature_degree)

    def require_unchanged(self) -> None:
        """Refuse what the terms cannot follow: a mirror that has turned, or a new value for a pressure. Collective."""
        if self._mirrors is not None:
            self._mirrors.require_unturned()
        for bc, value in zip(self.weak_bcs, self._pressure_values, strict=False):
            if not boundary_expression(bc) == value:
                raise InputError(
                    "a condition on the pressure was given a new value after the model was made. "
                    "Write it with a Constant or a Function, and assign to that."
                )

    def as_in_revision_1(self) -> "Boundaries":
        """Return the first revision's terms: each keyword over ``ds(tags)``, and fixed nodes for every condition."""
        equation = self._equation
        neumann, slip, outflow = self._given

        def measure(tags: Tags, degree: int | None = None) -> ufl.Measure:
            return ufl.ds(boundary_measure_id(equation.mesh, tags), domain=equation.mesh, degree=degree)

        literal = copy.copy(self)
        literal.averaged = literal.implicit = LPSForm()
        literal.weak_bcs = []
        literal.levels = []
        if Facets.of(equation.mesh, slip):
            friction, impermeability = slip_terms(equation)
            literal.averaged += friction * measure(slip, equation.quadrature_degree)
            literal.implicit += impermeability * measure(slip, equation.quadrature_degree)
        if Facets.of(equation.mesh, outflow):
            literal.averaged += backflow_term(equation) * measure(outflow, equation.quadrature_degree)
        for tags, value in neumann.items():
            literal.averaged -= inner(value, equation.v) * measure(tags)
        return literal
