"""The formulation of a user's own residual. Once its fields have roles, the physics is read from the form."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import firedrake as fd
import ufl
from ufl import div, grad, inner

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.models.conditions import fixed_facets, open_boundary
from firedrake_lps.models.data import is_zero
from firedrake_lps.models.fields import Field, Role
from firedrake_lps.models.fluid import Fluid
from firedrake_lps.models.formulation import Formulation
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute, without_aliases
from firedrake_lps.models.pressure_null_space import PressureNullSpace
from firedrake_lps.models.terms import sum_of
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.factors import Derivative, Factors, coefficients_of, factors_in_cells
from firedrake_lps.projection.fields import patch_maximum, with_cell_sizes_as_fields
from firedrake_lps.projection.forms import LPSForm, total
from firedrake_lps.projection.rows import rows_of
from firedrake_lps.stabilization.base import Galerkin
from firedrake_lps.stabilization.equation import Equation, default_quadrature_degree

_TINY = 1e-200  # a squared viscosity


def with_wind(formulation: Formulation, given: Expr | None) -> Formulation:
    """Add the advecting velocity: the given one, else the one that `lagged` marks, else the velocity."""
    state = formulation.state
    shape = (backend.mesh_of(state.function_space()).geometric_dimension,)
    if given is not None and getattr(given, "ufl_shape", None) != shape:
        raise InputError(f"wind must be a UFL vector of shape {shape}")
    for marker in placeholders(formulation.residual, Lagged):
        if marker.part.ufl_shape == shape and (given is None or given == marker.part):
            return dataclasses.replace(formulation, wind=ufl.replace(marker.part, {state: marker}))
    velocity = formulation.fields.velocity
    default = None if velocity is None else velocity.unknown
    return dataclasses.replace(formulation, wind=default if given is None else given)


class OwnFlow:
    """Reads the density, the viscosity and the signs of the pressure's terms from the integrals over the cells."""

    def __init__(self, formulation: Formulation, velocity: Field, pressure: Field) -> None:
        self._formulation = formulation
        self._velocity, self._pressure = velocity, pressure
        self._state = formulation.state
        self._mesh = backend.mesh_of(velocity.space)
        self._domain = ~Regions(self._mesh, ())
        physics = without_aliases(sum_of(t for t in formulation.terms if not t.is_stabilization), self._state)
        self._rates = placeholders(physics, Rate)
        self._factors = factors_in_cells(substitute(physics, Lagged, self._state).integrals(), self._mesh)
        self._density = self._find_density()
        self._gradient_sign = -self._coupling(velocity, pressure)
        self._divergence_sign = self._coupling(pressure, velocity)

    def formulation(self, bcs: Sequence[fd.DirichletBC], viscosity_factor: fd.Constant | None) -> Formulation:
        """Return the formulation with its fluid. A `viscosity_factor` that the form does not read is made to act."""
        equation = self._equation(1 if viscosity_factor is None else viscosity_factor)
        labelled = sum_of(term for term in self._formulation.terms if term.is_stabilization)
        labelled = without_aliases(labelled, self._state)
        physics = [term for term in self._formulation.terms if not term.is_stabilization]
        projected = without_aliases(LPSForm(terms=sum_of(physics).terms), self._state)
        labelled_factors = factors_in_cells(labelled.integrals(), self._mesh)
        grad_div = self._grad_div(self._factors)
        fixed = fixed_facets(self._state.function_space(), self._velocity.index, bcs)
        fluid = Fluid(
            velocity=self._velocity,
            pressure=self._pressure,
            equation=equation,
            grad_div=grad_div + self._grad_div(labelled_factors),
            method=Galerkin(),
            pressure_terms=rows_of(projected + LPSForm(terms=labelled.terms), self._pressure.components),
            guarded=functools.reduce(operator.or_, fixed.values()),
            openings=functools.partial(open_boundary, fixed, Facets.of(self._mesh, ())),
            domain=self._domain,
            density=self._density,
            pressure_factor=self._gradient_sign * self._divergence_sign / self._density,
        )
        unlabelled_grad_div = self._density * grad_div * div(equation.u) * div(equation.v) * equation.dx
        return dataclasses.replace(
            self._formulation,
            equation=equation,
            fluid=fluid,
            dissipated=self._as_energy(total([labelled, projected, unlabelled_grad_div])),
            continuation=None if viscosity_factor is None else self._continuation(fluid, viscosity_factor),
        )

    def null_space(self, bcs: Sequence[fd.DirichletBC]) -> PressureNullSpace | None:
        """Return the constant pressure mode, if the flow is enclosed. Collective."""
        is_scalable = not ufl.domain.extract_domains(self._divergence_sign)
        form = self._formulation.residual / self._divergence_sign if is_scalable else self._formulation.residual
        dx = ufl.dx(domain=self._mesh, degree=default_quadrature_degree(self._velocity.space))
        found = PressureNullSpace.of(self._velocity, self._pressure, form, bcs, dx, self._domain)
        if found is not None and not is_scalable:
            found.mass_balances = []
        return found

    def _coefficient(self, row: Derivative, column: Derivative, factors: Factors | None = None) -> Expr:
        """Return what multiplies a derivative of the state, where the test function has another."""
        factor = (self._factors if factors is None else factors)[row]
        return with_cell_sizes_as_fields(coefficients_of(factor, self._state)[column])

    def _find_density(self) -> Expr:
        """Return the factor of ``Dt(u)``, else that of the convection, else one."""
        first, second = self._velocity.components[:2]
        momentum = self._factors[Derivative(first)]
        inertia = sum(coefficients_of(momentum, rate)[Derivative(first)] for rate in self._rates)
        if not is_zero(ufl.as_ufl(inertia)):
            return inertia
        advecting_speed = self._coefficient(Derivative(first), Derivative(first, (1,)))
        convection = coefficients_of(advecting_speed, self._state)[Derivative(second)]
        return ufl.as_ufl(1.0) if is_zero(convection) else convection

    def _coupling(self, tested: Field, other: Field) -> Expr:
        """Return the factor of ``(div u, q)`` or of ``(p, div v)``, whether or not it is integrated by parts."""
        velocity, pressure = self._velocity.components[0], self._pressure.components[0]
        usual = {self._velocity: Derivative(velocity, (0,)), self._pressure: Derivative(pressure)}
        by_parts = {self._velocity: Derivative(velocity), self._pressure: Derivative(pressure, (0,))}
        factor = self._coefficient(usual[tested], usual[other])
        if is_zero(factor):
            factor = -self._coefficient(by_parts[tested], by_parts[other])
        if is_zero(factor):
            raise InputError(
                f"the equation of {tested.name} does not read {other.name} as an incompressible flow's does. "
                "Check the order of `fields`."
            )
        return factor

    def _viscosities(self) -> tuple[Expr, Expr]:
        """Return the factors of ``grad u`` and of its transpose in the stress."""
        first, second = self._velocity.components[:2]
        shear, transposed = Derivative(first, (1,)), Derivative(second, (0,))
        along_y = self._coefficient(shear, shear)
        along_x = self._coefficient(transposed, transposed)
        oblique = self._coefficient(Derivative(first, (0,)), shear)
        # Streamline diffusion leaves the smaller eigenvalue of the diffusion tensor as it is.
        spread = ufl.sqrt(((along_x - along_y) / 2) ** 2 + oblique**2 + _TINY)
        isotropic = along_y if is_zero(oblique) else ufl.max_value((along_x + along_y) / 2 - spread, 0)
        return isotropic, self._coefficient(shear, transposed)

    def _grad_div(self, factors: Factors) -> Expr:
        """Return the weight of ``(div u, div v)`` per unit density. A negative one is part of the stress."""
        first, second = self._velocity.components[:2]
        weight = self._coefficient(Derivative(first, (0,)), Derivative(second, (1,)), factors) / self._density
        return weight if is_zero(weight) else ufl.max_value(weight, 0)

    def _equation(self, viscosity_factor: fd.Constant | float) -> Equation:
        viscosity, transposed = self._viscosities()
        first = Derivative(self._velocity.components[0])
        reaction = self._coefficient(first, first)
        reads_state = self._state in ufl.algorithms.extract_coefficients(reaction)  # as the convection does
        unknown = self._velocity.unknown
        return Equation(
            u=unknown,
            v=self._velocity.test,
            space=self._velocity.space,
            p=self._pressure.unknown,
            q=self._pressure.test,
            pressure_space=self._pressure.space,
            rate=ufl.zero(unknown.ufl_shape),
            nu=fd.Constant(0.0) if is_zero(viscosity) else viscosity_factor * viscosity / self._density,
            wind=self._formulation.wind,
            reaction=ufl.zero() if reads_state else reaction / self._density,
            forcing=ufl.zero(unknown.ufl_shape),
            has_symmetric_stress=not is_zero(transposed),
            quadrature_degree=default_quadrature_degree(self._velocity.space),
        )

    def _as_energy(self, form: LPSForm) -> LPSForm:
        """Return the flow's rows of a form, scaled so that testing with the state gives an energy per unit density."""
        if not form.arguments():
            return LPSForm()
        test = form.arguments()[0]
        pressure_weight = self._gradient_sign / (self._divergence_sign * self._density)
        weights = dict.fromkeys(self._velocity.components, 1 / self._density)
        weights[self._pressure.components[0]] = pressure_weight
        scaled = [weights.get((place,), 0) * entry for place, entry in enumerate(test)]
        return replace(form, {test: ufl.as_vector(scaled)})

    def _continuation(self, fluid: Fluid, factor: fd.Constant) -> LPSForm:
        """Return the diffusion that multiplies the viscosity and each scalar's diffusivity by a factor."""
        weights = {self._velocity: (1 - 1 / factor) * self._density * fluid.scales.nu}
        for scalar in self._formulation.fields.with_role(Role.SCALAR):
            slope = Derivative(scalar.components[0], (0,))
            diffusivity = self._coefficient(slope, slope)
            if ufl.domain.extract_domains(diffusivity):  # which then counts as given in the Jacobian
                diffusivity = patch_maximum(Patches.of(self._mesh, "cell"), diffusivity, 2)
            weights[scalar] = (factor - 1) * diffusivity
        dx = fluid.equation.dx
        return total(weight * inner(grad(field.unknown), grad(field.test)) * dx for field, weight in weights.items())
