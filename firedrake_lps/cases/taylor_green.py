"""The Taylor-Green vortex, in which LPS stands for the scales that the mesh does not resolve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from firedrake_lps.cases.case import PAIRS, option
from firedrake_lps.cases.large_eddy import METHOD, LargeEddyCase
from firedrake_lps.errors import InputError
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.history import readable_history

if TYPE_CHECKING:
    from firedrake_lps.backend import Mesh
    from firedrake_lps.models.flow import NavierStokes

_PERIOD, _REYNOLDS, _CELLS = 2 * math.pi, 1600.0, 16
_STEP_TIMES_NODES = 2.56
# The energy per volume over time, and the peak of its decay: a spectral run on 512^3 points, from Nek5000's examples.
ENERGY = {
    0: 0.125, 2: 0.123917, 4: 0.121508, 5: 0.118436, 6: 0.113581, 7: 0.107025, 8: 0.098290, 9: 0.086404,
    10: 0.074479, 11: 0.063665, 12: 0.054442, 14: 0.041315, 16: 0.032513, 18: 0.026089, 20: 0.021567,
}  # fmt: skip
_PEAK = (8.97, 0.0128575)


def energy_error(t: np.ndarray, energy: np.ndarray) -> float:
    """Return the largest distance of an energy per volume from the spectral run's, over the initial one."""
    times, reference = np.array(list(ENERGY.items())).T
    return float(np.abs(np.interp(times, t, energy) - reference)[times <= t[-1] + 1e-9].max() / ENERGY[0])


@dataclass(frozen=True, kw_only=True)
class TaylorGreen(LargeEddyCase):
    """The Taylor-Green vortex at Re = 1600: a periodic cube whose flow breaks down into turbulence.

    With --nodes, the command picks a high degree, and its defaults are --stabilization one-level
    --scheme semi-implicit-crank-nicolson --convection skew --solver split --rtol 1e-2,
    with a step of 2.56 over the nodes.
    """

    name: ClassVar[str] = "taylor-green"

    re: float = _REYNOLDS
    rtol: float = 1e-3
    cells: int = option(_CELLS, "fine cells per side, an even number from 6")
    nodes: int | None = option(None, "the velocity's nodes along a period, in place of --cells")
    symmetric: bool = option(False, "compute only the eighth (0, pi)^3, between mirror planes")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None and self.cells != _CELLS:
            raise InputError("give either --nodes or --cells, not both")
        if self.cells < 6 or self.cells % 2:
            raise InputError(f"--cells must be even and at least 6, for three patches in a period; {self.cells} is not")
        if self.nodes is None and self.symmetric and self._has_patches and self.cells % 4:
            raise InputError(f"with --symmetric, --cells must be a multiple of 4. Try {self.cells + 2}.")
        self._cells_along_side()

    @classmethod
    def resolved(cls, **options: Any) -> Self:
        """Return the case that the command runs: with `nodes`, a large-eddy simulation at a high degree."""
        if (nodes := options.get("nodes")) is None:
            return cls(**options)
        if "cells" in options:
            raise InputError("give either --nodes or --cells, not both")
        # The eighth and the whole cube get the same cells, if they can.
        pair = cls._pair_for(options, nodes, parts=2 if options.get("symmetric") or nodes % 4 == 0 else 1)
        chosen: dict[str, Any] = {"pair": pair, "dt": _STEP_TIMES_NODES / nodes}
        return cls(**METHOD | chosen | options)

    @property
    def _parts(self) -> int:
        return 2 if self.symmetric else 1

    def _cells_along_side(self) -> int:
        in_period = self.cells if self.nodes is None else self._cells_for(self.nodes, parts=self._parts)
        return in_period // self._parts

    def mesh(self) -> Mesh:
        """Return the cube or its eighth, unless it cannot fit in memory. With `cells` or patches it is refined."""
        import firedrake as fd

        from firedrake_lps.meshes.refinement import refine

        cells = self._cells_along_side()
        self._require_memory(cells**3)
        fewest = 2 if self.symmetric else 3
        levels = max(n for n in range(cells.bit_length()) if cells % 2**n == 0 and (cells >> n >= fewest or n == 0))
        box = fd.BoxMesh if self.symmetric else fd.PeriodicBoxMesh
        levels = levels if self._has_patches or self.nodes is None else 0
        coarse = box(*[cells >> levels] * 3, *[_PERIOD / self._parts] * 3, hexahedral=True)
        return refine(coarse, levels) if levels else coarse

    def model(self) -> NavierStokes:
        """Return the flow, on hexahedra."""
        mirror = "on_boundary" if self.symmetric else ()
        return self.flow(self.mesh(), 1 / self.re, {}, speed=1.0, length=1.0, mirror=mirror)

    def initialize(self, flow: NavierStokes) -> None:
        """Set the vortex and its pressure."""
        from ufl import SpatialCoordinate, as_vector, cos, sin

        x, y, z = SpatialCoordinate(flow.mesh)
        flow.velocity.interpolate(as_vector([sin(x) * cos(y), -cos(x) * sin(y), 0]) * cos(z))
        flow.pressure.interpolate((cos(2 * x) + cos(2 * y)) * (cos(2 * z) + 2) / 16)

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Draw ``energy.png``, and return the peak of the dissipation, and the errors of the energy and its budget."""
        return on_root(flow.mesh.comm, lambda: self._compare(folder))

    def _compare(self, folder: Path) -> dict[str, Any]:
        history = readable_history(RunFolder(folder))
        if len(history.get("kinetic_energy", ())) < 2 or "physical_dissipation" not in history:
            return {}
        volume = (_PERIOD / self._parts) ** 3
        t, energy = history["t"], history["kinetic_energy"] / volume
        viscous, modelled = (history[f"{kind}_dissipation"] ** 2 / volume for kind in ("physical", "artificial"))
        decay = -np.gradient(energy, t)
        misfit = np.diff(energy) / np.diff(t) + np.convolve(viscous + modelled, [0.5, 0.5], "valid")
        results = {
            "peak_dissipation": decay.max(),
            "time_of_peak": t[decay.argmax()],
            "budget_error": np.abs(misfit).max() / decay.max(),
        }
        is_benchmark = self.re == _REYNOLDS and self.start_from is None
        rates = {"total, -dE/dt": decay, "viscous": viscous, "by the stabilization": modelled}
        self._draw(folder / "energy.png", t, energy, rates, with_reference=is_benchmark)
        return results | {"energy_error": energy_error(t, energy)} if is_benchmark else results

    def _draw(
        self, file: Path, t: np.ndarray, energy: np.ndarray, rates: dict[str, np.ndarray], *, with_reference: bool
    ) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        degree = PAIRS[self.pair][0]
        left.plot(t, energy, label=f"{self.nodes or degree * self.cells}³ nodes of degree {degree}")
        for (label, rate), style in zip(rates.items(), ("-", "--", ":"), strict=True):
            right.plot(t, rate, style, label=label)
        if with_reference:
            times, reference = np.array(list(ENERGY.items())).T
            left.plot(times, reference, "ko", markersize=4, label="spectral, 512³ points")
            right.stairs(-np.diff(reference) / np.diff(times), times, baseline=None, color="k", label="spectral, means")
            right.plot(*_PEAK, "k*", label="spectral, peak")
        for axes, title in ((left, "kinetic energy per volume"), (right, "dissipation per volume")):
            axes.set(xlabel="t", ylabel=title)
            axes.grid(alpha=0.3)
            axes.legend()
        figure.savefig(file, dpi=100)
