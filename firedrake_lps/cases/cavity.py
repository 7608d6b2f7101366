"""The lid-driven cavity, in the square and in the cube."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from firedrake_lps.cases.adaptive import AdaptiveCase
from firedrake_lps.cases.case import PAIRS, option
from firedrake_lps.errors import InputError
from firedrake_lps.memory import ProblemSize, require_memory
from firedrake_lps.parallel import on_root

if TYPE_CHECKING:
    from firedrake_lps.backend import Mesh
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.solvers.model_solver import Statistics
    from firedrake_lps.timestepping.stepper import TimeStepper

_LID = 4
_RESOLVING: dict[str, Any] = {"grading": 0.95, "dt": 0.1, "rtol": 1e-4}
_RESOLVING_CONSTANTS: dict[str, Any] = {"delta0": 0.025, "alpha0": 2.0}  # of gradient LPS
_RESOLVING_STEPS: dict[str, Any] = {"dt": 0.125, "rtol": 1e-2}  # of Crank-Nicolson, whose first guess is that good


@dataclass(frozen=True, kw_only=True)
class Cavity(AdaptiveCase):
    """Braack and Burman's unsteady cavity (7.2): Re = 10^4, from the steady flow at Re = 1000.

    With neither --cells nor --grading, the command keeps the energy within 1% by other defaults:
    --grading 0.95 --dt 0.125 --rtol 1e-2 --delta0 0.025 --alpha0 2.
    """

    name: ClassVar[str] = "cavity"
    dimension: ClassVar[int] = 2
    start_reynolds: ClassVar[float] = 1000.0
    mesh_options: ClassVar[tuple[str, ...]] = ("cells", "grading")

    cells: int = option(32, "fine cells per side, an even number")
    grading: float = option(0.0, "from 0 to below 1: cells at the walls shrink to (1 - grading) of the mean size")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells < 2 or self.cells % 2:
            raise InputError(
                f"--cells must be even and at least 2, since a patch is two cells wide; {self.cells} is not"
            )
        if not 0 <= self.grading < 1:
            raise InputError(f"--grading must be at least 0 and below 1, not {self.grading}")

    @classmethod
    def resolved(cls, **options: Any) -> Self:
        """Return the case that the command runs: unless the options choose a mesh, one that resolves the flow."""
        if cls.dimension != 2 or options.keys() & {"cells", "grading"} or options.get("adapt"):
            return cls(**options)
        defaults = dict(_RESOLVING)
        if options.get("stabilization", "gradient") == "gradient":
            defaults |= _RESOLVING_CONSTANTS
        if options.keys().isdisjoint({"dt", "scheme", "tolerance", "max_courant"}):
            defaults |= _RESOLVING_STEPS
        return cls(**defaults | options)

    def _levels(self, ranks: int) -> int:
        """Return the number of refinements. The ranks share out the coarsest cells, so there must be enough."""
        levels, fewest = 1, max(8 * ranks if ranks > 2 else 0, 4**self.dimension if self.dimension == 2 else 8)
        while (self.cells >> levels) % 2 == 0 and (self.cells >> levels + 1) ** self.dimension >= fewest:
            levels += 1
        return levels

    def mesh(self) -> Mesh:
        """Return the mesh, unless the problem cannot fit in memory."""
        import firedrake as fd

        levels, dimension = self._levels(fd.COMM_WORLD.size), self.dimension
        degree, pressure_degree = PAIRS[self.pair]
        unknowns = dimension * (degree * self.cells + 1) ** dimension + (pressure_degree * self.cells + 1) ** dimension
        size = ProblemSize(unknowns, dimension, degree, has_equal_orders=degree == pressure_degree)
        require_memory(fd.COMM_WORLD, size, self.solver or "multigrid")
        sides = [self.cells >> levels] * dimension
        coarse = (
            fd.UnitSquareMesh(*sides, quadrilateral=True)
            if dimension == 2
            else fd.UnitCubeMesh(*sides, hexahedral=True)
        )
        mesh = fd.MeshHierarchy(coarse, levels)[-1]
        if self.grading:
            # Linear within each patch, so that its children stay equal.
            knots = np.linspace(0, 1, self.cells // 2 + 1)
            points = mesh.coordinates.dat.data
            points[:] = np.interp(points, knots, knots - self.grading * np.sin(2 * np.pi * knots) / (2 * np.pi))
        return mesh

    def coarse_mesh(self) -> tuple[Mesh, dict[Any, Any]]:
        """Return the simplices to adapt."""
        import firedrake as fd

        return fd.UnitSquareMesh(4, 4, diagonal="crossed") if self.dimension == 2 else fd.UnitCubeMesh(2, 2, 2), {}

    def goal(self) -> Callable[[NavierStokes], float]:
        """Return the kinetic energy."""
        return lambda flow: flow.diagnostics()["kinetic_energy"]

    def model(self, mesh: Mesh | None = None) -> NavierStokes:
        """Return the flow."""
        return self.model_on(self.mesh() if mesh is None else mesh)

    def model_on(self, mesh: Mesh) -> NavierStokes:
        """Return the flow on any mesh. The walls' condition comes last, so the lid's edges are at rest."""
        import firedrake as fd

        walls = tuple(tag for tag in range(1, 2 * self.dimension + 1) if tag != _LID)
        conditions = {_LID: fd.Constant(np.eye(self.dimension)[0]), walls: 0}
        return self.flow(mesh, 1 / self.re, conditions, speed=1.0, length=1.0)

    def initialize(self, flow: NavierStokes) -> Statistics | None:
        """Solve for the steady flow. An unsteady case starts from a Reynolds number of at most `start_reynolds`."""
        from firedrake_lps.meshes.levels import parent_mesh, prolong, refinement_level

        start = self if self.steady else dataclasses.replace(self, re=min(self.re, self.start_reynolds), steady=True)
        steady = flow if start is self else start.model(flow.mesh)
        # A coarser solution is a cheap first guess, if that level has patches of its own.
        if self.cells**self.dimension >= 64**2 and refinement_level(flow.mesh) > 1:
            coarser = dataclasses.replace(start, cells=self.cells // 2, solver=None)
            guess = coarser.model(parent_mesh(flow.mesh))
            coarser.initialize(guess)
            prolong(guess.state, steady.state)
        statistics = start.solve_steady(steady)
        flow.state.assign(steady.state)
        return statistics

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Record the velocity near the upper left corner, where the flow oscillates most, and its time average."""
        from firedrake_lps.diagnostics.averages import TimeAverage
        from firedrake_lps.diagnostics.probes import Probe

        velocity, point = stepper.model.fields["velocity"], (0.125, 0.8125, 0.5)[: self.dimension]
        return {"columns": {"probe": Probe(velocity, point)}, "averages": {"velocity": TimeAverage(velocity)}}

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Write ``centerlines.csv``, and return the profiles' extrema."""
        from firedrake_lps.diagnostics.probes import Probe

        middle = [0.5] * (self.dimension - 2)
        vertical, horizontal = ([0.5, 0, *middle], [0.5, 1, *middle]), ([0, 0.5, *middle], [1, 0.5, *middle])
        u, v = Probe.line(flow.velocity, *vertical)()[:, 0], Probe.line(flow.velocity, *horizontal)()[:, 1]
        s = np.linspace(0, 1, len(u))
        table = np.column_stack([s, u, v])
        on_root(
            flow.mesh.comm,
            lambda: np.savetxt(folder / "centerlines.csv", table, "%.17g", ",", header="s,u,v", comments=""),
        )
        return {
            "u_min": u.min(), "y_of_u_min": s[u.argmin()],
            "v_max": v.max(), "x_of_v_max": s[v.argmax()],
            "v_min": v.min(), "x_of_v_min": s[v.argmin()],
        }  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class CubicCavity(Cavity):
    """The lid-driven cube at Re = 1000, from the steady flow at Re = 100."""

    name: ClassVar[str] = "cubic-cavity"
    dimension: ClassVar[int] = 3
    start_reynolds: ClassVar[float] = 100.0

    re: float = 1000.0
    cells: int = 8
