"""Flow round a cylinder in a channel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from firedrake_lps.cases.adaptive import AdaptiveCase
from firedrake_lps.cases.case import PAIRS, option
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.memory import ProblemSize, require_memory
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.history import readable_history

if TYPE_CHECKING:
    from firedrake_lps.backend import Mesh
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.solvers.model_solver import Statistics
    from firedrake_lps.timestepping.stepper import TimeStepper

_LENGTH, _HEIGHT, _DIAMETER, _NU = 2.2, 0.41, 0.1, 1e-3
_CENTRE = np.array([0.2, 0.2])
_INFLOW, _OUTFLOW, _WALLS, _CYLINDER = 1, 2, 3, 4


@dataclass(frozen=True, kw_only=True)
class Cylinder(AdaptiveCase):
    """Schaefer and Turek's benchmark 2D-2; with --re 20 --steady, 2D-1."""

    name: ClassVar[str] = "cylinder"
    mesh_options: ClassVar[tuple[str, ...]] = ("levels",)

    re: float = 100.0
    dt: float = 0.005
    t_end: float = 8.0
    consistent_start: bool = True
    levels: int = option(3, "refinements of the coarse mesh of 75 quadrilaterals")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("--levels", self.levels, minimum=1)

    @property
    def mean_speed(self) -> float:
        """The mean of the inflow."""
        return self.re * _NU / _DIAMETER

    def model(self) -> NavierStokes:
        """Return the flow, on curved quadrilaterals."""
        import firedrake as fd

        from firedrake_lps.meshes.refinement import refine

        degree = PAIRS[self.pair][0]
        size = ProblemSize(3 * 75 * 4 ** min(self.levels, 30) * degree**2, 2, degree)
        require_memory(fd.COMM_WORLD, size, self.solver or "multigrid")
        coarse, curves = self.coarse_mesh()
        return self.model_on(refine(coarse, self.levels, curves=curves))

    def coarse_mesh(self) -> tuple[Mesh, dict[Any, Any]]:
        """Return the 75 quadrilaterals, and the circle."""
        return _coarse_mesh(), {_CYLINDER: _onto_cylinder}

    def goal(self) -> Callable[[NavierStokes], float]:
        """Return the drag coefficient."""
        from firedrake_lps.diagnostics.forces import BoundaryForce

        return lambda flow: self._force_scale * BoundaryForce(flow, _CYLINDER)()[0]

    @property
    def _force_scale(self) -> float:
        return 2 / (self.mean_speed**2 * _DIAMETER)

    def model_on(self, mesh: Mesh) -> NavierStokes:
        """Return the flow on any mesh of the channel."""
        import firedrake as fd

        y = fd.SpatialCoordinate(mesh)[1]
        inflow = fd.as_vector([6 * self.mean_speed * y * (_HEIGHT - y) / _HEIGHT**2, 0])
        conditions = {_INFLOW: inflow, (_WALLS, _CYLINDER): 0}
        return self.flow(mesh, _NU, conditions, speed=self.mean_speed, length=_DIAMETER)

    def initialize(self, flow: NavierStokes) -> Statistics | None:
        """Start from the Stokes flow, which unlike rest agrees with the inflow."""
        from firedrake_lps.models.flow import Stokes
        from firedrake_lps.solvers.steady import solve_steady

        if self.steady:
            return self.solve_steady(flow)
        return solve_steady(Stokes(flow.state, nu=_NU, bcs=flow.bcs))

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Record the drag and lift coefficients, as ``force_0`` and ``force_1``, and the pressure difference."""
        from firedrake_lps.diagnostics.forces import BoundaryForce
        from firedrake_lps.diagnostics.probes import Probe

        force, scale = BoundaryForce(stepper, _CYLINDER), self._force_scale
        pressure = Probe(stepper.model.fields["pressure"], [(0.15, 0.2), (0.25, 0.2)])
        return {"columns": {"force": lambda: scale * force(), "pressure_difference": lambda: -np.diff(pressure())[0]}}

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Return the steady values, or the maxima and the Strouhal number of the last eighth of the run."""
        return on_root(flow.mesh.comm, lambda: self._results(readable_history(RunFolder(folder))))

    def _results(self, history: dict[str, np.ndarray]) -> dict[str, Any]:
        from firedrake_lps.diagnostics.spectra import main_frequency

        if not {"force_0", "force_1", "pressure_difference"} <= history.keys():
            return {}
        t, drag, lift = history["t"], history["force_0"], history["force_1"]
        late = t >= 7 / 8 * t[-1]
        if late.sum() < 32:
            return {"drag": drag[-1], "lift": lift[-1], "pressure_difference": history["pressure_difference"][-1]}
        try:
            strouhal = main_frequency(t[late], lift[late]) * _DIAMETER / self.mean_speed
        except InputError:  # it sheds no vortices
            strouhal = None
        return {"max_drag": drag[late].max(), "max_lift": lift[late].max(), "strouhal": strouhal}


def _onto_cylinder(points: np.ndarray) -> np.ndarray:
    offsets = points - _CENTRE
    return _CENTRE + _DIAMETER / 2 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def _coarse_mesh() -> Mesh:
    """Return three rings of 12 cells round the cylinder, inside a grid of rectangles."""
    from firedrake_lps.meshes.arrays import mesh_from_arrays

    xs = np.concatenate([np.linspace(0, 0.4, 4), 0.4 + (_LENGTH - 0.4) * np.linspace(0, 1, 14)[1:] ** 1.2])
    ys = np.linspace(0, _HEIGHT, 4)
    grid = np.array([(x, y) for x in xs for y in ys])
    number = np.arange(len(grid)).reshape(len(xs), len(ys))
    cells = [
        [number[i, j], number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]]
        for i in range(3, len(xs) - 1)
        for j in range(3)
    ]
    ring = np.concatenate([number[:3, 0], number[3, :3], number[3:0:-1, 3], number[0, 3:0:-1]])
    angles = np.pi * (np.arange(12) / 6 - 0.75)
    circle, points = _CENTRE + _DIAMETER / 2 * np.column_stack([np.cos(angles), np.sin(angles)]), [grid]
    square = grid[ring]
    for share in (0.45, 0.15, 0.0):
        inner = sum(map(len, points)) + np.arange(12)
        points.append(circle + share * (square - circle))
        cells += [[ring[k], ring[(k + 1) % 12], inner[(k + 1) % 12], inner[k]] for k in range(12)]
        ring = inner
    return mesh_from_arrays(np.vstack(points), cells, _tag)


def _tag(midpoint: np.ndarray) -> int:
    if np.linalg.norm(midpoint - _CENTRE) < _DIAMETER:
        return _CYLINDER
    return _INFLOW if midpoint[0] < 1e-9 else _OUTFLOW if midpoint[0] > _LENGTH - 1e-9 else _WALLS
