"""A time scheme with stages, outside the package: Glowinski's fractional-step theta scheme.

It is of order 2 like Crank-Nicolson, at the same cost per stage, but damps stiff modes.
"""

import math

import firedrake_lps as lps

OUTER = 1 - math.sqrt(2) / 2  # the share of the step that the first and the last stage take
INNER = 1 - 2 * OUTER
IMPLICIT = INNER / (1 - OUTER)  # the new time's share in those two stages


class FractionalStep(lps.Scheme):
    name = "fractional-step"
    theta = IMPLICIT  # below one, so that stages may read their old state
    error_power = 3

    def take_step(self, step):
        state, time = step.state, 0.0
        for share, theta in ((OUTER, IMPLICIT), (INNER, 1 - IMPLICIT), (OUTER, IMPLICIT)):
            dt = share * step.dt
            # The time derivative is (new state - state) / dt.
            state = step.solve(lps.Stage(time + dt, 1 / dt, -state / dt, state, theta=theta, old_time=time))
            time += dt
        return lps.StepResult(state)
