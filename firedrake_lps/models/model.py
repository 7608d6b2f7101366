"""An equation in space and time, ready for the steady solver, the time stepper and the run loop."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions, boundary_expression
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets, is_own_number
from firedrake_lps.meshes.tags import require_numbers
from firedrake_lps.models.data import as_conditions, require_function
from firedrake_lps.models.dissipation import Dissipation
from firedrake_lps.models.fields import Fields
from firedrake_lps.models.formulation import Formulation
from firedrake_lps.models.own_form import OwnFlow, with_wind
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute, without_aliases
from firedrake_lps.models.terms import Term, TermsLike, as_terms
from firedrake_lps.models.time_levels import evolving_components, split_by_time_level
from firedrake_lps.projection.algebra import action
from firedrake_lps.projection.fields import DomainExtent, PatchField, all_coefficients, patch_fields
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import select


class Model:
    """Your own residual, written with `Dt` and, if you like, `lagged` and LPS terms.

    Parameters
    ----------
    state
        The unknown. It holds the initial condition, and then the solution.
    residual
        A form with one test function, or a list of forms and of `Term`. Fields without `Dt`, such as a pressure, are
        algebraic: their equations are always taken at the new time level.
    fields
        A name and a role for each part of the state, in its order: ``"velocity"``, ``"pressure"``, ``"scalar"``,
        ``"global"`` or ``"other"``. With a velocity and a pressure, the model gets what a built-in flow has:
        multigrid, continuation, the dissipations, and the null space of an enclosed flow.
    bcs
        Dirichlet conditions.
    time
        The Constant that the data depend on. The stepper sets it.
    nullspace
        As in Firedrake. It is taken to be the transpose's null space too.
    wind
        The advecting velocity, for the Courant number and for fluxes. By default it is what `lagged` marks, or else
        the velocity.

    Attributes
    ----------
    viscosity_factor
        A Constant that multiplies the viscosity, for steady continuation, or None.
    """

    viscosity_factor: fd.Constant | None = None

    def __init__(
        self,
        state: fd.Function,
        residual: TermsLike | Formulation,
        *,
        fields: Mapping[str, str] | None = None,
        bcs: BoundaryConditions = None,
        time: fd.Constant | None = None,
        nullspace: backend.Nullspace | None = None,
        wind: Expr | None = None,
    ) -> None:
        require_function(state)
        self.state = state
        self.mesh = backend.mesh_of(state.function_space())
        self.dimension = self.mesh.topological_dimension
        self.bcs = as_conditions(bcs, state)
        self.time = fd.Constant(0.0) if time is None else time
        if not isinstance(self.time, fd.Constant):
            raise InputError(f"time must be a Constant, not a {type(time).__name__}")
        self.nullspace = nullspace
        if isinstance(residual, Formulation):
            _require_residual(residual)
            self._adopt(residual)
        else:
            self._adopt(self._formulate(as_terms(residual), fields, wind))

    def _formulate(self, terms: list[Term], roles: Mapping[str, str] | None, wind: Expr | None) -> Formulation:
        fields = Fields.of(self.state) if roles is None else Fields.declared(self.state, roles)
        formulation = with_wind(Formulation(fields=fields, terms=terms), wind)
        _require_residual(formulation)
        if fields.velocity is None or fields.pressure is None:
            return formulation
        flow = OwnFlow(formulation, fields.velocity, fields.pressure)
        has_own_factor = self.viscosity_factor is not None
        if not has_own_factor:
            self.viscosity_factor = fd.Constant(1.0)
        formulation = flow.formulation(self.bcs, None if has_own_factor else self.viscosity_factor)
        null_space = flow.null_space(self.bcs) if self.nullspace is None else None
        return dataclasses.replace(formulation, null_space=null_space)

    def _adopt(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self.residual = formulation.residual
        if formulation.null_space is not None:
            self.nullspace = formulation.null_space.basis

    def revert_to_revision(self, revision: int) -> bool:
        """Go on with an earlier revision of the discretization, for a stored run; return whether the terms differ."""
        present = self.formulation
        earlier = self._formulation_in(revision)
        has_changed = _signature(earlier) != _signature(present)
        if has_changed and self.residual is present.residual:
            self._adopt(earlier)
        else:
            self._keep_terms_in(revision)
        for field in patch_fields(self.residual.expressions()):
            if isinstance(field, DomainExtent):
                field.refresh()
                field.is_frozen = True
        return has_changed

    def _keep_terms_in(self, revision: int) -> None:
        is_as_formulated = self.residual is self.formulation.residual
        self.formulation = dataclasses.replace(self.formulation, revision=revision)
        if is_as_formulated:
            self.residual = self.formulation.residual

    def _formulation_in(self, revision: int) -> Formulation:
        return dataclasses.replace(self.formulation, revision=revision)

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The parts of the state, by the names that output files use."""
        return {field.name: field.function for field in self.formulation.fields}

    def time_levels(self) -> tuple[LPSForm, LPSForm]:
        """Split the residual into what a scheme may average over time levels, and what is always implicit."""
        is_as_formulated = self.residual is self.formulation.residual
        terms = self.formulation.terms if is_as_formulated else [Term(self.residual)]
        averaged, implicit = split_by_time_level(terms, evolving_components(self.residual))
        return without_aliases(averaged, self.state), without_aliases(implicit, self.state)

    def by_kind(self, differential: Expr, algebraic: Expr) -> Expr:
        """Return a state that takes its components with a time derivative from one state, and the rest from another."""
        return select(evolving_components(self.residual), differential, algebraic)

    def normalize(self) -> None:
        """Fix what the equations leave free. It is called after each solve.

        An enclosed flow's pressure gets zero mean, unless a condition sets another level.
        """
        if self.formulation.null_space is not None:
            self.formulation.null_space.set_level()

    def artificial_dissipation_form(self) -> LPSForm:
        """Return the functional S(u, u) of the state."""
        dissipated = self.formulation.dissipated
        if dissipated is None or not dissipated.arguments():
            return LPSForm()
        return substitute(action(dissipated, self.state), Lagged, self.state)

    def diagnostics(self) -> dict[str, float]:
        """Return the numbers that a run's history records at each step.

        A flow has its kinetic energy, Braack and Burman's dissipations ``|sqrt(nu) grad u|`` and ``sqrt(S(u, u))``, and
        the L2 norm of the divergence's error. They are per unit density, unless it has a `density`. A scalar has its L2
        norm and the dissipations. One in a flow has its total, and the share of its dissipation that is artificial.
        """
        values = {} if self._dissipation is None else self._dissipation()
        for scalar in self.formulation.scalars:
            values |= scalar.diagnostics()
        return values

    @cached_property
    def _dissipation(self) -> Dissipation | None:
        equation = self.formulation.equation
        if equation is None:
            return None
        return Dissipation(equation, self.artificial_dissipation_form(), self.formulation.density)

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        return {}

    def _expressions(self) -> list[Any]:
        forms = [*self.formulation.written.expressions(), *self.residual.expressions()]
        return [*forms, *map(boundary_expression, self.bcs)]

    def constants(self) -> dict[str, fd.Constant]:
        """Return the Constants that the residual and the conditions read, by label. Checkpoints keep their values."""
        expressions = self._expressions()
        weights = [w for form in expressions if isinstance(form, ufl.FormSum) for w in form.weights()]
        indirect = [*(field.operand for field in patch_fields(expressions)), *map(ufl.as_ufl, weights)]
        # Stored runs know them by their places in this list, so new kinds go to its end.
        found = dict.fromkeys([*_constants_by_age(expressions), *_constants_by_age(indirect)])
        ordered = [constant for constant in found if constant not in {self.time, self.viscosity_factor}]
        return {_label(constant, index): constant for index, constant in enumerate(ordered)}

    def coefficients(self) -> list[fd.Function]:
        """Return the Functions that they read besides the state. Checkpoints keep these too."""
        own = set(backend.storage_of(self.state))
        given = [f for f in all_coefficients(self._expressions()) if not isinstance(f, Rate | PatchField)]
        others = [f for f in given if not set(backend.storage_of(f)) <= own]
        # By age, as stored runs know them. Format 1 left out those that this puts last.
        return sorted(others, key=lambda f: backend.storage_of(f)[0] in own or backend.is_real(f))


