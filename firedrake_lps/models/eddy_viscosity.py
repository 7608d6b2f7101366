"""Eddy viscosities for large-eddy simulation, to add to a flow's `nu`."""

import math

import ufl
from ufl import grad, inner, sqrt, sym, tr

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.projection.elements import polynomial_degrees

_TINY = 1e-40  # a squared rate of strain; it keeps roots and quotients smooth at rest


def smagorinsky(u: Expr, constant: float = 0.1, *, width: Expr | float | None = None) -> Expr:
    """Return ``(constant width)^2 sqrt(2 S : S)``, with the rate of strain S.

    Parameters
    ----------
    u
        The velocity, from ``split(z)``.
    width
        The filter's; by default the mean distance between the velocity's nodes in each cell.
    """
    length = _mixing_length(u, constant, width)
    strain = sym(grad(u))
    return length**2 * sqrt(2 * inner(strain, strain) + _TINY)


def wale(u: Expr, constant: float = 0.5, *, width: Expr | float | None = None) -> Expr:
    """Return the WALE viscosity, which vanishes at walls and in pure shear. The parameters are `smagorinsky`'s.

    It is that of Nicoud and Ducros, "Subgrid-scale stress modelling based on the square of the velocity gradient
    tensor".
    """
    length = _mixing_length(u, constant, width)
    strain, square = sym(grad(u)), sym(grad(u) * grad(u))
    shear = inner(strain, strain) + _TINY
    swirl = ufl.max_value(inner(square, square) - tr(square) ** 2 / 3, 0) + _TINY**2
    return length**2 * swirl * sqrt(swirl) / (shear**2 * sqrt(shear) + swirl * sqrt(sqrt(swirl)))


def _mixing_length(u: Expr, constant: float, width: Expr | float | None) -> Expr:
    functions = ufl.algorithms.extract_coefficients(u) if isinstance(u, ufl.core.expr.Expr) else []
    spaces = [space for f in functions for space in f.function_space() if space.value_shape == u.ufl_shape]
    if not spaces or u.ufl_shape != (backend.mesh_of(spaces[0]).geometric_dimension,):
        raise InputError("an eddy viscosity needs the velocity. Take it from split(z).")
    if not isinstance(constant, ufl.core.expr.Expr):
        require_positive("constant", constant, or_zero=True)
    if width is not None:
        return constant * ufl.as_ufl(width)
    mesh = backend.mesh_of(spaces[0])
    dimension = mesh.topological_dimension
    cells_per_vertex = math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1
    return constant * (cells_per_vertex * ufl.CellVolume(mesh)) ** (1 / dimension) / polynomial_degrees(spaces[0])[0]
