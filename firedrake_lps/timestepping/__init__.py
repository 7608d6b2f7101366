"""Time schemes, the control of their steps, and the stepper."""

from firedrake_lps.timestepping import runge_kutta  # noqa: F401 (a scheme is known by its name once it is defined)
