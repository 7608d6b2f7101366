"""The Taylor-Green vortex, in which LPS stands for the scales that the mesh does not resolve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from firedrake_lps.cases.case import PAIRS, Case, option
from firedrake_lps.errors import InputError
from firedrake_lps.memory import ProblemSize, require_memory
from firedrake_lps.parallel import on_root

if TYPE_CHECKING:
    from firedrake_lps.models.flow import NavierStokes

_SIDE, _REYNOLDS = 2 * math.pi, 1600.0
# The energy per volume over time, and the peak of its decay: a spectral run on 512^3 points, from Nek5000's examples.
_ENERGY = {
    0: 0.125, 2: 0.123917, 4: 0.121508, 5: 0.118436, 6: 0.113581, 7: 0.107025, 8: 0.098290, 9: 0.086404,
    10: 0.074479, 11: 0.063665, 12: 0.054442, 14: 0.041315, 16: 0.032513, 18: 0.026089, 20: 0.021567,
}  # fmt: skip
_PEAK = (8.97, 0.0128575)


@dataclass(frozen=True, kw_only=True)
class TaylorGreen(Case):
    """The Taylor-Green vortex at Re = 1600: a periodic cube whose flow breaks down into turbulence."""

    name: ClassVar[str] = "taylor-green"

    re: float = _REYNOLDS
    rtol: float = 1e-3
    cells: int = option(16, "fine cells per side, an even number from 6")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells < 6 or self.cells % 2:
            raise InputError(f"--cells must be even and at least 6, for three patches in a period; {self.cells} is not")
        if self.steady:
            raise InputError("the Taylor-Green vortex decays to rest. Leave out --steady.")

    def model(self) -> NavierStokes:
        """Return the flow, on hexahedra."""
        import firedrake as fd

        from firedrake_lps.meshes.refinement import refine

        degree, pressure_degree = PAIRS[self.pair]
        size = ProblemSize((3 * degree**3 + pressure_degree**3) * self.cells**3, 3, degree)
        require_memory(fd.COMM_WORLD, size, self.solver or "multigrid")
        levels = max(n for n in range(1, self.cells.bit_length()) if self.cells % 2**n == 0 and self.cells >> n >= 3)
        coarse = fd.PeriodicBoxMesh(*[self.cells >> levels] * 3, *[_SIDE] * 3, hexahedral=True)
        return self.flow(refine(coarse, levels), 1 / self.re, {}, speed=1.0, length=1.0)

    def initialize(self, flow: NavierStokes) -> None:
        """Set the vortex and its pressure."""
        from ufl import SpatialCoordinate, as_vector, cos, sin

        x, y, z = SpatialCoordinate(flow.mesh)
        flow.velocity.interpolate(as_vector([sin(x) * cos(y), -cos(x) * sin(y), 0]) * cos(z))
        flow.pressure.interpolate((cos(2 * x) + cos(2 * y)) * (cos(2 * z) + 2) / 16)

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Draw ``energy.png``, and return the peak of the dissipation and the energy's largest error over its start."""
        return on_root(flow.mesh.comm, lambda: self._compare(folder))

    def _compare(self, folder: Path) -> dict[str, Any]:
        from matplotlib.figure import Figure

        from firedrake_lps.runs.storage.history import read_history

        history = read_history(folder)
        t, energy = history["t"], history["kinetic_energy"] / _SIDE**3
        if len(t) < 2:
            return {}
        decay = -np.gradient(energy, t)
        results = {"peak_dissipation": decay.max(), "time_of_peak": t[decay.argmax()]}
        figure = Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(t, energy, label=f"{self.cells}³ cells")
        right.plot(t, decay, label="total, -dE/dt")
        right.plot(t, history["physical_dissipation"] ** 2 / _SIDE**3, "--", label="viscous, resolved")
        if self.re == _REYNOLDS and self.start_from is None:
            times, reference = np.array(list(_ENERGY.items())).T
            results["energy_error"] = (
                np.abs(np.interp(times, t, energy) - reference)[times <= t[-1] + 1e-9].max() / _ENERGY[0]
            )
            left.plot(times, reference, "ko", markersize=4, label="spectral, 512³ points")
            right.stairs(-np.diff(reference) / np.diff(times), times, baseline=None, color="k", label="spectral, means")
            right.plot(*_PEAK, "k*", label="spectral, peak")
        for axes, title in ((left, "kinetic energy per volume"), (right, "dissipation per volume")):
            axes.set(xlabel="t", ylabel=title)
            axes.grid(alpha=0.3)
            axes.legend()
        figure.savefig(folder / "energy.png", dpi=100)
        return results
