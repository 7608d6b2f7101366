"""Evenly spread streamlines of a velocity on a grid of pixels.

Matplotlib's ``streamplot`` follows one line at a time, which takes longer than many a run. Here all advance together.
"""

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.transforms import IdentityTransform

_STEP = 0.4  # in boxes, of which each holds one line
_LONGEST = 2.5  # of a line in each direction, in sides of the picture
_SHORTEST = 4  # boxes
_SEED_SPACING = 3  # boxes
_ARROW = np.array([[0.5, 0.0], [-0.5, 0.35], [-0.5, -0.35]])
_ARROW_POINTS = 3.5


def streamlines(velocity: np.ndarray, boxes: tuple[int, int]) -> list[np.ndarray]:
    """Return lines ``[point, axis]`` through ``velocity[row, column, axis]``, at most one in each of so many boxes.

    The picture is the unit square, for the lines and for the velocity. It is NaN outside the domain.
    """
    counts = np.array(boxes)
    seeds = np.array([*itertools.product(*(np.arange(1.5, count, _SEED_SPACING) for count in counts))])
    steps = int(_LONGEST * counts.max() / _STEP)
    paths = _follow(velocity * counts, counts, np.vstack([seeds, seeds]), np.repeat([1, -1], len(seeds)), steps)
    in_box = np.where(np.isnan(paths[..., 0]), -1, np.nan_to_num(paths).astype(int) @ [counts[1], 1])
    taken, lines = {-1}, []
    for seed in np.argsort(np.minimum(seeds, counts - seeds).min(axis=1), kind="stable"):  # from the border inwards
        if in_box[seed, 0] in taken:
            continue
        own = {int(in_box[seed, 0])}
        ahead, behind = (paths[i, : _free_length(in_box[i], taken, own)] for i in (seed, seed + len(seeds)))
        if len(own) >= _SHORTEST:
            taken |= own
            lines.append(np.vstack([behind[:0:-1], ahead]) / counts)
    return lines


def _follow(velocity: np.ndarray, counts: np.ndarray, seeds: np.ndarray, signs: np.ndarray, steps: int) -> np.ndarray:
    """Return ``[seed, step, axis]`` in boxes, by the midpoint rule. A path is NaN once it has left the domain."""
    with np.errstate(invalid="ignore"):
        directions = velocity / np.linalg.norm(velocity, axis=2, keepdims=True)
    rows, columns = directions.shape[:2]
    directions = np.pad(directions @ [1, 1j], 1, constant_values=np.nan)
    lengths = _STEP * signs

    def advance(points: np.ndarray) -> np.ndarray:
        """Points and steps are complex numbers here. One that is NaN looks at the margin."""
        column = np.fmin(np.fmax(points.real * ((columns - 1) / counts[0]) + 1.5, 0), columns + 1)
        row = np.fmin(np.fmax(points.imag * ((rows - 1) / counts[1]) + 1.5, 0), rows + 1)
        return lengths * directions[row.astype(int), column.astype(int)]

    points = np.full((steps, len(seeds)), seeds @ [1, 1j])
    for step in range(1, steps):
        points[step] = points[step - 1] + advance(points[step - 1] + advance(points[step - 1]) / 2)
    paths = np.stack([points.real.T, points.imag.T], axis=-1)
    paths[~((paths >= 0) & (paths < counts)).all(axis=2)] = np.nan
    return paths


def _free_length(boxes: np.ndarray, taken: set[int], own: set[int]) -> int:
    """Return how many points of a path come before a box that has a line, and add the boxes so far to `own`."""
    for point in np.flatnonzero(np.diff(boxes)) + 1:
        if (box := int(boxes[point])) in taken or box in own:
            return int(point)
        own.add(box)
    return len(boxes)


def draw_streamlines(axes: Any, x: np.ndarray, y: np.ndarray, velocity: np.ndarray, boxes: tuple[int, int]) -> None:
    """Draw them in white, with an arrow on each, for a velocity at the pixels ``[y, x]``."""
    origin, extent = np.array([x[0], y[0]]), np.array([x[-1] - x[0], y[-1] - y[0]])
    lines = [origin + extent * line for line in streamlines(velocity[..., :2] / extent, boxes)]
    if not lines:
        return
    axes.add_collection(LineCollection(lines, color="white", linewidth=0.5), autolim=False)
    middles = np.array([line[len(line) // 2 - 1 : len(line) // 2 + 1] for line in lines])
    shown = axes.get_position().size * axes.figure.get_size_inches() / extent if axes.get_aspect() == "auto" else 1
    headings = np.exp(1j * np.angle((np.diff(middles, axis=1)[:, 0] * shown) @ [1, 1j]))
    corners = headings[:, None] * (_ARROW @ [1, 1j])
    heads = np.stack([corners.real, corners.imag], axis=-1)
    arrows = PolyCollection(
        list(heads), sizes=[_ARROW_POINTS**2], offsets=middles[:, 1], offset_transform=axes.transData
    )
    arrows.set(facecolor="white", transform=IdentityTransform())
    axes.add_collection(arrows, autolim=False)
