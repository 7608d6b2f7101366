"""The search for nearest points."""

import numpy as np
from scipy.spatial import KDTree


def search_tree(points: np.ndarray) -> KDTree:
    """Return a tree that splits at midpoints.

    Where the median is zero, SciPy would split just above it. But loading a kernel makes the processor take such
    numbers for zero, and the recursion then overflows the stack.
    """
    return KDTree(points, balanced_tree=False)
