"""A diagonally implicit Runge-Kutta scheme."""

import numpy as np

from firedrake_lps.timestepping.past import Past, Stage, StageSolver
from firedrake_lps.timestepping.schemes import Scheme, combination, polynomial_weights

# Each implicit stage's weights for the rates before its own. The last stage is the new state.
_DIAGONAL = 1 / 4
_STAGES = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
_THIRD_ORDER = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
)
# These need no rate to start from, and have the same diagonal.
_FIRST_STAGES = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)


class ESDIRK4(Scheme):
    """A Runge-Kutta scheme of order 4: L-stable, with five nonlinear solves a step.

    It is the implicit part of Kennedy and Carpenter's ARK4(3)6L[2]SA. The first step, which has no time derivative to
    start from, is Hairer and Wanner's SDIRK method of the same order.
    """

    name = "esdirk4"
    _keeps_rate = True

    @property
    def _error_power(self) -> int:
        return 4

    def _states_needed(self, *, estimates: bool) -> int:
        return 1

    def _can_estimate(self, past: Past) -> bool:
        return past.rate is not None

    def _step(
        self, past: Past, dt: float, solve: StageSolver, guess: np.ndarray | None = None, *, estimates: bool = False
    ) -> tuple[Past, np.ndarray | None]:
        stages, rates, times = (_FIRST_STAGES, [], []) if past.rate is None else (_STAGES, [past.rate], [0.0])
        start = state = past.states[0]
        own = _DIAGONAL * dt
        for weights in stages:
            time = dt if weights is stages[-1] else dt * sum(weights) + own
            known = combination([1.0, *(dt * weight for weight in weights)], [start, *rates])
            guess = known + own * _likely_rate(times, rates, time) if rates else None
            state = solve(Stage(time, 1 / own, -known / own, state, guess=guess))
            rates.append((state - known) / own)
            times.append(time)
        error = start + dt * combination(_THIRD_ORDER, rates) - state if estimates else None
        return past.after(dt, state, rates[-1]), error


def _likely_rate(times: list[float], rates: list[np.ndarray], time: float) -> np.ndarray:
    """Interpolate between the nearest stages."""
    nearest = np.argsort(np.abs(np.array(times) - time))[:3]
    return combination(polynomial_weights([times[i] for i in nearest], time), [rates[i] for i in nearest])
