"""The picture of a run: its newest checkpoint's field, and its history. Nothing here needs Firedrake."""

import itertools
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import ALONE, Comm, on_root
from firedrake_lps.runs.storage.checkpoint_file import name_in_file, newest_usable
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.history import read_history
from firedrake_lps.runs.storage.plane import Plane, read_plane

_PIXELS = 400_000
_POINTS_AT_ONCE = 10_000  # a triangulation takes 2 kB for each
_FIRST_ROWS = 3  # BDF2 has the impulse in two steps
_BOOKKEEPING = (
    "step",
    "t",
    "seconds",
    "nonlinear_iterations",
    "linear_iterations",
    "dt",
    "courant",
    "unresolved_share",
)


def plot_run(folder: PathLike, file: PathLike | None = None, *, comm: Comm = ALONE) -> Path:
    """Draw a finished or running job into `file`, by default ``flow.png`` in its folder.

    Call it on one rank, or on all ranks of `comm`, which then share the reading.
    """
    run = RunFolder(folder)
    on_root(comm, run.require_run)
    found = newest_usable(run, comm)
    if found is None:
        raise InputError(f"{folder} has no checkpoint to draw yet")
    (path, metadata), target = found, run.path / "flow.png" if file is None else Path(file)
    name = next(n for n in metadata["fields"] if name_in_file(n, metadata["format"]) not in metadata.get("reals", {}))
    plane = read_plane(path, name_in_file(name, metadata["format"]), comm)
    on_root(comm, lambda: plane and _draw(run, name, metadata["t"], plane, target))
    return target


@matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})  # names are text, dollar signs and all
def _draw(run: RunFolder, name: str, t: float, plane: Plane, target: Path) -> None:
    points, history = plane.points, read_history(run.path) if run.history.exists() else {}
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
    _draw_field(axes["field"], name, points, plane.values, plane.reach, is_wide=is_wide)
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


def _draw_field(
    axes: Any, name: str, points: np.ndarray, values: np.ndarray, reach: np.ndarray, *, is_wide: bool
) -> None:
    if points.shape[1] == 1:
        axes.plot(points[:, 0], values)
        return
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    pixel = np.sqrt((right - left) * (top - bottom) / _PIXELS)
    x, y = (
        np.linspace(a + pixel / 2, b - pixel / 2, round((b - a) / pixel)) for a, b in ((left, right), (bottom, top))
    )
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    distance, nearest = KDTree(points).query(grid)
    image = np.full((*grid.shape[:2], values.shape[1]), np.nan)
    edges = np.quantile(points[:, 1], np.linspace(0, 1, len(points) // _POINTS_AT_ONCE + 2))
    for low, high in itertools.pairwise(edges):
        rows, near = (low <= y) & (y <= high), (low - 3 * reach <= points[:, 1]) & (points[:, 1] <= high + 3 * reach)
        if rows.any():
            strip = LinearNDInterpolator((points[near] - (left, bottom)) / pixel, values[near])
            image[rows] = strip((grid[rows] - (left, bottom)) / pixel)
    image[distance > reach[nearest]] = np.nan  # holes and notches, which the triangulation fills
    is_vector = values.shape[1] > 1
    shades = np.linalg.norm(image, axis=-1) if is_vector else image[..., 0]
    picture = axes.imshow(
        shades,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap="viridis",
        aspect="auto" if right - left > 8 * (top - bottom) else "equal",
    )
    axes.figure.colorbar(
        picture, ax=axes, label="speed" if name == "velocity" else name, shrink=0.6 if is_wide else 0.85
    )
    if is_vector and np.nanmax(shades) > 0:
        style = {"color": "white", "linewidth": 0.5, "arrowsize": 0.6}
        axes.streamplot(x, y, image[..., 0], image[..., 1], density=(3, 1.2) if is_wide else 2.4, **style)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x", ylabel="y")
