"""Multistep schemes, as the weights that they give to time levels."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

SCHEMES: dict[str, type["Scheme"]] = {}


class Scheme:
    """Base of the time schemes. A subclass sets these attributes, and is then known by its name.

    Attributes
    ----------
    name
        On the command line and in checkpoints.
    levels
        How many earlier states the time derivative uses, once there are that many.
    theta
        The new level's share of convection, diffusion and forcing.
    extrapolates_wind
        Whether the wind comes from the earlier states, which makes a step linear.
    """

    name: ClassVar[str]
    levels: ClassVar[int] = 1
    theta: ClassVar[float] = 1.0
    extrapolates_wind: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            SCHEMES[cls.name] = cls

    def rate_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the weights of the time derivative, for the new time and the earlier ones, newest first."""
        return polynomial_weights(times, times[0], derivative=1)

    def wind_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the earlier states' weights in the extrapolated wind."""
        return polynomial_weights(times[1:], times[0])


class ImplicitEuler(Scheme):
    """The backward Euler method: first order."""

    name = "implicit-euler"


class SemiImplicitEuler(Scheme):
    """Backward Euler with the last step's wind: first order, one Oseen solve a step."""

    name = "semi-implicit-euler"
    extrapolates_wind = True


class CrankNicolson(Scheme):
    """The trapezoidal rule: second order.

    The pressure, its stabilization and the continuity equation are fully implicit, so the
    pressure does not oscillate. It belongs to the middle of the last step, ``t - dt / 2``.
    """

    name = "crank-nicolson"
    theta = 0.5


class BDF2(Scheme):
    """Linearly implicit BDF2: second order, one Oseen solve a step. The first step is semi-implicit Euler."""

    name = "bdf2"
    levels = 2
    extrapolates_wind = True


def polynomial_weights(times: Sequence[float], at: float, derivative: int = 0) -> np.ndarray:
    """Return the weights of the values at `times` in their interpolant, or its first derivative, at one time."""
    offsets = np.array(times) - at
    scale = np.abs(offsets).max()
    powers = np.vander(offsets / scale, increasing=True)
    return np.linalg.solve(powers.T, np.eye(len(times))[derivative]) / scale**derivative
