"""The leading modes along the imaginary axis, and their picture."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

from firedrake_lps import backend
from firedrake_lps.analysis.modes.modes import Mode, eigenmodes
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.meshes.sampling import sample
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import on_root

_SAME = 1e-7  # of a value's size
_PIXELS = 100_000


def leading_modes(model: Model, count: int, frequencies: Iterable[float]) -> list[Mode]:
    """Return the `count` nearest to each angular frequency, fastest growing first, and without their conjugates."""
    found: list[Mode] = []
    for frequency in frequencies:
        known = np.array([mode.value for mode in found])
        for mode in eigenmodes(model, count, 1j * frequency):
            value = mode.value
            if value.imag < -_SAME * abs(value):
                mode = Mode(value := value.conjugate(), mode.real, mode.imag.assign(-mode.imag), mode.residual)
                known = np.array([other.value for other in found])
            if not (abs(known - value) <= _SAME * abs(value)).any():
                found.append(mode)
    return sorted(found, key=lambda mode: -mode.value.real)


def draw_modes(modes: Sequence[Mode], path: Path) -> None:
    """Draw the values, and the first mode's first two components. In space that is on the middle plane of z."""
    field = modes[0].real.subfunctions[0]
    mesh = backend.mesh_of(field.function_space())
    vertices = cell_vertices(mesh)
    lower = np.min(mesh.comm.allgather(vertices.min(axis=(0, 1), initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(vertices.max(axis=(0, 1), initial=-np.inf)), axis=0)
    extents = (upper - lower)[:2]
    counts = np.round(extents * np.sqrt(_PIXELS / extents.prod())).astype(int)
    axes = [low + (np.arange(n) + 0.5) / n * extent for low, extent, n in zip(lower, extents, counts, strict=False)]
    points = np.stack(np.meshgrid(*axes, *((lower + upper)[2:] / 2)), axis=-1).reshape(-1, len(lower))
    distances, values = sample(fd.Function(field), points[: len(points) * (mesh.comm.rank == 0)])
    values[distances > 1e-8] = np.nan
    on_root(mesh.comm, lambda: _draw(modes, values.reshape(*counts[::-1], -1), lower, upper).savefig(path, dpi=110))


def _draw(modes: Sequence[Mode], image: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Figure:
    is_wide = image.shape[1] > 2 * image.shape[0]
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    layout = [["values", "u"], ["values", "v"]] if is_wide else [["values", "u", "v"]]
    axes = figure.subplot_mosaic(layout, width_ratios=[1, 2] if is_wide else None)  # type: ignore[arg-type]
    values = np.array([mode.value for mode in modes])
    axes["values"].axvline(0, color="k", linewidth=0.6)
    axes["values"].plot(values.real, values.imag, "o", markersize=4)
    axes["values"].plot(values.real[0], values.imag[0], "o", color="C3", markersize=9, fillstyle="none")
    axes["values"].set(xlabel="growth rate", ylabel="angular frequency", title=f"leading: {values[0]:.5g}")
    axes["values"].grid(alpha=0.3)
    size, extent = np.nanmax(np.abs(image)) or 1.0, (lower[0], upper[0], lower[1], upper[1])
    for component, name in enumerate("uv"):
        axes[name].imshow(image[..., component], origin="lower", extent=extent, cmap="RdBu_r", vmin=-size, vmax=size)
        axes[name].set(title=f"its real part, {name}", facecolor="grey")
    return figure
