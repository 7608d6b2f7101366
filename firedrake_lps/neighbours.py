"""The search for nearest points."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree


def search_tree(points: np.ndarray) -> "KDTree":
    """Return a tree that splits at midpoints.

    Where the median is zero, SciPy would split just above it. But loading a kernel makes the processor take such
    numbers for zero, and the recursion then overflows the stack.
    """
    from scipy.spatial import KDTree  # which is slow to import, and which most runs never need

    return KDTree(points, balanced_tree=False)
