"""Turbulent flow between two walls, in a box that is periodic along and across the stream."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from firedrake_lps.cases.case import PAIRS, option
from firedrake_lps.cases.channel_profiles import report_profiles
from firedrake_lps.cases.large_eddy import METHOD, LargeEddyCase
from firedrake_lps.errors import require_positive
from firedrake_lps.parallel import on_root

if TYPE_CHECKING:
    from firedrake_lps.backend import Mesh
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.timestepping.stepper import TimeStepper

_BOX = (2 * math.pi, 2.0, math.pi)
_WALLS = (3, 4)
_NODES = 48
_STRETCHING = 1.6  # of the cells' heights, by a hyperbolic tangent
_SPEED = 20.0  # about the largest, in units of the friction velocity
_STEP_TIMES_NODES = 0.144
_DISTURBANCE = 2.5  # the root of its mean square


@dataclass(frozen=True, kw_only=True)
class Channel(LargeEddyCase):
    """The turbulent channel at Re_tau = 180, driven by a unit force, so that the friction velocity is one.

    The command picks the degree and the step for --nodes.
    """

    name: ClassVar[str] = "channel"

    re: float = option(180.0, "the Reynolds number of the friction velocity and half the height")
    nodes: int = option(_NODES, "the velocity's nodes across the channel, and along its two periods")
    average_from: float = option(10.0, "the time at which the statistics begin")
    t_end: float = 30.0
    dt: float = _STEP_TIMES_NODES / _NODES
    pair: str = "8/7"
    stabilization: str = METHOD["stabilization"]
    scheme: str = METHOD["scheme"]
    convection: str = METHOD["convection"]
    rtol: float = METHOD["rtol"]
    solver: str | None = METHOD["solver"]

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("--average-from", self.average_from, or_zero=True)
        self._cells_for(self.nodes)

    @classmethod
    def resolved(cls, **options: Any) -> Self:
        """Return the case that the command runs, with a degree and a step that suit the nodes."""
        nodes = options.get("nodes", _NODES)
        return cls(**{"pair": cls._pair_for(options, nodes), "dt": _STEP_TIMES_NODES / nodes} | options)

    def mesh(self) -> Mesh:
        """Return the box, graded towards the walls, unless the problem cannot fit in memory."""
        import firedrake as fd

        from firedrake_lps.meshes.refinement import refine

        cells = self._cells_for(self.nodes)
        self._require_memory(cells**3)
        patches = cells // 2 if self._has_patches else cells
        mesh = fd.PeriodicBoxMesh(*[patches] * 3, *_BOX, directions=(True, False, True), hexahedral=True)
        mesh = refine(mesh) if self._has_patches else mesh
        knots = np.linspace(-1, 1, patches + 1)
        heights = mesh.coordinates.dat.data[:, 1]
        heights[:] = 1 + np.interp(heights - 1, knots, np.tanh(_STRETCHING * knots) / np.tanh(_STRETCHING))
        return mesh

    def model(self) -> NavierStokes:
        """Return the flow."""
        return self.flow(self.mesh(), 1 / self.re, {_WALLS: 0}, speed=_SPEED, length=2.0, forcing=(1.0, 0.0, 0.0))

    def initialize(self, flow: NavierStokes) -> None:
        """Start from Reichardt's law of the wall, with large eddies that break down."""
        import firedrake as fd

        space = flow.velocity.function_space()
        points = fd.Function(space).interpolate(fd.SpatialCoordinate(flow.mesh)).dat.data_ro
        y_plus = self.re * np.maximum(1 - np.abs(points[:, 1] - 1), 0)
        blending = 1 - np.exp(-y_plus / 11) - y_plus / 11 * np.exp(-y_plus / 3)
        velocity = _disturbance(points)
        velocity[:, 0] += np.log1p(0.41 * y_plus) / 0.41 + 7.8 * blending
        flow.velocity.dat.data_wo[:] = velocity

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Record the bulk velocity and the statistics."""
        import ufl

        from firedrake_lps.assembly.vectors import FunctionalAssembler
        from firedrake_lps.diagnostics.statistics.flow_statistics import FlowStatistics

        flow = stepper.model
        along = flow.fields["velocity"][0] / math.prod(_BOX)
        statistics = FlowStatistics(flow, over="xz", start=self.average_from)
        return super().records(stepper) | {
            "columns": {"bulk_velocity": FunctionalAssembler(along * ufl.dx(degree=PAIRS[self.pair][0]))},
            "averages": {"channel": statistics},
        }

    def _report_records(self, stepper: TimeStepper, records: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """Draw ``profiles.png``. Before the means begin, it shows the present flow."""
        from pyadjoint import stop_annotating

        from firedrake_lps.diagnostics.statistics.flow_statistics import FlowStatistics

        statistics = records["averages"]["channel"]
        title = f"means from t = {self.average_from:g} to {stepper.t:g}"
        if statistics.duration == 0:
            title = f"at t = {stepper.t:g}; the means over time begin at {self.average_from:g}"
            statistics = FlowStatistics(stepper.model, over="xz", start=stepper.t)
            statistics.update(stepper.t)
        with stop_annotating():
            profiles = statistics.in_wall_units()
        return on_root(statistics.comm, lambda: report_profiles(profiles, self.re, title, folder))


def _disturbance(points: np.ndarray) -> np.ndarray:
    """Return waves with random phases that are free of divergence, and vanish at the walls."""
    random = np.random.default_rng(0)
    x, height, z = points[:, 0], points[:, 1] - 1, points[:, 2]
    velocity, mean_square = np.zeros_like(points), 0.0
    bump = np.polynomial.Polynomial([1, 0, -1]) ** 2
    for along, across, parity in itertools.product(range(-3, 4), range(2, 10, 2), (0, 1)):
        shape, size = bump * np.polynomial.Polynomial([0, 3]) ** parity, math.hypot(along, across)
        phase, other_phase = along * x + across * z + random.uniform(0, 2 * np.pi, (2, 1))
        rolls = -shape.deriv()(height) / size * np.sin(phase)
        streaks = shape(height) * np.cos(other_phase)
        velocity[:, 0] += (along * rolls + across * streaks) / size
        velocity[:, 1] += shape(height) * np.cos(phase)
        velocity[:, 2] += (across * rolls - along * streaks) / size
        mean_square += (2 * shape**2 + (shape.deriv() / size) ** 2).integ(lbnd=-1)(1) / 4
    return _DISTURBANCE / math.sqrt(mean_square) * velocity
