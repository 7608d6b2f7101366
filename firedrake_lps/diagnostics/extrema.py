"""Extrema and zeros, located between the nodes."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from firedrake_lps.backend import Expr, taped
from firedrake_lps.diagnostics.probes import Probe
from firedrake_lps.errors import InputError

_LINE_SAMPLES = 2001
_GRID_SAMPLES = 41
_ZOOMS = 4


@dataclass(frozen=True)
class Extremum:
    """A value and the point where it is taken."""

    value: float
    point: tuple[float, ...]


@taped("readings:unfollowed")
def profile_extrema(expression: Expr, start: ArrayLike, end: ArrayLike) -> tuple[Extremum, Extremum]:
    """Return the minimum and the maximum of a scalar expression along a straight line."""
    probe = Probe.line(_scalar(expression), start, end, _LINE_SAMPLES)
    values = probe()

    def refined(sign: int) -> Extremum:
        best = int(np.argmin(sign * values))
        left, right = probe.points[[max(best - 1, 0), min(best + 1, _LINE_SAMPLES - 1)]]
        return _best(Probe.line(expression, left, right, 201), sign)

    return refined(1), refined(-1)


@taped("readings:unfollowed")
def vortex_centre(psi: Expr, lower: ArrayLike, upper: ArrayLike, *, clockwise: bool = True) -> Extremum:
    """Return a stream function's minimum, or for a counter-clockwise vortex its maximum, in a box.

    `lower` and `upper` are the corners of the box, which must lie in the mesh, and have the centre inside it.
    """
    box = bounds = np.array([lower, upper], dtype=float)
    for _ in range(_ZOOMS):
        axes = np.linspace(box[0], box[1], _GRID_SAMPLES).T
        centre = _best(
            Probe(_scalar(psi), np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))), 1 if clockwise else -1
        )
        reach = 2 * (box[1] - box[0]) / (_GRID_SAMPLES - 1)
        box = np.clip([centre.point - reach, centre.point + reach], *bounds)
    if np.isclose(centre.point, bounds, rtol=0, atol=1e-9 * np.abs(bounds[1] - bounds[0])).any():
        raise InputError(
            f"there is no {'clockwise' if clockwise else 'counter-clockwise'} vortex in this box: psi is "
            f"{'least' if clockwise else 'largest'} on its edge, at {centre.point}. "
            "Move the box, or change `clockwise`."
        )
    return centre


@taped("readings:unfollowed")
def separation_points(velocity: fd.Function, start: ArrayLike, end: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return where a plane flow separates from a straight wall, and where it reattaches.

    The wall runs from `start` to `end` with the fluid on its left. The points are the zeros of the
    wall shear, as ``[point, axis]``.
    """
    if velocity.ufl_shape != (2,):
        raise InputError("separation points need a velocity with two components")
    tangent = np.subtract(end, start, dtype=float)
    normal = np.array([-tangent[1], tangent[0]])
    shear = ufl.dot(ufl.dot(ufl.grad(velocity), fd.Constant(normal)), fd.Constant(tangent))
    probe = Probe.line(shear, start, end, 2 * _LINE_SAMPLES - 1)
    values = probe()
    before = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    share = (values[before] / (values[before] - values[before + 1]))[:, None]
    zeros = (1 - share) * probe.points[before] + share * probe.points[before + 1]
    converges = values[before] > 0  # the near-wall flow meets from both sides, and must leave the wall
    return zeros[converges], zeros[~converges]


def _best(probe: Probe, sign: int) -> Extremum:
    values = probe()
    best = np.argmin(sign * values)
    return Extremum(float(values[best]), tuple(probe.points[best].tolist()))


def _scalar(expression: Expr) -> Expr:
    if expression.ufl_shape:
        raise InputError("extrema need a scalar expression; pick a component, as in velocity[0]")
    return expression
