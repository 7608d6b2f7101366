"""What all cases share: their options, and the way from options to a run."""

from __future__ import annotations

import dataclasses
import logging
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, Unpack

from firedrake_lps.errors import (
    InputError,
    UnstableProjectionError,
    choose,
    import_extra,
    require_integer,
    require_positive,
)
from firedrake_lps.parallel import log
from firedrake_lps.timestepping.control import StepLimits
from firedrake_lps.timestepping.schemes import SCHEMES

if TYPE_CHECKING:
    from firedrake_lps.backend import Expr, Mesh
    from firedrake_lps.models.flow import NavierStokes
    from firedrake_lps.runs.options import CaseKeywords
    from firedrake_lps.solvers.model_solver import Statistics
    from firedrake_lps.stabilization.base import Stabilization
    from firedrake_lps.timestepping.stepper import TimeStepper

# Each method's module and class, and its keywords that --delta0, --alpha0 and --mu0 set.
STABILIZATIONS = {
    "gradient": ("gradient:GradientLPS", {"delta0": "delta0", "alpha0": "alpha0"}),
    "one-level": ("one_level:OneLevelLPS", {"delta0": "delta0", "alpha0": "alpha0", "mu0": "mu0"}),
    "three-term": ("three_term:ThreeTermLPS", {"delta0": "tau0", "alpha0": "alpha0", "mu0": "mu0"}),
    "streamline": ("streamline:StreamlineLPS", {"delta0": "delta0", "alpha0": "alpha0"}),
    "nodal": ("nodal:NodalLPS", {"delta0": "delta0", "alpha0": "alpha0"}),
    "least-squares": ("least_squares:LeastSquaresLPS", {"delta0": "delta0"}),
    "supg-pspg": ("residual_based:SUPGPSPG", {"delta0": "delta0", "mu0": "gamma0"}),
    "reduced-supg": ("residual_based:ReducedSUPG", {"delta0": "delta0", "mu0": "gamma0"}),
    "supg": ("residual_based:SUPG", {"delta0": "delta0"}),
    "grad-div": ("residual_based:GradDiv", {"mu0": "gamma0"}),
    "gls": ("residual_based:GLS", {"delta0": "delta0", "mu0": "gamma0"}),
    "asgs": ("residual_based:ASGS", {"delta0": "delta0", "mu0": "gamma0"}),
    "none": ("base:Galerkin", {}),
}
PAIRS = {f"{k}/{k}": (k, k) for k in range(1, 9)} | {f"{k}/{k - 1}": (k, k - 1) for k in range(2, 9)}
FILE_MODULE = "firedrake_lps_case"  # what a user's file is loaded as
_UNDESCRIBED = MappingProxyType({"help": "", "choices": None})


def option(default: Any, description: str, choices: Any = None) -> Any:
    """Declare a field of a `Case` with its line in ``--help``, and with the `choices` that it allows, if any."""
    return dataclasses.field(default=default, metadata={"help": description, "choices": choices})


