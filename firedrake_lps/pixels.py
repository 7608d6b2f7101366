"""The grid on which a picture samples a domain of any shape."""

import numpy as np
from numpy.typing import ArrayLike

_SLENDER = 8.0  # a domain with a larger aspect ratio is stretched in its picture
_MOST_ASPECT = 32.0  # of a grid


def is_slender(extents: ArrayLike) -> bool:
    """Return whether a box would be hard to see at its true proportions."""
    return bool(np.max(extents) > _SLENDER * np.min(extents))


def pixel_counts(extents: np.ndarray, total: int) -> np.ndarray:
    """Return the pixels along each axis. They are square unless that would leave too few across."""
    shape = np.maximum(extents, extents.max() / _MOST_ASPECT)
    return np.round(shape * (total / shape.prod()) ** (1 / len(shape))).astype(int)


def pixel_centres(lower: np.ndarray, upper: np.ndarray, total: int) -> list[np.ndarray]:
    """Return the centres of about `total` pixels in a box, axis by axis."""
    sides = zip(lower, upper, pixel_counts(upper - lower, total), strict=True)
    return [low + (np.arange(count) + 0.5) / count * (high - low) for low, high, count in sides]
