"""What the large-eddy simulations share: from a number of nodes to a degree, a method and a scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from firedrake_lps.cases.case import PAIRS, Case, option
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.memory import ProblemSize, require_memory
from firedrake_lps.timestepping.schemes import SCHEMES

if TYPE_CHECKING:
    from firedrake_lps.backend import Expr
    from firedrake_lps.timestepping.stepper import TimeStepper

METHOD: dict[str, Any] = {
    "stabilization": "one-level",
    "scheme": "semi-implicit-crank-nicolson",
    "convection": "skew",
    "solver": "split",
    "rtol": 1e-2,
}
_TWO_LEVEL = ("gradient", "three-term", "streamline", "nodal", "least-squares")
_FEWEST_CELLS = 3  # that a periodic mesh can have


@dataclass(frozen=True, kw_only=True)
class LargeEddyCase(Case):
    """A turbulent flow in a box of hexahedra."""

    degrees: ClassVar[tuple[int, ...]] = (8, 7, 6, 5, 4, 3, 2)  # the best first

    nodes: int | None = None
    eddy_viscosity: str = option("none", "a model to add to the stabilization", ("none", "smagorinsky", "wale"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steady:
            raise InputError(f"{self.name} is turbulent, and has no steady flow to solve for. Leave out --steady.")

    @classmethod
    def _pair_for(cls, options: dict[str, Any], nodes: int, *, parts: int = 1) -> str:
        """Return the Taylor-Hood pair of the best degree whose cells, or patches, fill each of some equal parts."""
        require_integer("--nodes", nodes, minimum=1)
        width = 2 if options.get("stabilization") in _TWO_LEVEL else 1
        fitting = [k for k in cls.degrees if nodes % (k * width * parts) == 0 and nodes >= _FEWEST_CELLS * k * width]
        degree = fitting[0] if fitting else cls.degrees[0]
        return f"{degree}/{degree - 1}"

    @property
    def _has_patches(self) -> bool:
        return self.stabilization in _TWO_LEVEL

    def _cells_for(self, nodes: int, *, parts: int = 1) -> int:
        """Return the cells along a side that has so many nodes."""
        degree, width = PAIRS[self.pair][0], 2 if self._has_patches else 1
        step = degree * width * parts
        fewest = -(-_FEWEST_CELLS * degree * width // step) * step
        if require_integer("--nodes", nodes, minimum=1) % step or nodes < fewest:
            nearest = max(round(nodes / step) * step, fewest)
            raise InputError(
                f"with degree {degree}, --nodes must be a multiple of {step} and at least {fewest}. Try {nearest}."
            )
        return nodes // degree

    def _require_memory(self, cells: int) -> None:
        from mpi4py import MPI

        degree, pressure_degree = PAIRS[self.pair]
        unknowns = (3 * degree**3 + pressure_degree**3) * cells
        size = ProblemSize(unknowns, 3, degree, has_equal_orders=degree == pressure_degree)
        default = "split" if SCHEMES[self.scheme].is_cheap else "multigrid"
        require_memory(MPI.COMM_WORLD, size, self.solver or default)

    def _flow_keywords(self, nu: float, velocity: Expr) -> dict[str, Any]:
        from firedrake_lps.models import eddy_viscosity

        keywords: dict[str, Any] = {"nu": nu}
        if self.eddy_viscosity != "none":
            keywords = {"nu": nu + getattr(eddy_viscosity, self.eddy_viscosity)(velocity), "stress": "symmetric"}
        if self.nodes is not None:  # at an even degree a point fewer, which only the highest product needs
            keywords["quadrature_degree"] = 3 * PAIRS[self.pair][0] - 1
        return keywords

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Show the vortices in ParaView."""
        from firedrake_lps.diagnostics.vortices import q_criterion

        return {"fields": {"q_criterion": q_criterion(stepper.model.fields["velocity"])}}
