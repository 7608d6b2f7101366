"""The local scales that stabilization parameters are built from, and the papers' rules."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl import max_value

from firedrake_lps.backend import Expr
from firedrake_lps.meshes.patches import Patches, shortest_extent
from firedrake_lps.projection import fields
from firedrake_lps.stabilization.constants import EQUAL_ORDER_MU0, INF_SUP_MU0, RULE_NUMBERS
from firedrake_lps.stabilization.equation import Equation, operator_norm

_INNER_LATTICE = 5  # the least order that has several points inside a tetrahedron


class Scales:
    """What a parameter rule may use. Each is a number or a UFL expression that is constant on each patch.

    Attributes
    ----------
    h
        The patch's diameter, but at most four times its thickness.
    k
        The polynomial degree.
    """

    def __init__(self, equation: Equation, patches: Patches, speed: float | None, length: float | None) -> None:
        self._equation, self._patches, self._speed, self._length = equation, patches, speed, length
        self.h, self.k = fields.patch_size(patches, thin=True), equation.degree

    @cached_property
    def local_speed(self) -> Expr:
        """The largest speed of the wind on the patch."""
        return self._largest_speed(anywhere=False)

    @cached_property
    def inner_speed(self) -> Expr:
        """The same at a few points inside the cells. In turbulence, the speed at a vertex jumps from step to step."""
        square = ufl.inner(self._equation.wind, self._equation.wind)
        if ufl.domain.extract_domains(square):
            square = fields.patch_maximum(self._patches, square, _INNER_LATTICE, inside=True)
        return ufl.sqrt(square)

    @cached_property
    def speed(self) -> Expr:
        """U: the stabilization's `speed`, or else the largest speed of the wind anywhere."""
        if self._speed is not None:
            return self._speed * self._largest(ufl.as_ufl(self._equation.capacity))
        largest, least = self._largest_speed(anywhere=True), self._equation.least_speed
        return largest if least is None or isinstance(largest, ufl.classes.Zero) else max_value(largest, least)

    @cached_property
    def length(self) -> float:
        """L: the stabilization's `length`, or else the shortest side of the domain's bounding box."""
        return shortest_extent(self._patches.mesh) if self._length is None else self._length

    @cached_property
    def extent(self) -> Expr | float:
        """L too, but as an expression that follows a mesh that moves."""
        return fields.DomainExtent.of(self._patches, ufl.zero()) if self._length is None else self._length

    @cached_property
    def nu(self) -> Expr:
        """The largest viscosity on the patch."""
        nu = self._equation.nu
        return self._largest(operator_norm(nu) if nu.ufl_shape else nu)

    @cached_property
    def nu_along_wind(self) -> Expr:
        """The same; of a matrix, only the part that acts along the wind."""
        return self._largest(self._equation.nu_along_wind) if self._equation.nu.ufl_shape else self.nu

    @cached_property
    def reaction(self) -> Expr:
        """The largest size of the reaction coefficient on the patch."""
        return self._largest(operator_norm(self._equation.reaction))

    def transit_time(self, speed: Expr, power: int = 2) -> Expr:
        """Return h / (speed k^power), or h^2 / (nu k^(2 power)) where diffusion is faster."""
        spacing = self.h / self.k**power
        return time_scale(self, max_value(speed, self.nu_along_wind / spacing) / spacing)

    def within_drag(self, time: Expr) -> Expr:
        """Return a time, or that in which a flow's drag or rotation acts, if that is shorter."""
        drag = self._equation.drag
        return time if drag is None else time / max_value(1, time * self._largest(drag))

    def _largest_speed(self, *, anywhere: bool) -> Expr:
        wind = self._equation.wind
        return ufl.sqrt(self._largest(ufl.inner(wind, wind), anywhere=anywhere))

    def _largest(self, expression: Expr, *, anywhere: bool = False) -> Expr:
        if not ufl.domain.extract_domains(expression):
            return expression
        return fields.patch_maximum(self._patches, expression, max(self.k, 2), anywhere=anywhere)


def time_scale(scales: Scales, rate: Expr) -> Expr:
    """Return 1 / rate. Without wind and viscosity that is infinite: then 1 / reaction stands in, or else 1."""
    idle = ufl.conditional(ufl.gt(scales.reaction, 0), scales.reaction, 1)
    return 1 / ufl.conditional(ufl.eq(rate, 0), idle, rate)


Parameter: TypeAlias = float | fd.Constant | Expr | Callable[[Scales], Expr | float] | None


def parameter(given: Parameter, scales: Scales, default: Callable[[], Expr | float]) -> Expr:
    """Return the user's number, expression or rule if there is one, else the method's own rule."""
    if given is None:
        return ufl.as_ufl(default())
    return ufl.as_ufl(given(scales) if callable(given) and not isinstance(given, ufl.core.expr.Expr) else given)


class EqualOrderRule:
    """Lube, Rapin and Loewe (3.14) with `power` 2, and (3.17) with `power` 1, in the flow's units."""

    default_mu0 = EQUAL_ORDER_MU0

    def __init__(self, scales: Scales, power: int) -> None:
        self._scales, self._power = scales, power

    def delta(self) -> Expr:
        """Return U h / k^2, the weight of the full gradient (their Remark 3.9)."""
        s = self._scales
        return s.speed * s.h / s.k**self._power

    def tau(self) -> Expr:
        """Return h / (|b|_M k^2), the weight of the streamline derivative."""
        return self._scales.transit_time(self._scales.local_speed, self._power)

    def mu(self) -> Expr:
        """Return U h / k^2, the weight of the divergence."""
        return self.delta()

    def alpha(self) -> Expr:
        """Return h / (U k^2), the weight of the pressure gradient, but no more than 1 / drag."""
        s = self._scales
        return s.within_drag(s.transit_time(s.speed, self._power))


class PecletRule(EqualOrderRule):
    """The same with the patch's own speed in the weight of the full gradient, which fades with its Péclet number."""

    def delta(self) -> Expr:
        """Return |b|_M h / k^2, or |b|_M^2 h^2 / (nu k^4) where diffusion is faster."""
        return self._scales.local_speed**2 * self.tau()


class InfSupRule(EqualOrderRule):
    """Lube, Rapin and Loewe (3.15) with `power` 2, and (3.18) with `power` 1, in the flow's units."""

    default_mu0 = INF_SUP_MU0

    def mu(self) -> Expr:
        """Return U L / k."""
        s = self._scales
        return s.speed * s.extent / s.k ** (self._power - 1)

    def alpha(self) -> Expr:
        """Return h^2 / (U L k^3)."""
        s = self._scales
        return time_scale(s, s.k ** (self._power + 1) * max_value(s.speed * s.extent, s.nu) / s.h**2)


RULES: dict[str, Callable[[Scales], EqualOrderRule]] = {
    "equal-order": lambda scales: EqualOrderRule(scales, 2),
    "inf-sup": lambda scales: InfSupRule(scales, 2),
    "peclet": lambda scales: PecletRule(scales, 2),
    "equal-order-strong": lambda scales: EqualOrderRule(scales, 1),
    "inf-sup-strong": lambda scales: InfSupRule(scales, 1),
}
RULES |= {number: RULES[name] for name, number in RULE_NUMBERS.items()}
