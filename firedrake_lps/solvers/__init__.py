"""Nonlinear iterations, continuation, linear solver presets and multigrid."""
