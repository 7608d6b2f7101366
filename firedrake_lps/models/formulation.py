"""A model's fields and terms, and all that the solvers, the schemes and the diagnostics derive from them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.models.boundaries import Boundaries
from firedrake_lps.models.bounds import Bounds
from firedrake_lps.models.carried import CarriedScalar
from firedrake_lps.models.courant import CrossingRate
from firedrake_lps.models.fields import Field, Fields
from firedrake_lps.models.fluid import Fluid
from firedrake_lps.models.placeholders import without_aliases
from firedrake_lps.models.pressure_null_space import PressureNullSpace
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.models.terms import Term, sum_of
from firedrake_lps.models.time_levels import derived_components
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import Component
from firedrake_lps.stabilization.equation import Equation

# Of the discretization. A stored run keeps its own; docs/checkpoint-format.md lists what they differ in.
REVISION = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Formulation:
    """What the package knows of a model. It stands apart from the `Model`, so that subclasses may use any names.

    Attributes
    ----------
    wind
        The advecting velocity, if there is one.
    equation
        That of the velocity, or of a built-in model's scalar.
    dissipated
        The linear form whose value at the state is that equation's artificial dissipation.
    scalars
        Those that a built-in flow carries.
    bounds
        Of the fields that the solvers are to keep within them.
    boundaries
        What a built-in model's boundary keywords come to.
    continuation
        What a steady solve adds to the terms, so that the model's `viscosity_factor` acts.
    needs_viscosity
        Whether nothing else determines a steady state.
    density
        What turns the results of equations that are written per unit density into physical ones.
    """

    fields: Fields
    terms: Sequence[Term]
    wind: Expr | None = None
    equation: Equation | None = None
    dissipated: LPSForm | None = None
    fluid: Fluid | None = None
    scalars: Sequence[CarriedScalar] = ()
    bounds: Mapping[Field, Bounds] = dataclasses.field(default_factory=dict)
    boundaries: Boundaries | None = None
    null_space: PressureNullSpace | None = None
    continuation: LPSForm | None = None
    needs_viscosity: bool = False
    density: float = 1.0
    revision: int = REVISION

    @property
    def state(self) -> fd.Function:
        """The unknown."""
        return self.fields[0].state

    @property
    def output_factors(self) -> dict[str, float]:
        """By name, those of the fields that are shown in other units than the state has."""
        pressure = self.fields.pressure
        return {} if pressure is None or self.density == 1 else {pressure.name: self.density}

    @cached_property
    def written(self) -> LPSForm:
        """The sum of the terms."""
        return sum_of(self.terms)

    @cached_property
    def residual(self) -> LPSForm:
        """The same, with views of the state written as its components."""
        return without_aliases(self.written, self.state)

    @cached_property
    def derived_components(self) -> set[Component]:
        """The components without `Dt` that have a value of their own at a step's old time."""
        return derived_components(self.residual, self.fields) if self.revision > 1 else set()

    def built_in_equation(self, field: Field) -> Equation | None:
        """Return a field's equation, if the package has written its terms."""
        if self.boundaries is not None and field.index == 0:
            return self.equation
        return next((scalar.equation for scalar in self.scalars if scalar.field.index == field.index), None)

    def essential(self, bcs: Sequence[fd.DirichletBC]) -> list[fd.DirichletBC]:
        """Return the conditions that fix nodes. The residual has terms for any others."""
        weak = [] if self.boundaries is None else self.boundaries.weak_bcs
        return [bc for bc in bcs if not any(bc is other for other in weak)]

    def require_usable_data(self, time: fd.Constant) -> None:
        """Refuse data that admit no solution at the present time. Collective."""
        if self.boundaries is not None:
            self.boundaries.require_unchanged()
        for balance in () if self.null_space is None else self.null_space.mass_balances:
            balance.require(time)

    def require_steady_state(self) -> None:
        """Refuse equations that are known to be ill posed without their time derivatives."""
        if self.equation is None or not self.needs_viscosity or ufl.domain.extract_domains(self.equation.nu):
            return
        if not self.equation.nu.ufl_shape and float(self.equation.nu) == 0:
            raise InputError(
                "with nu = 0, a steady state is determined only by a reaction, or by a wind with a stabilization "
                "other than Galerkin(). Give one of these, or nu > 0, or use a TimeStepper."
            )

    def smoothing(self, rate: Expr | float, theta: Expr | float) -> Smoothing:
        """Return what the preconditioners need for a step: `rate` times Dt, and `theta` times the rest."""
        if (fluid := self.fluid) is None:
            return Smoothing()
        is_enclosed = self.null_space is not None and fluid.domain.is_everything  # perhaps by a user's own terms
        schur = partial(fluid.schur_complement, rate, theta, is_enclosed=is_enclosed)
        return dataclasses.replace(fluid.smoothing(rate, theta), schur=schur)

    def courant_rate(self) -> float | None:
        """Return the Courant number of a step of one unit of time, if there is an advecting velocity. Collective."""
        return None if self._crossing_rate is None else self._crossing_rate()

    @cached_property
    def _crossing_rate(self) -> CrossingRate | None:
        mesh = backend.mesh_of(self.state.function_space())
        return None if self.wind is None else CrossingRate.of(mesh, self.wind)

    def likely_cause(self) -> str:
        """Return sentences to add to the error of a failed solve, which has left the last good state. Collective."""
        if self.fluid is None or not self.fluid.has_backflow():
            return ""
        remedy = "add a term against backflow" if self.boundaries is None else "pass its tag as `outflow`"
        return f". Fluid enters through an open boundary, which is unstable: {remedy}, or move it away."

    def denormalized(self, derivative: np.ndarray) -> np.ndarray:
        """Apply the transpose of `Model.normalize` to a functional's derivative by the state."""
        return derivative if self.null_space is None else self.null_space.without_level(derivative)
