"""Geometric multigrid: the levels, their forms, and the smoother with its C."""