class SetUp(NamedTuple):
    """A case's stepper, what computes its initial state, and the results that this will have found."""

    stepper: TimeStepper
    initial: Callable[[], object]
    results: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Case:
    """A flow with options. A subclass has a `name`, changes defaults, and overrides `model`."""

    name: ClassVar[str]
    unused_options: ClassVar[tuple[str, ...]] = ()  # inherited ones that mean nothing to it

    re: float = option(1e4, "the Reynolds number")
    dt: float = option(0.05, "the step size; with --tolerance, the first one")
    tolerance: float | None = option(None, "choose the steps so that each has about this relative error")
    min_dt: float | None = option(None, "the shortest step that may be chosen")
    max_dt: float | None = option(None, "the longest step that may be chosen")
    max_courant: float | None = option(None, "choose the steps so that the Courant number stays below this")
    t_end: float = option(20.0, "the final time")
    steady: bool = option(False, "solve for the steady flow instead")
    scheme: str = option("crank-nicolson", "the time scheme", SCHEMES)
    pair: str = option("2/2", "the degrees of velocity and pressure", PAIRS)
    stabilization: str = option("gradient", "the method", STABILIZATIONS)
    convection: str = option("convective", "the form of the convection term", ("convective", "skew", "divergence"))
    delta0: float | None = option(None, "the constant of the velocity stabilization (default: the method's)")
    alpha0: float | None = option(None, "the constant of the pressure stabilization (default: the method's)")
    mu0: float | None = option(None, "the constant of the divergence stabilization (default: the method's)")
    rtol: float = option(1e-6, "the solver's tolerance, relative to a step's residual at the previous state")
    iteration: str = option("newton", "the nonlinear iteration", ("newton", "oseen"))
    solver: str | None = option(None, "the linear solver (default: the faster)", ("direct", "multigrid", "split"))
    start_from: str | None = option(None, "a run folder or checkpoint to take the initial state from")
    keep_time: bool = option(False, "with --start-from, go on from the stored time")
    consistent_start: bool = option(False, "project the initial state first, as steps that adapt always do")
    eigenmodes: int = option(0, "with --steady, find this many near each frequency, and draw modes.png")
    near_frequency: float | None = option(None, "their angular frequency (default: 0, 1, 2 and 3 times U / L)")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, choices = getattr(self, field.name), option_metadata(type(self), field.name)["choices"]
            if choices and value is not None:
                choose(flag(field.name), value, dict.fromkeys(choices))
        for name in self.unused_options:
            if getattr(self, name) != self.__dataclass_fields__[name].default:
                raise InputError(f"{self.name} has no option {flag(name)}")
        for name in ("re", "dt", "rtol"):
            require_positive(flag(name), getattr(self, name))
        for name in ("t_end", *self._constants()):
            require_positive(flag(name), getattr(self, name), or_zero=True)
        if unused := self._constants().keys() - STABILIZATIONS[self.stabilization][1].keys():
            raise InputError(f"--stabilization {self.stabilization} has no {flag(unused.pop())}")
        if self.rtol >= 1:
            raise InputError(f"--rtol must be below 1, not {self.rtol:g}")
        if self._shared("keep_time") and (self.start_from is None or self.steady):
            raise InputError("--keep-time needs --start-from, and a run that is not --steady")
        if require_integer("--eigenmodes", self._shared("eigenmodes"), minimum=0):
            if not self.steady:
                raise InputError("--eigenmodes needs --steady")
            if find_spec("slepc4py") is None:  # importing it would start PETSc
                import_extra("slepc4py", "slepc")
        if self._shared("near_frequency") is not None:
            require_positive("--near-frequency", self._shared("near_frequency"), or_zero=True)
            if not self._shared("eigenmodes"):
                raise InputError("--near-frequency needs --eigenmodes")
        StepLimits(**self._limits())

    @classmethod
    def resolved(cls, **options: Any) -> Self:
        """Return the case that the command runs when it is given just these options."""
        return cls(**options)

    def _limits(self) -> dict[str, Any]:
        return {field.name: self._shared(field.name) for field in dataclasses.fields(StepLimits)}

    def _shared(self, name: str) -> Any:
        """Return an option's value, or its default if a subclass has declared another option of that name."""
        return getattr(self, name) if self._inherits(name, Case) else Case.__dataclass_fields__[name].default

    def _inherits(self, name: str, base: type[Case]) -> bool:
        return option_metadata(type(self), name) is option_metadata(base, name)

    def _constants(self) -> dict[str, float]:
        return {name: value for name in ("delta0", "alpha0", "mu0") if (value := getattr(self, name)) is not None}

    def model(self) -> NavierStokes:
        """Return the flow model, at rest."""
        raise NotImplementedError

    def initialize(self, flow: NavierStokes) -> Statistics | None:
        """Compute the initial state: by default rest, or with `steady` the steady flow."""
        return self.solve_steady(flow) if self.steady else None

    def records(self, stepper: TimeStepper) -> dict[str, Any]:
        """Return the `columns`, `averages` and `fields` keywords of `lps.run`."""
        return {}

    def report(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Write the case's own files at the end, and return results for the summary."""
        return {}

    def finer_mesh(self) -> dict[str, Any]:
        """Return the options that halve the cells' size, for a convergence study.

        By default `nodes` or `cells` is doubled, or `levels` raised by one.
        """
        for name, finer in (("nodes", lambda n: 2 * n), ("cells", lambda n: 2 * n), ("levels", lambda n: n + 1)):
            if isinstance(count := getattr(self, name, None), int):
                return {name: finer(count)}
        raise InputError(
            "the study cannot tell how to refine this case's mesh. Give it an option named cells, nodes or levels, or "
            "a method finer_mesh, or refine only the step."
        )

    def _report_records(self, stepper: TimeStepper, records: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        return {}

    def flow(
        self,
        mesh: Mesh,
        nu: float,
        conditions: Mapping[Any, Expr | float],
        *,
        speed: float,
        length: float,
        **keywords: Any,
    ) -> NavierStokes:
        """Return Navier-Stokes with this case's options. `conditions` maps tags to velocities; the last wins.

        Other keywords are those of `NavierStokes`.
        """
        import firedrake as fd

        from firedrake_lps.meshes.tags import boundary_numbers
        from firedrake_lps.models.flow import NavierStokes
        from firedrake_lps.stabilization.gradient import GradientLPS
        from firedrake_lps.stabilization.local_projection import Projection

        degree, pressure_degree = PAIRS[self.pair]
        space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", pressure_degree)
        state = fd.Function(space)
        bcs = [fd.DirichletBC(space.sub(0), value, boundary_numbers(mesh, tags)) for tags, value in conditions.items()]
        keywords = self._flow_keywords(nu, fd.split(state)[0]) | keywords

        def model(method: Stabilization) -> NavierStokes:
            return NavierStokes(state, bcs=bcs, stabilization=method, convection=self.convection, **keywords)

        method = self._method(speed=speed, length=length)
        try:
            return model(method)
        except UnstableProjectionError:
            if not (isinstance(method, GradientLPS) and mesh.ufl_cell().is_simplex):
                raise
        # As a model's default does: a low degree on refined simplices converges at its full order all the same.
        return model(dataclasses.replace(method, projection=Projection(allow_unstable=True)))

    def _flow_keywords(self, nu: float, velocity: Expr) -> dict[str, Any]:
        return {"nu": nu}

    def _method(self, *, speed: float, length: float) -> Stabilization:
        path, keywords = STABILIZATIONS[self.stabilization]
        constants = {keywords[name]: value for name, value in self._constants().items()}
        return pkgutil.resolve_name(f"firedrake_lps.stabilization.{path}")(speed=speed, length=length, **constants)

    def solve_steady(self, flow: NavierStokes) -> Statistics:
        """Solve with this case's solver, at least as tightly as a time step."""
        from firedrake_lps.solvers.steady import solve_steady

        return solve_steady(flow, rtol=min(self.rtol, 1e-8), progress=False, **self._solver_keywords())

    def _stability(self, flow: NavierStokes, folder: Path) -> dict[str, Any]:
        """Draw the leading modes, and return their values for the summary."""
        from firedrake_lps.analysis.modes.survey import draw_modes, leading_modes

        unit = (flow.stabilization.speed or 1) / (flow.stabilization.length or 1)
        given = self._shared("near_frequency")
        modes = leading_modes(flow, self.eigenmodes, [unit * k for k in range(4)] if given is None else [given])
        draw_modes(modes, folder / "modes.png")
        lines = [f"{m.value.real:14.6g}{m.value.imag:20.6g}{m.residual:12.1e}" for m in modes[: self.eigenmodes]]
        log(flow.mesh.comm, logging.INFO, "\n".join(["   growth rate   angular frequency    residual", *lines]))
        return {"growth_rates": [m.value.real for m in modes], "angular_frequencies": [m.value.imag for m in modes]}

    def _solver_keywords(self) -> dict[str, Any]:
        from firedrake_lps.solvers.iterations import Newton, OseenIteration

        iteration = OseenIteration() if self.iteration == "oseen" else Newton()
        return {"iteration": iteration, "preset": self.solver, "options_prefix": ""}

    def stepper(self, flow: NavierStokes) -> TimeStepper:
        """Return the time stepper."""
        from firedrake_lps.timestepping.stepper import TimeStepper

        return TimeStepper(flow, SCHEMES[self.scheme](), self.dt, **self._stepper_keywords())

    def _stepper_keywords(self) -> dict[str, Any]:
        own = {"rtol": self.rtol, "consistent_start": self._shared("consistent_start") or None}
        return self._limits() | self._solver_keywords() | own

    def _set_up(self) -> SetUp:
        flow = self.model()
        return SetUp(self.stepper(flow), lambda: self._start(flow), {})

    def _start(self, flow: Any) -> Statistics | None:
        from firedrake_lps.runs.warm_start import start_from

        if self.start_from is None:
            return self.initialize(flow)
        start_from(flow, self.start_from, keep_time=False if self.steady else self._shared("keep_time") or None)
        return self.solve_steady(flow) if self.steady else None

    def run(self, output: str | Path, **keywords: Unpack[CaseKeywords]) -> dict[str, Any]:
        """Run the case; the keywords are those of `lps.run`."""
        from firedrake_lps.runs.loop import run
        from firedrake_lps.runs.plots import plot_run

        source = self.start_from and Path(self.start_from).resolve()
        if source and keywords.get("overwrite") and source.is_relative_to(Path(output).resolve()):
            raise InputError(
                f"the run starts from {output}, so it cannot overwrite that. Choose another output folder."
            )
        stepper, initial, first_results = self._set_up()
        stepper.dt = stepper.dt  # as an assignment, it may differ from a resumed run's
        records = dict(self.records(stepper))

        def report() -> dict[str, Any]:
            flow: Any = stepper.model
            results = self.report(flow, Path(output)) | self._report_records(stepper, records, Path(output))
            plot_run(output, comm=flow.mesh.comm)
            stability = self._stability(flow, Path(output)) if self._shared("eigenmodes") else {}
            return results | first_results | stability

        command = command_of(self, keywords)
        t_end = 0.0 if self.steady else self.t_end
        for name in records.keys() & keywords.keys():  # the caller's come beside the case's own
            records[name] = {**records[name], **(keywords.pop(name) or {})}  # type: ignore[misc]
        return run(stepper, t_end, output, initial=initial, report=report, command=command, **records, **keywords)


STORED_RUN_OPTIONS = (
    "checkpoint_every",
    "checkpoint_minutes",
    "keep_checkpoints",
    "fields_every",
    "fields_interval",
    "fields_format",
)


def command_of(case: Case, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a run stores, so that the command line can set it up again."""
    run = {name: keywords.get(name) for name in STORED_RUN_OPTIONS}
    name, file = getattr(case, "name", type(case).__name__), file_of(type(case))
    return {"case": name, "options": dataclasses.asdict(case), "run": run} | ({"file": file} if file else {})


def file_of(case: type[Case]) -> str | None:
    """Return the name of the user's file that the command line has loaded a case from, if any."""
    return Path(str(sys.modules[FILE_MODULE].__file__)).name if case.__module__ == FILE_MODULE else None


def option_metadata(case: type[Case], name: str) -> Any:
    """Return an option's help and choices, which a subclass that changes its default need not repeat."""
    declared = (getattr(base, "__dataclass_fields__", {}).get(name) for base in case.__mro__)
    return next((field.metadata for field in declared if field is not None and "help" in field.metadata), _UNDESCRIBED)


def flag(name: str) -> str:
    """Return a field's command-line spelling."""
    return "--" + name.replace("_", "-")