def essential_bcs(model: Model) -> list[fd.DirichletBC]:
    """Return the conditions that fix nodes."""
    return model.formulation.essential(model.bcs)


def _require_residual(formulation: Formulation) -> None:
    residual, state = formulation.residual, formulation.state
    if [argument.function_space() for argument in residual.arguments()] != [state.function_space()]:
        raise InputError("the residual must have a test function in the state's space, and no trial function")
    if any(marker.unknown is not state for kind in (Rate, Lagged) for marker in placeholders(residual, kind)):
        raise InputError("Dt and lagged must be applied to the state or to split(state), not to another Function")
    _require_facets(residual, backend.mesh_of(state.function_space()))


def _require_facets(residual: LPSForm, mesh: backend.Mesh) -> None:
    """Refuse a tag that the residual integrates over with the wrong measure alone, which would add nothing."""
    has_facets: dict[Any, bool] = {}
    for integral in residual.integrals():
        tag = integral.subdomain_id()
        is_on_facets = integral.integral_type() in ("exterior_facet", "interior_facet")
        if is_on_facets and integral.ufl_domain() is mesh and not is_own_number(mesh, tag):
            require_numbers(mesh, tag)
            has_facets[tag] = has_facets.get(tag) or isinstance(tag, str) or bool(Facets.of_integral(integral))
    for tag in (tag for tag, is_found in has_facets.items() if not is_found):
        facets = Facets.of(mesh, tag)
        where, measure = ("on the boundary", "ds") if facets.exterior else ("inside the domain", "dS")
        if facets:
            raise InputError(
                f"the facets with the tag {facets} lie {where}. Integrate over them with {measure}({tag})."
            )


def _signature(formulation: Formulation) -> list[Any]:
    """Return what two formulations of one model share if they lead to the same steps."""
    levels = split_by_time_level(formulation.terms, evolving_components(formulation.residual))
    forms = [LPSForm(ufl.Form(level.integrals()), level.terms).unprojected() for level in levels]
    signatures = ["" if form.empty() else form.signature() for form in forms]
    weak_bcs = [] if formulation.boundaries is None else formulation.boundaries.weak_bcs
    return [*signatures, formulation.derived_components, len(weak_bcs)]


def _constants_by_age(expressions: Iterable[Any]) -> list[fd.Constant]:
    found = {constant for expression in expressions for constant in backend.constants_in(expression)}
    return sorted(found, key=lambda constant: constant.count())


def _label(constant: fd.Constant, index: int) -> str:
    return f"{index + 1}" if constant.name == f"constant_{constant.count()}" else f"{index + 1} ({constant.name})"
