"""The picture of a run: its newest checkpoint's field, and its history. Nothing here needs Firedrake."""

import itertools
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from firedrake_lps.errors import InputError, choose
from firedrake_lps.neighbours import search_tree
from firedrake_lps.parallel import ALONE, Comm, on_root
from firedrake_lps.pixels import is_slender, pixel_centres
from firedrake_lps.runs.storage.checkpoint_file import newest_usable
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.history import readable_history
from firedrake_lps.runs.storage.plane import Plane, read_edges, read_plane
from firedrake_lps.runs.streamlines import draw_streamlines

_PIXELS = 260_000
_POINTS_AT_ONCE = 10_000  # a triangulation takes 2 kB for each
_FIRST_ROWS = 3  # BDF2 has the impulse in two steps
_BOOKKEEPING = (
    "step",
    "t",
    "seconds",
    "nonlinear_iterations",
    "linear_iterations",
    "unknowns",
    "dt",
    "courant",
    "unresolved_share",
)


def plot_run(
    folder: PathLike,
    file: PathLike | None = None,
    *,
    field: str | None = None,
    mesh: bool | None = None,
    comm: Comm = ALONE,
) -> Path:
    """Draw a finished or running job into `file`, by default ``flow.png`` in its folder.

    It shows the `field` of that name, by default the first, and the `mesh`, by default if that adapts. Call it on one
    rank, or on all ranks of `comm`, which then share the reading.
    """
    run = RunFolder(folder)
    on_root(comm, run.require_run)
    found = newest_usable(run, comm)
    if found is None:
        raise InputError(f"{folder} has no checkpoint to draw yet")
    (path, metadata), target = found, run.path / "flow.png" if file is None else Path(file)
    name_in_file = metadata["format"].name_in_file
    names = {name: name for name in metadata["fields"] if name_in_file(name) not in metadata["reals"]}
    name = choose("field", field or next(iter(names)), names)
    plane = read_plane(path, name_in_file(name), comm)
    shows_mesh = metadata["settings"].get("mesh") == "adaptive" if mesh is None else mesh
    edges = read_edges(path, comm.bcast(plane and plane.height), comm) if shows_mesh else None
    on_root(comm, lambda: plane and _draw(run, name, metadata["t"], plane, edges, target))
    return target


@matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})  # names are text, dollar signs and all
def _draw(run: RunFolder, name: str, t: float, plane: Plane, edges: np.ndarray | None, target: Path) -> None:
    points, history = plane.points, readable_history(run)
    width, height = np.ptp(points, axis=0) if points.shape[1] == 2 else (3, 1)
    charts = _charts(history)
    is_wide = width > 2 * height
    figure = Figure(
        figsize=(10, 6.5 if charts else 3) if is_wide else (11 if charts else 6.2, 5.2), layout="constrained"
    )
    names = [f"chart {number}" for number in range(len(charts))]
    layout: Any = (
        [["field"] * max(len(names), 1), *([names] if names else [])]
        if is_wide
        else [["field", n] for n in names] or [["field"]]
    )
    axes = figure.subplot_mosaic(layout, width_ratios=[1.25, 1] if names and not is_wide else None)
    _draw_field(axes["field"], name, plane, edges, is_wide=is_wide)
    axes["field"].set_title(f"{name} at t = {t:g}" + ("" if plane.height is None else f", z = {plane.height:g}"))
    for chart, (title, columns) in zip(map(axes.__getitem__, names), charts.items(), strict=True):
        for column in columns:
            chart.plot(history["t"], history[column], label=column.replace("_", " ").removesuffix(" dissipation"))
        chart.set(xlabel="t", ylabel=title)
        _leave_out_first_spike(chart, np.array([history[column] for column in columns]))
        chart.grid(alpha=0.3)
        if len(columns) > 1:
            chart.legend()
    figure.savefig(target, dpi=110)


def _charts(history: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Return the columns of each chart: the dissipations, and the first other columns."""
    if len(history.get("t", ())) < 2:
        return {}
    dissipations = [name for name in history if name.endswith("_dissipation")]
    others = [name for name in history if name not in (*_BOOKKEEPING, *dissipations)]
    charts = {"dissipation": dissipations} if dissipations else {}
    return charts | {name.replace("_", " "): [name] for name in others[: 2 - len(charts)]}


def _leave_out_first_spike(chart: Any, curves: np.ndarray) -> None:
    """Scale to the later steps if the first ones hold the impulse that made the initial data consistent."""
    later = curves[:, _FIRST_ROWS:]
    if later.shape[1] >= _FIRST_ROWS and np.isfinite(curves).all() and np.ptp(curves) > 10 * np.abs(later).max() > 0:
        margin = 0.05 * (np.ptp(later) or np.abs(later).max())
        chart.set_ylim(later.min() - margin, later.max() + margin)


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


def _draw_field(axes: Any, name: str, plane: Plane, edges: np.ndarray | None, *, is_wide: bool) -> None:
    points, values = plane.points, plane.values
    if points.shape[1] == 1:
        axes.plot(points[:, 0], values)
        return
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    x, y = pixel_centres(points.min(axis=0), points.max(axis=0), _PIXELS)
    image = _rasterized(points, values, plane.reach, x, y)
    is_vector = values.shape[1] > 1
    shades = np.linalg.norm(image, axis=-1) if is_vector else image[..., 0]
    picture = axes.imshow(
        shades,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap="viridis",
        aspect="auto" if is_slender((right - left, top - bottom)) else "equal",
    )
    axes.figure.colorbar(
        picture, ax=axes, label="speed" if name == "velocity" else name, shrink=0.6 if is_wide else 0.85
    )
    if edges is not None:  # streamlines on top would hide them
        axes.add_collection(LineCollection(list(edges), colors="white", linewidths=0.25, alpha=0.8))
    elif is_vector and np.nanmax(shades) > 0:
        draw_streamlines(axes, x, y, image, (90, 36) if is_wide else (72, 72))
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x", ylabel="y")
