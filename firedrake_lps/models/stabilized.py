"""What the built-in models share: a transport equation, a stabilization, and their dissipation."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl import div, grad, inner

from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.assembly.measures import measure, root
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, choose, require_positive
from firedrake_lps.meshes.tags import boundary_measure_id
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, substitute, without_aliases
from firedrake_lps.projection.algebra import action
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.stabilization.base import Stabilization
from firedrake_lps.stabilization.defaults import checked_method
from firedrake_lps.stabilization.equation import Equation

Data: TypeAlias = Expr | float
VectorData: TypeAlias = Data | Sequence[Data] | np.ndarray
BoundaryData: TypeAlias = Mapping[Any, VectorData] | None

# The share of (div b) u in each form. Integrated by parts, these are the usual forms with their outflow terms.
CONVECTION_FORMS = {"convective": 0.0, "skew": 0.5, "divergence": 1.0}


class StabilizedModel(Model):
    """An `Equation` with its Galerkin terms and a stabilization."""

    def __init__(
        self,
        state: fd.Function,
        equation: Equation,
        *,
        stabilization: Stabilization | None,
        convection: str,
        neumann: BoundaryData,
        extra: Form | float,
        constraint: Form | float = 0,
        bcs: BoundaryConditions,
        time: fd.Constant | None,
    ) -> None:
        self.equation, self._convection = equation, convection
        self.stabilization, terms = checked_method(stabilization, equation)
        u, v, dx = equation.u, equation.v, equation.dx
        transport = equation.along_wind(u) + choose("convection", convection, CONVECTION_FORMS) * div(equation.wind) * u
        galerkin = (inner(equation.viscous_flux(u), grad(v)) + inner(transport + equation.reaction * u, v)) * dx
        galerkin -= inner(equation.forcing, v) * dx
        for tags, flux in (neumann or {}).items():
            galerkin -= inner(as_data("Neumann data", flux, v.ufl_shape), v) * ufl.ds(
                boundary_measure_id(equation.mesh, tags), domain=equation.mesh
            )
        self._terms = terms
        self._averaged = as_lps_form(galerkin) + terms.transport + extra
        self._implicit = as_lps_form(inner(equation.rate, v) * dx) + constraint + terms.pressure
        self._energy = terms._dissipated
        is_transported = not _is_zero(equation.wind) and as_lps_form(terms.transport).arguments()
        self._needs_viscosity = not (is_transported or as_lps_form(extra).arguments()) and _is_zero(equation.reaction)
        super().__init__(state, self._averaged + self._implicit, bcs=bcs, time=time, wind=equation.wind)

    def time_levels(self) -> tuple[LPSForm, LPSForm]:
        """Split the residual into what a scheme may average over time levels, and what is always implicit."""
        return without_aliases(self._averaged, self.state), without_aliases(self._implicit, self.state)

    def _require_steady_state(self) -> None:
        if self._needs_viscosity and self.settings()["nu"] == 0:
            raise InputError(
                "with nu = 0, a steady state is determined only by a reaction, or by a wind with a stabilization "
                "other than Galerkin(). Give one of these, or nu > 0, or use a TimeStepper."
            )

    def artificial_dissipation_form(self) -> LPSForm:
        """Return the functional S(u, u) of the state."""
        return (
            substitute(action(self._energy, self.state), Lagged, self.state) if self._energy.arguments() else LPSForm()
        )

    def _squares(self) -> dict[str, Form]:
        """Return the functionals whose square roots go into the history."""
        u = self.equation.u
        return {
            "physical_dissipation": inner(self.equation.viscous_flux(u), grad(u)) * self.equation.dx,
            "artificial_dissipation": self.artificial_dissipation_form(),
        }

    @cached_property
    def _functionals(self) -> dict[str, FunctionalAssembler]:
        u = self.equation.u
        forms = {"l2_norm": inner(u, u) * self.equation.dx} | self._squares()
        return {name: FunctionalAssembler(form) for name, form in forms.items()}

    def diagnostics(self) -> dict[str, float]:
        """Return the L2 norm, and Braack and Burman's dissipations ``|sqrt(nu) grad u|`` and ``sqrt(S(u, u))``."""
        return {name: root(measure(functional)) for name, functional in self._functionals.items()}

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        nu = self.equation.nu
        return {
            "model": type(self).__name__,
            "nu": "variable" if ufl.domain.extract_domains(nu) else float(nu),
            "convection": self._convection,
            "stabilization": self.stabilization.settings(),
        }


def as_data(name: str, value: VectorData | None, shape: tuple[int, ...]) -> Expr:
    """Return a coefficient as a UFL expression of the right shape. None and 0 stand for zero."""
    if value is None or (isinstance(value, numbers.Real) and value == 0):
        return ufl.zero(shape)
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    if not isinstance(value, Expr | numbers.Real | tuple | list | np.ndarray):
        raise InputError(f"{name} must be a number or a UFL expression, not a {type(value).__name__}")
    expression: Expr = ufl.as_vector(list(value)) if isinstance(value, tuple | list | np.ndarray) else ufl.as_ufl(value)
    if expression.ufl_shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {expression.ufl_shape}")
    return expression


def as_viscosity(nu: Data) -> Expr:
    """Return a viscosity or diffusivity, which must not be negative where that can be told at once."""
    if isinstance(nu, numbers.Real) or (isinstance(nu, fd.Constant) and not nu.ufl_shape):
        require_positive("nu", float(nu), or_zero=True)
    viscosity = as_data("nu", nu, ())
    return fd.Constant(0.0) if _is_zero(viscosity) else viscosity  # UFL would drop the terms, and their rank


def _is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)
