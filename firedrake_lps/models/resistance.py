"""The forces that are a matrix times the velocity: the drag of a porous medium, and the Coriolis force."""

import numbers

import ufl
from ufl import dot

from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.models.data import (
    MatrixData,
    VectorData,
    as_data,
    as_number_or_matrix,
    is_zero,
    require_not_negative,
)
from firedrake_lps.models.placeholders import lagged

_TINY = 1e-290  # a squared speed, in any units; it keeps the derivative of a root finite at rest


def resistance(u: Expr, reaction: MatrixData, forchheimer: MatrixData, rotation: VectorData) -> Expr:
    """Return the number or matrix R of the force ``-R u``: ``reaction + forchheimer |u| + 2 rotation x``."""
    dimension = len(u)
    parts = [as_number_or_matrix("reaction", reaction, dimension), _coriolis(rotation, dimension)]
    require_not_negative("forchheimer", forchheimer)
    if not is_zero(quadratic := as_number_or_matrix("forchheimer", forchheimer, dimension)):
        wind = lagged(u)
        parts.append(quadratic * ufl.sqrt(dot(wind, wind) + _TINY))
    parts = [part for part in parts if not is_zero(part)]
    if any(part.ufl_shape for part in parts):
        parts = [part if part.ufl_shape else part * ufl.Identity(dimension) for part in parts]
    return sum(parts[1:], parts[0]) if parts else ufl.zero()


def _coriolis(rotation: VectorData, dimension: int) -> Expr:
    """Return the matrix that takes u to ``2 rotation x u``."""
    if isinstance(rotation, numbers.Real) and rotation == 0:
        return ufl.zero()
    if dimension == 2:
        rate = 2 * as_data("rotation, in 2D a number,", rotation, ())
        return ufl.as_matrix([[0, -rate], [rate, 0]])
    if dimension != 3:
        raise InputError("rotation needs a 2D or 3D flow")
    x, y, z = 2 * as_data("rotation, in 3D a vector along the axis,", rotation, (3,))
    return ufl.as_matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]])
