"""The linearized equation, as a stabilization sees it."""

import functools
from dataclasses import dataclass, replace
from functools import cached_property

import ufl
from ufl import div, dot, grad

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Mesh, Space
from firedrake_lps.projection.elements import is_enriched, polynomial_degrees
from firedrake_lps.stabilization.strong_form import StrongForm

_TINY = 1e-200  # a squared speed


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """``rate - div(nu grad u) + (wind . grad) u + reaction u + grad p = forcing`` and ``div u = divergence``.

    For a scalar equation `p`, `q` and `pressure_space` are None. `v` and `q` are the test functions. `wind` is the
    advecting velocity, and `other_terms` is what else stands on the left side, such as a model's `extra`.

    Attributes
    ----------
    nu, reaction
        A scalar's `nu` and a flow's `reaction` may be matrices.
    capacity
        A scalar's. `rate` and `wind` hold it as a factor already.
    drag
        The size of a flow's `reaction`, if that is to bound the weight of the pressure's stabilization.
    balanced_force
        What ``grad p`` equals in a buoyant fluid at rest. A consistent method subtracts it from that gradient.
    fine_pressure
        A part of the pressure that is known, and that its space lacks. It acts beside `p`.
    least_speed
        What stands in for the flow's speed near rest, where the parameters would else follow rounding errors.
    """

    u: Expr
    v: Expr
    space: Space
    rate: Expr
    nu: Expr
    wind: Expr
    reaction: Expr
    forcing: Expr
    p: Expr = None
    q: Expr = None
    pressure_space: Space = None
    divergence: Expr | float = 0.0
    has_symmetric_stress: bool = False
    quadrature_degree: int
    other_terms: StrongForm | None = None
    capacity: Expr | float = 1.0
    drag: Expr | None = None
    balanced_force: Expr | None = None
    fine_pressure: Expr | float = 0.0
    least_speed: Expr | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return backend.mesh_of(self.space)

    @property
    def dx(self) -> ufl.Measure:
        """The measure that lets an ordinary integral share a kernel with the LPS terms."""
        return ufl.dx(domain=self.mesh, degree=self.quadrature_degree)

    @property
    def degree(self) -> int:
        """k, the degree of `space` without its bubbles."""
        return polynomial_degrees(self.space)[0]

    @property
    def is_flow(self) -> bool:
        """Whether there is a pressure."""
        return self.p is not None

    @cached_property
    def is_inf_sup_stable(self) -> bool:
        """Whether the velocity has a higher degree than the pressure, or bubbles that the pressure lacks."""
        if not self.is_flow:
            return False
        is_mini = is_enriched(self.space) and not is_enriched(self.pressure_space)
        pressure_degree = polynomial_degrees(self.pressure_space)[0]
        return self.degree > pressure_degree or (self.degree == pressure_degree and is_mini)

    @property
    def unbalanced_pressure_gradient(self) -> Expr:
        """``grad p`` less the `balanced_force`."""
        return grad(self.p) if self.balanced_force is None else grad(self.p) - self.balanced_force

    @property
    def nu_along_wind(self) -> Expr:
        """`nu`; of a matrix, the part that acts along the wind, or without any its mean."""
        if not self.nu.ufl_shape:
            return self.nu
        mean = ufl.tr(self.nu) / len(self.wind)
        return (dot(self.wind, self.nu * self.wind) + _TINY * mean) / (dot(self.wind, self.wind) + _TINY)

    def along_wind(self, w: Expr) -> Expr:
        """Return ``(wind . grad) w``."""
        return dot(grad(w), self.wind)

    def viscous_flux(self, w: Expr) -> Expr:
        """Return ``nu grad w``, and for the symmetric stress its transpose too."""
        return self.nu * (grad(w) + grad(w).T if self.has_symmetric_stress else grad(w))

    def symmetric_part(self, w: Expr) -> Expr:
        """Return the diffusion and reaction of `w`."""
        return -div(self.viscous_flux(w)) + self.reaction * w

    def skew_part(self, w: Expr, r: Expr | None) -> Expr:
        """Return the convection of `w` plus the gradient of the pressure `r`, if there is one."""
        return self.along_wind(w) + grad(r) if self.is_flow else self.along_wind(w)

    @property
    def strong_residual(self) -> Expr:
        """The left side less the right side, cell by cell, with the `other_terms`."""
        pressure = self.p + self.fine_pressure if self.is_flow else None
        residual = self.rate + self.symmetric_part(self.u) + self.skew_part(self.u, pressure) - self.forcing
        return residual if self.other_terms is None else residual + self.other_terms.expression

    def with_all_coefficients(self) -> "Equation":
        """Return it with the other terms' viscosity and reaction, which bound the weight of the `strong_residual`."""
        if self.other_terms is None:
            return self
        reaction = operator_norm(self.reaction) + self.other_terms.reaction
        nu = operator_norm(self.nu) if self.nu.ufl_shape else self.nu
        return replace(self, nu=nu + self.other_terms.viscosity, reaction=reaction)


def operator_norm(coefficient: Expr) -> Expr:
    """Return a number's size, or a matrix's largest sum of sizes along a row."""
    if not coefficient.ufl_shape:
        return backend.magnitude(coefficient)
    rows, columns = map(range, coefficient.ufl_shape)
    return functools.reduce(ufl.max_value, [sum(backend.magnitude(coefficient[i, j]) for j in columns) for i in rows])


def default_quadrature_degree(space: Space) -> int:
    """Return a degree that integrates the convection exactly, and on simplices the streamline term too.

    A simplex rule's points depend on the numbering, so an inexact one would depend on the number of ranks.
    """
    degree, highest = polynomial_degrees(space)
    if backend.mesh_of(space).ufl_cell().is_simplex:
        return max(2 * highest + 2 * degree - 2, 3 * highest - 1)
    return 3 * highest
