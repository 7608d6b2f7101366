"""Nonlinear iterations, their tolerance, continuation, and presets for the linear solver."""
