"""Pictures of runs, models and Functions. Only the last two need Firedrake."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from firedrake_lps.errors import InputError, choose
from firedrake_lps.parallel import ALONE, Comm, on_root, world
from firedrake_lps.runs.charts import History, default_charts, draw_chart
from firedrake_lps.runs.field_picture import draw_field, is_wide, shades_of
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.history import main_columns, readable_history
from firedrake_lps.runs.storage.moments import Moments
from firedrake_lps.runs.storage.plane import Plane, View, plane_of_function, read_plane
from firedrake_lps.runs.stored_run import StoredRun

_AS_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # names are text, dollar signs and all
_DPI = 110
_MOST_CHARTS = 6
_MOST_FRAMES, _FRAME_MILLISECONDS = 200, 120


class _Picture(Figure):
    """A notebook shows it by itself. Under MPI only the first rank's is drawn, and the others write no file."""

    is_blank = False

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        if not self.is_blank:
            with matplotlib.rc_context(_AS_TEXT):
                super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def plot(
    source: Any,
    field: str | None = None,
    t: float | None = None,
    *,
    mesh: bool | None = None,
    at: Mapping[str, float] | None = None,
) -> Figure:
    """Return a Matplotlib figure. Under MPI call it, and its ``savefig``, on all ranks.

    Parameters
    ----------
    source
        A model, a stepper, a Function, or a run's folder or `StoredRun`. Several runs in a list give their histories.
    field
        The name of a field, by default the first; for several runs, that of a column.
    t
        One of a run's stored times; by default the last.
    mesh
        Whether to draw the cells. By default those of a run are drawn if they adapt.
    at
        The slice of a field in 3D, such as ``{"y": 0.2}``; by default the middle in z.
    """
    if isinstance(source, list | tuple):
        if (t, mesh, at) != (None, None, None):
            raise InputError(
                "several runs are compared by their histories. Give a time, a mesh or a slice with one run."
            )
        return _on_first_rank(world(), lambda: _comparison([_folder_of(run) for run in source], field))
    if isinstance(source, StoredRun | str | os.PathLike):
        return run_figure(_folder_of(source), field, t, mesh, at, world())
    if t is not None:
        raise InputError("only a stored run has other times. Leave out t.")
    name, function, time = _chosen_function(source, field)
    plane = plane_of_function(function, View.of(at, has_mesh=bool(mesh)))
    return _on_first_rank(function.comm, lambda: _field_figure(name, plane, time, {}))


def plot_run(folder: PathLike, file: PathLike | None = None, *, field: str | None = None, comm: Comm = ALONE) -> Path:
    """Draw a finished or running job into `file`, by default ``flow.png`` in its folder.

    It shows the `field` of that name, by default the first. Call it on one rank, or on all ranks of `comm`, which
    then share the reading.
    """
    run = RunFolder(folder)
    target = run.picture if file is None else Path(file)
    figure = run_figure(run, field, None, None, None, comm)
    on_root(comm, lambda: save(figure, target))
    return target


def save(figure: Figure, file: Path) -> None:
    """Write a picture, in the format of the file's suffix."""
    formats = figure.canvas.get_supported_filetypes()
    choose("the picture's suffix", file.suffix.lower().removeprefix(".") or "png", formats)
    figure.savefig(file, dpi=_DPI)


def write_movie(
    folder: PathLike, file: Path, field: str | None, *, mesh: bool | None, at: Mapping[str, float] | None
) -> None:
    """Write an animated GIF of a run's stored times, with one colour scale. Of very many it takes a selection."""
    from PIL import Image  # which Matplotlib needs too

    run = RunFolder(folder)
    run.require_run()
    moments = Moments.of(run, readable_history(run))
    if len(moments.times) < 2:
        raise InputError(f"a movie needs fields at two times or more, but {run.path} has {len(moments.times)}")
    if file.suffix.lower() != ".gif":
        raise InputError(f"a movie is a GIF file, so give it the name {file.with_suffix('.gif')}")
    times = moments.times[np.unique(np.linspace(0, len(moments.times) - 1, _MOST_FRAMES).round().astype(int))]

    def planes(has_mesh: bool | None) -> Iterator[tuple[str, Any, float]]:
        return (_stored_plane(moments, field, t, has_mesh, at, ALONE) for t in times)

    ranges = [np.nanpercentile(shades_of(plane.values), [0, 100]) for _, plane, _ in planes(False)]
    limits = np.min(ranges), np.max(ranges)

    def frames() -> Iterator[Image.Image]:
        for name, plane, t in planes(mesh):
            _field_figure(name, plane, t, {}, limits).savefig(stream := io.BytesIO(), format="png", dpi=80)
            yield Image.open(stream).convert("RGB")

    images = frames()
    next(images).save(file, save_all=True, append_images=images, duration=_FRAME_MILLISECONDS, loop=0)


def _folder_of(run: Any) -> RunFolder:
    if not isinstance(run, StoredRun | str | os.PathLike):
        raise InputError(f"a list to plot holds run folders, not a {type(run).__name__}")
    return RunFolder(run.folder if isinstance(run, StoredRun) else run)


