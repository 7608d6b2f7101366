"""What every stabilization provides."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import ufl

from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.stabilization.capturing import capturing_viscosity
from firedrake_lps.stabilization.constants import DESIGN_NUMBERS, RULE_NUMBERS
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.scales import Scales

_NUMBERED_OPTIONS = {"rule": RULE_NUMBERS, "design": DESIGN_NUMBERS}


@dataclass(frozen=True)
class Terms:
    """A stabilization's share of the residual.

    Attributes
    ----------
    transport
        Treated in time like the convection.
    pressure
        Always taken at the new time level.
    controls_pressure
        Whether an equal-order pair is stable with these terms.
    energy
        The linear form whose value at the solution is the artificial dissipation, if that is not
        the sum of the other two.
    grad_div
        The weight of a term ``(div u, div v)`` among the others, which multigrid has to know of.
    """

    transport: Form | float = 0
    pressure: Form | float = 0
    controls_pressure: bool = False
    energy: Form | None = None
    grad_div: Expr | float = 0

    @property
    def dissipated(self) -> LPSForm:
        """`energy`, or else that sum."""
        return as_lps_form(self.transport) + self.pressure if self.energy is None else as_lps_form(self.energy)


@dataclass(frozen=True, kw_only=True, eq=False)
class Stabilization:
    """Base of all stabilizations. A new one overrides `terms`.

    Parameters
    ----------
    speed, length
        The flow's scales U and L, which give the parameters their units. By default they are
        the largest advecting speed and the domain's shortest extent.
    capturing
        True adds discontinuity capturing, which keeps over- and undershoots at layers near 1% or below. A number
        is its strength; see `capturing_viscosity`. A subclass that declares this name anew takes over its meaning.

    Attributes
    ----------
    models_turbulence
        Whether it is meant for scales that the mesh does not resolve. A run then does not warn of those.
    """

    models_turbulence: ClassVar[bool] = False

    speed: float | None = None
    length: float | None = None
    capturing: bool | float = False

    def __post_init__(self) -> None:
        if not isinstance(self._capturing, numbers.Real):
            raise InputError(f"capturing must be True, False or a strength such as 1.5, not {self.capturing!r}")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                require_positive(field.name, float(value), or_zero=field.name not in ("speed", "length"))

    @property
    def _capturing(self) -> bool | float:
        """The option, unless a subclass has declared a field of that name for a purpose of its own."""
        declared = self.__dataclass_fields__["capturing"]
        return self.capturing if declared is Stabilization.__dataclass_fields__["capturing"] else False

    def terms(self, equation: Equation) -> Terms:
        """Return what this method adds to the Galerkin residual."""
        raise NotImplementedError

    def scales(self, equation: Equation, patches: Patches) -> Scales:
        """Return the scales on the given patches."""
        return Scales(equation, patches, self.speed, self.length)

    def checked_terms(self, equation: Equation) -> Terms:
        """Return `terms` with any capturing, unless they leave an unstable pair's pressure undetermined."""
        terms = self.terms(equation)
        if equation.is_flow and not equation.is_inf_sup_stable and not terms.controls_pressure:
            raise InputError(
                f"this {type(self).__name__} has no pressure stabilization, which equal-order elements need. "
                "Leave out `stabilization`, or use SUPGPSPG(), or a pressure of lower degree than the velocity."
            )
        is_transported = not isinstance(equation.wind, ufl.classes.Zero)
        return self._with_capturing(terms, equation) if self._capturing and is_transported else terms

    def _with_capturing(self, terms: Terms, equation: Equation) -> Terms:
        u, strength = equation.u, float(self.capturing)
        needed = capturing_viscosity(u, equation.strong_residual, equation.wind, equation.space, strength=strength)
        diffusion = ufl.max_value(needed - equation.nu_along_wind, 0) * ufl.inner(ufl.grad(u), ufl.grad(equation.v))
        # The viscosity depends on the time derivative, which a state alone does not tell.
        return dataclasses.replace(
            terms, transport=as_lps_form(terms.transport) + diffusion * equation.dx, energy=terms.dissipated
        )

    def settings(self) -> dict[str, Any]:
        """Return the options as plain values, for a checkpoint."""
        settings = {"method": type(self).__name__} | _plain_fields(self)
        for option, numbers_by_name in _NUMBERED_OPTIONS.items():  # stored runs know these by the papers' numbers
            if isinstance(settings.get(option), str):
                settings[option] = numbers_by_name.get(settings[option], settings[option])
        return settings


@dataclass(frozen=True, kw_only=True, eq=False)
class Galerkin(Stabilization):
    """No stabilization, for comparison."""

    def terms(self, equation: Equation) -> Terms:
        """Return nothing."""
        return Terms()


def _plain_fields(options: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return _plain_fields(value)
        if isinstance(value, str | bool | int | None):
            return value
        return float(value) if isinstance(value, numbers.Real) else "user-defined"

    return {field.name: plain(getattr(options, field.name)) for field in dataclasses.fields(options)}
