"""The linearized equation, as a stabilization sees it."""

from dataclasses import dataclass
from functools import cached_property

import ufl
from ufl import div, dot, grad

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Mesh, Space
from firedrake_lps.projection.elements import is_enriched, polynomial_degrees


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """``rate - div(nu grad u) + (wind . grad) u + reaction u + grad p = forcing`` and ``div u = divergence``.

    For a scalar equation `p`, `q` and `pressure_space` are None. `v` and `q` are the test functions.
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
        """The left side less the right side, cell by cell."""
        return self.rate + self.symmetric_part(self.u) + self.skew_part(self.u, self.p) - self.forcing


def default_quadrature_degree(space: Space) -> int:
    """Return a degree that integrates the convection exactly, and on simplices the streamline term too.

    A simplex rule's points depend on the numbering, so an inexact one would depend on the number of ranks.
    """
    degree, highest = polynomial_degrees(space)
    if backend.mesh_of(space).ufl_cell().is_simplex:
        return max(2 * highest + 2 * degree - 2, 3 * highest - 1)
    return 3 * highest
