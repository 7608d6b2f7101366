"""The base of all time schemes, and the multistep ones, which are the weights that they give to time levels."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import ClassVar

import numpy as np

from firedrake_lps.timestepping.step import Past, Stage, Step, StepResult

SCHEMES: dict[str, type["Scheme"]] = {}


class Scheme:
    """Base of the time schemes. A subclass sets these attributes, and is then known by its name.

    A scheme with stages overrides `take_step`, and sets `error_power`.

    Attributes
    ----------
    name
        On the command line and in checkpoints.
    levels
        How many earlier states a step reads, once there are that many.
    theta
        The new level's share of convection, diffusion and forcing.
    extrapolates_wind
        Whether the advecting velocity comes from the earlier states, which makes a step linear.
    is_cheap
        Whether, with such a wind, both time levels share it, viscosities that depend on the shear follow it, and
        the split solver is tried first. That suits short steps.
    keeps_rate
        Whether a step leaves the state's time derivative for the next one.
    """

    name: ClassVar[str]
    levels: ClassVar[int] = 1
    theta: ClassVar[float] = 1.0
    extrapolates_wind: ClassVar[bool] = False
    is_cheap: ClassVar[bool] = False
    keeps_rate: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            SCHEMES[cls.name] = cls

    def rate_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the weights of the time derivative, for the new time and the earlier ones, newest first."""
        return polynomial_weights(times, times[0], derivative=1)

    def wind_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the earlier states' weights in the extrapolated advecting velocity."""
        return polynomial_weights(times[1:], times[0])

    @property
    def error_power(self) -> int:
        """The power of the step that its error, or the estimate of that, grows with."""
        if self.theta == 1:
            return self.levels + 1
        is_trapezoidal = self.levels == 1 and self.theta == 0.5
        return 3 if is_trapezoidal else 2

    def take_step(self, step: Step) -> StepResult:
        """Return the next state. It, and each `Stage`, must be a linear combination of the given and the solved states.

        That is how gradients and fluxes follow the step.
        """
        used = step.past.states[: self.levels]
        is_bdf = self.theta == 1 and type(self).rate_weights is Scheme.rate_weights
        if is_bdf and len(used) < self.levels - 1:  # a formula with so few levels would spoil the order of the run
            return StepResult(_extrapolated_euler(step, self.levels - 1))
        times = [step.dt, *step.past.times[: len(used)]]
        weights = self.rate_weights(times)
        wind = combination(self.wind_weights(times), used) if self.extrapolates_wind else None
        known_rate = combination(weights[1:], used)
        stage = Stage(step.dt, weights[0], known_rate, step.state, theta=self.theta, wind=wind, guess=step.guess)
        state = step.solve(stage)
        if not step.needs_error or step.past.smooth < self.error_power:
            return StepResult(state)
        return StepResult(state, error=self._error(step.past, times, weights, state))

    def _error(self, past: Past, times: list[float], weights: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Milne's device: the error is a known share of the distance from the earlier states' extrapolation."""
        dt = times[0]
        nodes = np.array(past.times[: self.error_power])
        first_inexact = np.polynomial.Polynomial.fromroots(nodes / dt)
        slopes = first_inexact.deriv()(np.array([1.0, 0.0]))
        defect = dt * weights @ first_inexact(np.array(times) / dt) - slopes @ [self.theta, 1 - self.theta]
        extrapolated = combination(polynomial_weights(nodes.tolist(), dt), past.states)
        return defect / first_inexact(1.0) * (new - extrapolated)


def _extrapolated_euler(step: Step, order: int) -> np.ndarray:
    """Return Richardson's extrapolation of 1, 2, ... `order` Euler steps."""
    counts = range(1, order + 1)
    ends = [euler_steps(step.solve, step.state, step.dt / count, count)[-1] for count in counts]
    return combination(polynomial_weights([1 / count for count in counts], 0), ends)


def euler_steps(solve: Callable[[Stage], np.ndarray], state: np.ndarray, dt: float, count: int) -> list[np.ndarray]:
    """Return the states after each of some backward Euler steps."""
    states = []
    for number in range(1, count + 1):
        state = solve(Stage(number * dt, 1 / dt, -state / dt, state))
        states.append(state)
    return states


def states_to_keep(scheme: Scheme, *, needs_error: bool) -> int:
    """Return how many states a stepper has to remember. A multistep scheme estimates its error from more."""
    is_multistep = type(scheme).take_step is Scheme.take_step
    return max(scheme.levels, scheme.error_power) if needs_error and is_multistep else scheme.levels


class ImplicitEuler(Scheme):
    """The backward Euler method: first order."""

    name = "implicit-euler"


class SemiImplicitEuler(Scheme):
    """Backward Euler with the last step's advecting velocity: first order, one Oseen solve a step."""

    name = "semi-implicit-euler"
    extrapolates_wind = True


class CrankNicolson(Scheme):
    """The trapezoidal rule: second order.

    The pressure, its stabilization and the continuity equation are fully implicit, so the
    pressure does not oscillate. It belongs to the middle of the last step, ``t - dt / 2``.
    """

    name = "crank-nicolson"
    theta = 0.5


class SemiImplicitCrankNicolson(Scheme):
    """Crank-Nicolson with the advecting velocity extrapolated to the middle of the step: second order, and linear.

    It is the cheap scheme for turbulence. With ``convection="skew"`` it makes no energy, however long the step.
    """

    name = "semi-implicit-crank-nicolson"
    levels = 3
    theta = 0.5
    extrapolates_wind = True
    is_cheap = True
    error_power = 3

    def rate_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the difference of the last two states. Those before them serve the wind alone."""
        return np.pad(super().rate_weights(times[:2]), (0, len(times) - 2))

    def wind_weights(self, times: Sequence[float]) -> np.ndarray:
        """Return the extrapolation from the middles of the last two steps to that of this one.

        Stiff modes change sign at each step. Extrapolated from the states themselves, they would grow wherever the
        shear times the step is large: Ingram, "A new linearly extrapolated Crank-Nicolson time-stepping scheme for the
        Navier-Stokes equations".
        """
        middle, *earlier = np.convolve(times, [0.5, 0.5], "valid").tolist()
        if len(earlier) < 2:
            return polynomial_weights(times[1:], middle)
        return np.convolve(polynomial_weights(earlier, middle), [0.5, 0.5])


class BDF2(Scheme):
    """Linearly implicit BDF2: second order, one Oseen solve a step. The first step is semi-implicit Euler."""

    name = "bdf2"
    levels = 2
    extrapolates_wind = True


def polynomial_weights(times: Sequence[float], at: float, derivative: int = 0) -> np.ndarray:
    """Return the weights of the values at `times` in their interpolant, or its first derivative, at one time."""
    return _weights_at_zero(tuple(time - at for time in times), derivative).copy()


@lru_cache(maxsize=32)  # equal steps ask for the same ones again and again
def _weights_at_zero(times: tuple[float, ...], derivative: int) -> np.ndarray:
    scale = max(map(abs, times)) or 1.0
    powers = np.vander(np.array(times) / scale, increasing=True)
    return np.linalg.solve(powers.T, np.eye(len(times))[derivative]) / scale**derivative


def combination(weights: Sequence[float] | np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sum of the first arrays, each times its weight."""
    total = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=False):
        total += weight * array
    return total
