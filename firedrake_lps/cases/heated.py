"""Natural convection in a rectangle: heated from the side, or from below. Speeds are in units of free fall."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from firedrake_lps.cases.case import PAIRS, Case, flag, option
from firedrake_lps.errors import InputError, require_finite, require_positive
from firedrake_lps.memory import ProblemSize, require_memory

if TYPE_CHECKING:
    from collections.abc import Callable

    import firedrake as fd

    from firedrake_lps.backend import Mesh, Space
    from firedrake_lps.diagnostics.reading import Source
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.solvers.model_solver import Statistics
    from firedrake_lps.timestepping.stepper import TimeStepper

_LEFT, _RIGHT, _BOTTOM, _TOP = 1, 2, 3, 4
_SPEED = 0.3  # about the largest one, in a box of unit height
_STRETCH = 0.75  # the power of the aspect ratio by which the other side has more cells


@dataclass(frozen=True, kw_only=True)
class HeatedBox(Case):
    """A box between two walls at the temperatures 1/2 and -1/2, which are one unit apart. The others are insulated."""

    hot_and_cold: ClassVar[tuple[int, int]]
    unused_options: ClassVar[tuple[str, ...]] = ("re",)

    ra: float = option(1e6, "the Rayleigh number")
    pr: float = option(0.71, "the Prandtl number")
    aspect: float = option(1.0, "the length of the heated walls, over their distance")
    cells: int = option(32, "fine cells from the hot to the cold wall, an even number")
    grading: float = option(0.8, "from 0 to below 1: cells at the walls shrink to (1 - grading) of the mean size")
    dt: float = 0.25
    t_end: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("ra", "pr", "aspect"):
            require_positive(flag(name), getattr(self, name))
        if self.cells < 2 or self.cells % 2:
            raise InputError(
                f"--cells must be even and at least 2, since a patch is two cells wide; {self.cells} is not"
            )
        if not 0 <= self.grading < 1:
            raise InputError(f"--grading must be at least 0 and below 1, not {self.grading}")

    @property
    def diffusivity(self) -> float:
        """That of the temperature."""
        return 1 / math.sqrt(self.ra * self.pr)

    def _along_axes(self, across: Any, along: Any) -> tuple[Any, Any]:
        return (across, along) if _LEFT in self.hot_and_cold else (along, across)

    def mesh(self) -> Mesh:
        """Return the mesh, unless the problem cannot fit in memory."""
        import firedrake as fd

        levels = 1
        while self.cells % (2 << levels) == 0 and self.cells >> levels >= 8:
            levels += 1
        across = self.cells >> levels
        counts = self._along_axes(across, max(round(across * self.aspect**_STRETCH), 1))
        degree, pressure_degree = PAIRS[self.pair]
        unknowns = (3 * degree**2 + pressure_degree**2) * math.prod(counts) * 4**levels
        size = ProblemSize(unknowns, 2, degree, has_equal_orders=degree == pressure_degree)
        require_memory(fd.COMM_WORLD, size, self.solver or "multigrid")
        mesh = fd.MeshHierarchy(fd.UnitSquareMesh(*counts, quadrilateral=True), levels)[-1]
        for axis, (count, length) in enumerate(zip(counts, self._along_axes(1.0, self.aspect), strict=True)):
            knots = np.linspace(0, 1, count * 2 ** (levels - 1) + 1)  # linear within each patch
            graded = knots - self._grading_along(axis) * np.sin(2 * np.pi * knots) / (2 * np.pi)
            points = mesh.coordinates.dat.data[:, axis]
            points[:] = length * np.interp(points, knots, graded)
        return mesh

    def _grading_along(self, axis: int) -> float:
        return self.grading

    def _walls(self, velocity_space: Space) -> list[fd.DirichletBC]:
        import firedrake as fd

        return [fd.DirichletBC(velocity_space, 0, "on_boundary")]

    def model(self) -> NavierStokes:
        """Return the flow with its temperature."""
        import firedrake as fd

        from firedrake_lps.models.flow import NavierStokes
        from firedrake_lps.models.scalars import Scalar

        mesh, (degree, pressure_degree) = self.mesh(), PAIRS[self.pair]
        space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", pressure_degree)
        space *= fd.FunctionSpace(mesh, "CG", degree)
        hot, cold = self.hot_and_cold
        temperatures = [fd.DirichletBC(space.sub(2), 0.5, hot), fd.DirichletBC(space.sub(2), -0.5, cold)]
        _, height = self._along_axes(1.0, self.aspect)
        return NavierStokes(
            fd.Function(space),
            nu=self.pr * self.diffusivity,
            scalars=[Scalar("temperature", self.diffusivity, buoyancy=(0, 1))],
            bcs=[*self._walls(space.sub(0)), *temperatures],
            stabilization=self._method(speed=_SPEED * math.sqrt(height), length=min(self.aspect, 1.0)),
            convection=self.convection,
        )

    def _nusselt_number(self, source: Source) -> Callable[[], float]:
        from firedrake_lps.diagnostics.forces import BoundaryFlux

        outflow = BoundaryFlux(source, self.hot_and_cold[0], "temperature")
        return lambda: -outflow() / (self.diffusivity * self.aspect)

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Record the hot wall's Nusselt number, and the time average of the temperature."""
        from firedrake_lps.diagnostics.averages import TimeAverage

        mean = TimeAverage(stepper.model.fields["temperature"])
        return {"columns": {"nusselt": self._nusselt_number(stepper)}, "averages": {"temperature": mean}}

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Draw ``temperature.png``, and return the last Nusselt number."""
        from firedrake_lps.parallel import on_root
        from firedrake_lps.runs.plots import plot_run
        from firedrake_lps.runs.storage.history import read_history

        plot_run(folder, folder / "temperature.png", field="temperature", comm=flow.mesh.comm)
        return {"nusselt": on_root(flow.mesh.comm, lambda: read_history(folder)["nusselt"][-1])}


@dataclass(frozen=True, kw_only=True)
class HeatedCavity(HeatedBox):
    """Air in a cavity with a hot left and a cold right wall, from rest: de Vahl Davis' benchmark at Ra = 10^6."""

    name: ClassVar[str] = "heated-cavity"
    hot_and_cold: ClassVar[tuple[int, int]] = (_LEFT, _RIGHT)

    def initialize(self, flow: NavierStokes) -> Statistics | None:
        """Start from pure conduction, or solve for the steady flow."""
        import ufl

        if self.steady:
            return self.solve_steady(flow)
        flow.fields["temperature"].interpolate(0.5 - ufl.SpatialCoordinate(flow.mesh)[0])
        return None

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Record also the temperature at the top of the hot wall's layer, where a tall cavity oscillates."""
        from firedrake_lps.diagnostics.probes import Probe

        records = super().records(stepper)
        point = (0.181, 7.37 / 8 * self.aspect)
        records["columns"]["probe"] = Probe(stepper.model.fields["temperature"], point)
        return records


