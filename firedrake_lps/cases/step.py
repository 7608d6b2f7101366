"""The backward-facing step."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from firedrake_lps.cases.adaptive import AdaptiveCase
from firedrake_lps.cases.case import PAIRS, option
from firedrake_lps.errors import InputError
from firedrake_lps.memory import ProblemSize, require_memory

if TYPE_CHECKING:
    from firedrake_lps.backend import Mesh
    from firedrake_lps.models.flow import NavierStokes

_LENGTH = 30


@dataclass(frozen=True, kw_only=True)
class BackwardFacingStep(AdaptiveCase):
    """Gelhard et al.'s step (Example 6.2): Re = 800, marched to its steady state by semi-implicit Euler.

    The channel is (0, 30) x (0, 1), with a parabolic inflow of mean 1 on the upper half of x = 0.
    """

    name: ClassVar[str] = "step"
    mesh_options: ClassVar[tuple[str, ...]] = ("cells",)

    re: float = 800.0
    dt: float = 0.4
    t_end: float = 400.0
    scheme: str = "semi-implicit-euler"
    pair: str = "2/1"
    stabilization: str = "reduced-supg"
    cells: int = option(16, "cells across the channel, a multiple of 4")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells < 4 or self.cells % 4:
            raise InputError(
                f"--cells must be a multiple of 4, so that the step's edge is a patch's; {self.cells} is not"
            )

    def model(self) -> NavierStokes:
        """Return the flow, on triangles that grow towards the outflow."""
        import firedrake as fd

        from firedrake_lps.meshes.refinement import refine

        across, along = self.cells // 2, 6 * self.cells
        degree = PAIRS[self.pair][0]
        size = ProblemSize(12 * across * along * degree**2, 2, degree, is_simplex=True)
        require_memory(fd.COMM_WORLD, size, self.solver or "multigrid")
        coarse = fd.RectangleMesh(along, across, 1, 1)
        s = coarse.coordinates.dat.data[:, 0]
        s[:] = _LENGTH * (0.5 * s + 0.5 * s**4)
        return self.model_on(refine(coarse))

    def coarse_mesh(self) -> tuple[Mesh, dict[Any, Any]]:
        """Return the triangles to adapt."""
        import firedrake as fd

        return fd.RectangleMesh(2 * _LENGTH, 2, _LENGTH, 1), {}

    def model_on(self, mesh: Mesh) -> NavierStokes:
        """Return the flow on any mesh of the channel."""
        import firedrake as fd

        y = fd.SpatialCoordinate(mesh)[1]
        inflow = fd.as_vector([fd.max_value(24 * (y - 0.5) * (1 - y), 0), 0])
        return self.flow(mesh, 1 / self.re, {1: inflow, (3, 4): 0}, speed=1.0, length=1.0)

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Return where the flow leaves and meets the walls, and the centre of the vortex behind the step."""
        from firedrake_lps.diagnostics.extrema import separation_points, vortex_centre
        from firedrake_lps.diagnostics.vortices import stream_function

        _, lower = separation_points(flow.velocity, (0.5, 0), (_LENGTH, 0))
        leaves, meets = separation_points(flow.velocity, (_LENGTH, 1), (0.5, 1))
        try:
            centre = vortex_centre(stream_function(flow.velocity, wall=3), (0, 0), (8, 0.5)).point
        except InputError:  # none has formed yet
            centre = None
        points = {"lower_reattachment": lower, "upper_separation": leaves, "upper_reattachment": meets}
        return {name: sorted(found[:, 0].tolist()) for name, found in points.items()} | {"vortex_centre": centre}
