"""A field on a plane, as colours with streamlines or with the mesh. Nothing here needs Firedrake."""

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import Delaunay

from firedrake_lps.neighbours import search_tree
from firedrake_lps.pixels import is_slender, pixel_centres
from firedrake_lps.runs.storage.plane import Plane
from firedrake_lps.runs.streamlines import draw_streamlines

_PIXELS = 260_000
_POINTS_AT_ONCE = 10_000  # a triangulation takes 2 kB for each


def is_wide(plane: Plane) -> bool:
    """Return whether it needs the whole width of a figure."""
    width, height = np.ptp(plane.points, axis=0) if plane.points.shape[1] == 2 else (3, 1)
    return bool(width > 2 * height)


def shades_of(values: np.ndarray) -> np.ndarray:
    """Return what the colours show: a scalar, or the size of anything else."""
    return np.linalg.norm(values, axis=-1) if values.shape[-1] > 1 else values[..., 0]


def draw_field(axes: Any, name: str, plane: Plane, t: float | None, limits: tuple[Any, Any] = (None, None)) -> None:
    """Draw it, with a title and a colour bar between some limits."""
    points, values = plane.points, plane.values
    when = [] if t is None else [f"t = {t:g}"]
    where = [] if plane.height is None else [f"{plane.axes[2]} = {plane.height:g}"]
    axes.set_title(" at ".join(filter(None, [name, ", ".join(when + where)])))
    if points.shape[1] == 1:
        axes.plot(points[:, 0], values)
        axes.set_ylim(*limits)
        return
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    x, y = pixel_centres(points.min(axis=0), points.max(axis=0), _PIXELS)
    image = _rasterized(points, values, plane.reach, x, y)
    shades = shades_of(image)
    picture = axes.imshow(
        shades,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap="viridis",
        vmin=limits[0],
        vmax=limits[1],
        aspect="auto" if is_slender((right - left, top - bottom)) else "equal",
    )
    label = "speed" if name == "velocity" else name
    axes.figure.colorbar(picture, ax=axes, label=label, shrink=0.6 if is_wide(plane) else 0.85)
    if plane.edges is not None:  # streamlines on top would hide them
        axes.add_collection(LineCollection(list(plane.edges), colors="white", linewidths=0.25, alpha=0.8))
    elif values.shape[1] == len(plane.axes) and np.nanmax(shades) > 0:
        draw_streamlines(axes, x, y, image, (90, 36) if is_wide(plane) else (72, 72))
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=plane.axes[0], ylabel=plane.axes[1])


def _rasterized(points: np.ndarray, values: np.ndarray, reach: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the values at the pixels, as ``[row, column, component]``, and NaN outside the domain."""
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    origin, pixel = points.min(axis=0), np.array([x[1] - x[0], y[1] - y[0]])
    nodes, pixels = (points - origin) / pixel, (grid - origin) / pixel
    image = np.full((*grid.shape[:2], values.shape[1]), np.nan)
    is_doubtful = np.zeros(grid.shape[:2], bool)
    edges = np.quantile(points[:, 1], np.linspace(0, 1, len(points) // _POINTS_AT_ONCE + 2))
    for low, high in itertools.pairwise(edges):
        rows = (low <= y) & (y <= high)
        near = np.flatnonzero((low - 3 * reach <= points[:, 1]) & (points[:, 1] <= high + 3 * reach))
        if rows.any():
            triangulation = Delaunay(nodes[near])
            corners, found = near[triangulation.simplices], triangulation.find_simplex(pixels[rows])
            image[rows] = _interpolated(triangulation, values[corners], found, pixels[rows])
            sizes = np.linalg.norm(np.ptp(points[corners], axis=1), axis=1)
            is_doubtful[rows] = (sizes > np.sqrt(3) * reach[corners].min(axis=1))[found]
    # The triangulation fills holes and notches too, but only with large triangles.
    distance, nearest = search_tree(points).query(grid[is_doubtful])
    is_doubtful[is_doubtful] = distance > reach[nearest]
    image[is_doubtful] = np.nan
    return image


def _interpolated(triangulation: Delaunay, values: np.ndarray, found: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return linear interpolants of ``values[triangle, corner, component]`` at pixels in the triangles `found`."""
    inverses, origins = triangulation.transform[:, :2], triangulation.transform[:, 2]
    slopes = inverses.transpose(0, 2, 1) @ (values[:, :2] - values[:, 2:])
    offsets = values[:, 2] - (origins[:, :, None] * slopes).sum(axis=1)
    offset, by_x, by_y = (part.take(found, axis=0) for part in (offsets, slopes[:, 0], slopes[:, 1]))
    return np.where(found[..., None] < 0, np.nan, offset + pixels[..., :1] * by_x + pixels[..., 1:] * by_y)
