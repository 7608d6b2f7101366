"""Diagonally implicit Runge-Kutta schemes, as their Butcher tableaux."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_lps.timestepping.schemes import Scheme, combination, polynomial_weights
from firedrake_lps.timestepping.step import Stage, Step, StepResult


@dataclass(frozen=True)
class Tableau:
    """A scheme whose last stage is the new state.

    Attributes
    ----------
    diagonal
        Each stage's weight for its own rate.
    rows
        Each stage's weights for the rates before its own. If the first row has one, it is the last step's rate.
    embedded
        The weights of a result of lower order, for the error.
    """

    diagonal: float
    rows: Sequence[Sequence[float]]
    embedded: Sequence[float] | None = None

    def take_step(self, step: Step) -> StepResult:
        """Solve the stages in turn."""
        rates: list[np.ndarray] = []
        times: list[float] = []
        if self.rows[0] and step.past.rate is not None:
            rates.append(step.past.rate)
            times.append(0.0)
        state = step.state
        own = self.diagonal * step.dt
        for row in self.rows:
            time = step.dt if row is self.rows[-1] else step.dt * sum(row) + own
            known = combination([1.0, *(step.dt * weight for weight in row)], [step.state, *rates])
            guess = known + own * _likely_rate(times, rates, time) if rates else None
            state = step.solve(Stage(time, 1 / own, -known / own, state, guess=guess))
            rates.append((state - known) / own)
            times.append(time)
        if not step.needs_error or self.embedded is None:
            return StepResult(state, rate=rates[-1])
        lower_order = step.state + step.dt * combination(self.embedded, rates)
        return StepResult(state, error=lower_order - state, rate=rates[-1])


def _likely_rate(times: list[float], rates: list[np.ndarray], time: float) -> np.ndarray:
    """Interpolate between the nearest stages."""
    nearest = np.argsort(np.abs(np.array(times) - time))[:3]
    return combination(polynomial_weights([times[i] for i in nearest], time), [rates[i] for i in nearest])


_KENNEDY_CARPENTER = Tableau(
    diagonal=1 / 4,
    rows=(
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    embedded=(
        *(4586570599 / 29645900160, 0, 178811875 / 945068544),
        *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
    ),
)
_HAIRER_WANNER = Tableau(
    diagonal=1 / 4,
    rows=(
        (),
        (1 / 2,),
        (17 / 50, -1 / 25),
        (371 / 1360, -137 / 2720, 15 / 544),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12),
    ),
)


class ESDIRK4(Scheme):
    """A Runge-Kutta scheme of order 4: L-stable, with five nonlinear solves a step.

    It is the implicit part of Kennedy and Carpenter's ARK4(3)6L[2]SA. The first step, which has no time derivative to
    start from, is Hairer and Wanner's SDIRK method of the same order.
    """

    name = "esdirk4"
    keeps_rate = True
    error_power = 4

    def take_step(self, step: Step) -> StepResult:
        """Return the next state."""
        tableau = _HAIRER_WANNER if step.past.rate is None else _KENNEDY_CARPENTER
        return tableau.take_step(step)
