"""What the cases with ``--adapt`` share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from firedrake_lps.cases.case import Case, SetUp, flag, option
from firedrake_lps.errors import InputError, require_integer, require_positive
from firedrake_lps.timestepping.schemes import SCHEMES

if TYPE_CHECKING:
    from firedrake_lps.adaptivity.stepper import AdaptiveMeshStepper
    from firedrake_lps.backend import Mesh
    from firedrake_lps.meshes.refinement import PointMap
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.solvers.model_solver import Statistics

_MESHES_FOR_START = 3  # on each of which the initial state is computed, to choose the next


@dataclass(frozen=True, kw_only=True)
class AdaptiveCase(Case):
    """A case whose mesh can adapt. A subclass overrides `coarse_mesh` and `model_on`, and may have a `goal`."""

    mesh_options: ClassVar[tuple[str, ...]] = ()  # those that choose a fixed mesh

    adapt: bool = option(False, "refine and coarsen the mesh where the flow needs it")
    max_unknowns: int = option(30_000, "with --adapt, the most degrees of freedom")
    adapt_every: int | None = option(None, "with --adapt, the steps between two looks at the mesh (default: as needed)")
    adapt_tolerance: float = option(1e-4, "with --adapt and --steady, the relative error at which to stop")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._adapts:
            self._refuse_given(("max_unknowns", "adapt_every", "adapt_tolerance"), "needs --adapt", AdaptiveCase)
            return
        self._refuse_given(self.mesh_options, "chooses a fixed mesh. With --adapt, give --max-unknowns", type(self))
        require_integer("--max-unknowns", self.max_unknowns, minimum=1)
        if self.adapt_every is not None:
            require_integer("--adapt-every", self.adapt_every, minimum=1)
        require_positive("--adapt-tolerance", self.adapt_tolerance)
        overriding = next(base for base in type(self).__mro__ if vars(base).keys() & {"model", "mesh", "model_on"})
        if "model_on" not in vars(overriding):
            raise InputError(f"{overriding.__name__} makes its own model, so --adapt needs its own model_on(mesh) too")

    @property
    def _adapts(self) -> bool:
        return self._inherits("adapt", AdaptiveCase) and self.adapt

    def _refuse_given(self, names: tuple[str, ...], words: str, declaring: type[Case]) -> None:
        for name in names:
            if self._inherits(name, declaring) and getattr(self, name) != self.__dataclass_fields__[name].default:
                raise InputError(f"{flag(name)} {words}")

    def model(self) -> NavierStokes:
        """Return the model without ``--adapt``: on the coarse mesh, refined once or by an option `levels`."""
        from firedrake_lps.meshes.refinement import refine

        coarse, curves = self.coarse_mesh()
        return self.model_on(refine(coarse, getattr(self, "levels", 1), curves=curves))

    def coarse_mesh(self) -> tuple[Mesh, dict[Any, PointMap]]:
        """Return the mesh to adapt, and its curves."""
        raise NotImplementedError

    def model_on(self, mesh: Mesh) -> NavierStokes:
        """Return the flow model on a mesh with the tags of that one."""
        raise NotImplementedError

    def goal(self) -> Callable[[Any], float] | None:
        """Return what a steady flow's mesh is adapted for, if that is not the whole flow."""
        return None

    def finer_mesh(self) -> dict[str, Any]:
        """Return the options that halve the size of a fixed mesh's cells."""
        if self._adapts:
            raise InputError("a mesh that adapts has no one size to halve. Leave out --adapt, or refine only the step.")
        return super().finer_mesh()

    def _set_up(self) -> SetUp:
        if not self._adapts:
            return super()._set_up()
        from firedrake_lps.adaptivity.stepper import AdaptiveMeshStepper

        coarse, curves = self.coarse_mesh()
        limits: dict[str, Any] = {"max_unknowns": self.max_unknowns, "curves": curves}
        keywords: dict[str, Any] = limits | self._stepper_keywords() | {"adapt_every": self.adapt_every}
        stepper = AdaptiveMeshStepper(self.model_on, coarse, SCHEMES[self.scheme](), self.dt, **keywords)
        results: dict[str, Any] = {}
        if self.steady:
            return SetUp(stepper, lambda: results.update(self._solve_adaptive(stepper, coarse, limits)), results)
        return SetUp(stepper, lambda: self._adapt_to_start(stepper), results)

    def _adapt_to_start(self, stepper: AdaptiveMeshStepper) -> Statistics | None:
        for _ in range(_MESHES_FOR_START):
            statistics = self._start(stepper.model)
            if not stepper.adapt():
                return statistics
        return self._start(stepper.model)

    def _solve_adaptive(self, stepper: AdaptiveMeshStepper, coarse: Mesh, limits: dict[str, Any]) -> dict[str, Any]:
        """Give the stepper the steady flow with its mesh, and return the estimate for the summary."""
        from firedrake_lps.adaptivity.steady import solve_adaptive
        from firedrake_lps.runs.warm_start import start_from

        guesses = [] if self.start_from is None else [self.start_from]

        def build(mesh: Mesh) -> NavierStokes:
            flow = self.model_on(mesh)
            if guesses:  # later meshes start from the first
                start_from(flow, guesses.pop(), keep_time=False)
            return flow

        keywords: dict[str, Any] = limits | self._solver_keywords() | {"rtol": min(self.rtol, 1e-8), "progress": False}
        result = solve_adaptive(build, coarse, goal=self.goal(), tolerance=self.adapt_tolerance, **keywords)
        stepper.start_from(result)
        return {"goal": result.value, "estimated_error": result.error, "tolerance_is_met": result.converged}
