"""Meshes that adapt to a steady solution, to a goal, or to a flow in time."""