def _chosen_function(source: Any, field: str | None) -> tuple[str, Any, float | None]:
    """Return its name, the Function, and the time if there is one."""
    import firedrake as fd

    from firedrake_lps import backend
    from firedrake_lps.assembly.arrays import scaled
    from firedrake_lps.models.fields import Fields

    model = getattr(source, "model", source)
    if isinstance(source, fd.Function):
        is_mixed = len(source.subfunctions) > 1
        fields = {f.name: f.function for f in Fields.of(source)} if is_mixed else {source.name(): source}
    elif hasattr(model, "formulation"):
        fields = model.fields
    else:
        raise InputError(
            f"plot needs a model, a Function or a run, not a {type(source).__name__}. Interpolate it first."
        )
    fields = {name: function for name, function in fields.items() if not backend.is_real(function)}
    name = field or next(iter(fields), "")
    function = choose("field", name, fields)
    if hasattr(model, "formulation") and name in model.formulation.output_factors:
        function = scaled(function, model.formulation.output_factors[name])
    return name, function, float(getattr(model, "time", 0)) or None


def _on_first_rank(comm: Comm, draw: Any) -> Figure:
    figures = []
    on_root(comm, lambda: figures.append(draw()))
    if figures:
        return figures[0]
    blank = _Picture()
    blank.is_blank = True
    return blank


def _stored_plane(
    moments: Moments, field: str | None, t: float | None, mesh: bool | None, at: Mapping[str, float] | None, comm: Comm
) -> tuple[str, Plane | None, float]:
    path, metadata = moments.open(t, comm)
    name_in_file = metadata["format"].name_in_file
    names = {name: name for name in metadata["fields"] if name_in_file(name) not in metadata["reals"]}
    name = choose("field", field or next(iter(names), ""), names)
    if mesh is None:
        mesh = on_root(comm, moments.folder.read_summary).get("settings", {}).get("mesh") == "adaptive"
    plane = read_plane(path, name_in_file(name), View.of(at, has_mesh=mesh), comm)
    return name, plane and plane.scaled(metadata["output_factors"].get(name, 1)), metadata["t"]


def run_figure(
    run: RunFolder, field: str | None, t: float | None, mesh: bool | None, at: Mapping[str, float] | None, comm: Comm
) -> Figure:
    """Return a stored field beside the history. The ranks share the reading."""
    on_root(comm, run.require_run)
    history: dict[str, np.ndarray] = {}
    on_root(comm, lambda: history.update(readable_history(run)))
    name, plane, time = _stored_plane(on_root(comm, lambda: Moments.of(run, history)), field, t, mesh, at, comm)
    return _on_first_rank(comm, lambda: _field_figure(name, plane, time, history))


@matplotlib.rc_context(_AS_TEXT)
def _field_figure(
    name: str, plane: Any, t: float | None, history: History, limits: tuple[Any, Any] = (None, None)
) -> Figure:
    charts = default_charts(history)
    names = [f"chart {number}" for number in range(len(charts))]
    layout: Any
    if is_wide(plane):
        size, ratios = (10, 6.5 if charts else 3), None
        layout = [["field"] * len(names), names] if names else [["field"]]
    else:
        size, ratios = (11 if charts else 6.2, 5.2), [1.25, 1] if names else None  # type: ignore[assignment]
        layout = [["field", chart] for chart in names] or [["field"]]
    figure = _Picture(figsize=size, layout="constrained")
    axes = figure.subplot_mosaic(layout, width_ratios=ratios)
    draw_field(axes["field"], name, plane, t, limits)
    for chart, (title, columns) in zip(names, charts.items(), strict=True):
        labels = [column.replace("_", " ").removesuffix(" dissipation") for column in columns]
        curves = [(label, history["t"], history[column]) for label, column in zip(labels, columns, strict=True)]
        draw_chart(axes[chart], title, curves)
    return figure


@matplotlib.rc_context(_AS_TEXT)
def _comparison(runs: Sequence[RunFolder], column: str | None) -> Figure:
    """Draw one column of several histories, or else the first few that they share."""
    histories = {}
    for run in runs:
        run.require_run()
        histories[str(run.path)] = readable_history(run)
    first = next(iter(histories.values()), {})
    shared = {name: name for name in first if all(name in history for history in histories.values())}
    columns = [choose("the column", column, shared)] if column else [n for n in main_columns(first) if n in shared]
    if not columns:
        raise InputError("the runs' histories have no column in common. See that each has rows, with `info`.")
    columns = columns[:_MOST_CHARTS]
    across, down = min(len(columns), 2), (len(columns) + 1) // 2
    figure = _Picture(figsize=(2 + 4.5 * across, 1 + 2.6 * down), layout="constrained")
    for place, name in enumerate(columns, start=1):
        curves = [(label, history["t"], history[name]) for label, history in histories.items()]
        draw_chart(figure.add_subplot(down, across, place), name.replace("_", " "), curves)
    return figure
