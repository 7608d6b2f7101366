"""Multistep schemes, as the weights that they give to time levels."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from firedrake_lps.timestepping.past import Past, Stage, StageSolver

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
    _keeps_rate: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            SCHEMES[cls.name] = cls

    def rate_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the weights of the time derivative, for the new time and the earlier ones, newest first."""
        return polynomial_weights(times, times[0], derivative=1)

    def wind_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the earlier states' weights in the extrapolated wind."""
        return polynomial_weights(times[1:], times[0])

    @property
    def _error_power(self) -> int:
        """The power of the step that the error estimate grows with."""
        return 1 + (self.levels if self.theta == 1 else 2 if (self.levels, self.theta) == (1, 0.5) else 1)

    def _states_needed(self, *, estimates: bool) -> int:
        return max(self.levels, self._error_power * estimates)

    def _can_estimate(self, past: Past) -> bool:
        return past.smooth >= self._error_power

    def _step(
        self, past: Past, dt: float, solve: StageSolver, guess: np.ndarray | None = None, *, estimates: bool = False
    ) -> tuple[Past, np.ndarray | None]:
        """Return the past one step on and, if it is asked for, an estimate of that step's error."""
        used = past.states[: self.levels]
        times = [dt, *past.times[: len(used)]]
        weights = self.rate_weights(times)
        wind = combination(self.wind_weights(times), used) if self.extrapolates_wind else None
        new = solve(Stage(dt, weights[0], combination(weights[1:], used), used[0], self.theta, wind, guess))
        return past.after(dt, new), self._error(past, times, weights, new) if estimates else None

    def _error(self, past: Past, times: list[float], weights: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Milne's device: the error is a known share of the distance from the earlier states' extrapolation."""
        dt, nodes = times[0], np.array(past.times[: self._error_power])
        first_inexact = np.polynomial.Polynomial.fromroots(nodes / dt)
        slopes = first_inexact.deriv()(np.array([1.0, 0.0]))
        defect = dt * weights @ first_inexact(np.array(times) / dt) - slopes @ [self.theta, 1 - self.theta]
        extrapolated = combination(polynomial_weights(nodes.tolist(), dt), past.states)
        return defect / first_inexact(1.0) * (new - extrapolated)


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
    scale = np.abs(offsets).max() or 1.0
    powers = np.vander(offsets / scale, increasing=True)
    return np.linalg.solve(powers.T, np.eye(len(times))[derivative]) / scale**derivative


def combination(weights: Sequence[float] | np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sum of the first arrays, each times its weight."""
    total = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=False):
        total += weight * array
    return total