@dataclass(frozen=True, kw_only=True)
class RayleighBenard(HeatedBox):
    """Rayleigh-Benard convection: rolls between a hot floor and a cold ceiling, with mirror planes as the sides."""

    name: ClassVar[str] = "rayleigh-benard"
    hot_and_cold: ClassVar[tuple[int, int]] = (_BOTTOM, _TOP)

    ra: float = 1e4
    aspect: float = 2.016  # the wavelength at the onset
    cells: int = 16
    grading: float = 0.5
    disturbance: float = option(0.01, "the size of the initial disturbance of the temperature")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_finite("--disturbance", self.disturbance)

    def _grading_along(self, axis: int) -> float:
        return self.grading if axis == 1 else 0.0

    def _walls(self, velocity_space: Space) -> list[fd.DirichletBC]:
        import firedrake as fd

        mirrors = fd.DirichletBC(velocity_space.sub(0), 0, (_LEFT, _RIGHT))
        return [mirrors, fd.DirichletBC(velocity_space, 0, self.hot_and_cold)]

    def initialize(self, flow: NavierStokes) -> Statistics | None:
        """Start from pure conduction, disturbed by nearly square rolls."""
        from ufl import SpatialCoordinate, cos, pi, sin

        x, y = SpatialCoordinate(flow.mesh)
        rolls = cos(max(round(self.aspect), 1) * pi * x / self.aspect) * sin(pi * y)
        flow.fields["temperature"].interpolate(0.5 - y + self.disturbance * rolls)
        return super().initialize(flow)
