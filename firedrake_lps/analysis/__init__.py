"""Eigenmodes, adjoints, and the extrapolation of results to fine meshes."""
