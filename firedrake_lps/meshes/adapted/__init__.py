"""Meshes that are refined and coarsened locally. They all descend from one coarse mesh, by bisection."""
