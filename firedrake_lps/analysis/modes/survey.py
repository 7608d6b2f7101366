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
from firedrake_lps.pixels import is_slender, pixel_centres

_SAME = 1e-7  # of the largest value
_PIXELS = 100_000


def leading_modes(model: Model, count: int, frequencies: Iterable[float]) -> list[Mode]:
    """Return the `count` nearest to each angular frequency, fastest growing first, and without their conjugates."""
    found: list[Mode] = []
    for frequency in frequencies:
        modes = eigenmodes(model, count, 1j * frequency)
        scale = max(abs(mode.value) for mode in modes) + abs(frequency)
        below = [mode for mode in modes if mode.value.imag < -_SAME * scale]
        above = [mode for mode in modes if not any(mode is other for other in below)]
        mirrored = [Mode(m.value.conjugate(), m.real, m.imag.assign(-m.imag), m.residual) for m in below]
        for group in (above, mirrored):
            # A repeated value comes as often as in the one group that has most copies of it.
            richer = [mode for mode in group if _copies(mode, group, scale) > _copies(mode, found, scale)]
            found = [mode for mode in found if not _copies(mode, richer, scale)] + richer
    return sorted(found, key=lambda mode: -mode.value.real)


def _copies(mode: Mode, modes: Sequence[Mode], scale: float) -> int:
    return sum(abs(other.value - mode.value) <= _SAME * scale for other in modes)


def draw_modes(modes: Sequence[Mode], path: Path) -> None:
    """Draw the values, and the first mode's first two components. In space that is on the middle plane of z."""
    field = modes[0].real.subfunctions[0]
    mesh = backend.mesh_of(field.function_space())
    vertices = cell_vertices(mesh)
    lower = np.min(mesh.comm.allgather(vertices.min(axis=(0, 1), initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(vertices.max(axis=(0, 1), initial=-np.inf)), axis=0)
    axes = pixel_centres(lower[:2], upper[:2], _PIXELS)
    counts = [len(axis) for axis in axes]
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
        axes[name].set_aspect("auto" if is_slender((upper - lower)[:2]) else "equal")
    return figure
