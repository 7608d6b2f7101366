"""Steady solves."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl

from firedrake_lps.backend import release_memory, taped
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.continuation import Continuation
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import Supervisor, supervisor_of
from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.model_solver import SolverOptions, Statistics
from firedrake_lps.solvers.progress import SteadyProgress
from firedrake_lps.solvers.pseudo_time import PseudoTime
from firedrake_lps.solvers.sequence import SolverSequence


@taped("solves:solve_steady")
def solve_steady(
    model: Model,
    *,
    rtol: float = 1e-8,
    iteration: Iteration | None = None,
    preset: str | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    appctx: dict[str, Any] | None = None,
    progress: bool = True,
) -> Statistics:
    """Solve a model without its time derivatives, starting from its state.

    If that fails, the viscosity is raised until a solve succeeds, and then lowered in adaptive steps. The
    scalars' diffusivities go with it, so that is a continuation in the Reynolds, Péclet and Rayleigh numbers. A buoyant
    fluid that is at rest but not uniform first moves in pseudo time, towards the state that its start grows into.

    Parameters
    ----------
    model
        Its state is overwritten, or left as it was if the solve fails.
    rtol
        The reduction of the residual. It holds for each field, on that field's own scale.
    iteration
        `Newton` or `OseenIteration`. The second is the default for discontinuity capturing, and if the viscosity
        depends on the shear.
    preset
        A key of `PRESETS`; by default the faster one that applies.
    solver_parameters, options_prefix, appctx
        As in Firedrake. The parameters amend the preset, unless they name a ``pc_type`` and no preset is given.
    progress
        Whether rank 0 shows the Reynolds number and the residual of a continuation or a long solve, on standard error.
    """
    formulation = model.formulation
    formulation.require_steady_state()
    supervisor = supervisor_of(model.mesh.comm)
    shown = SteadyProgress(model, enabled=progress)
    first_factor = supervisor.begin_steady(model)
    options = SolverOptions(
        rtol=rtol,
        iteration=iteration,
        preset=preset,
        solver_parameters=solver_parameters,
        backtracks=model.viscosity_factor is not None,  # which halves the work of a continuation
        options_prefix=options_prefix,
        appctx=appctx,
        monitor=_Monitor(model, shown, supervisor),
    )
    pseudo_time = PseudoTime.if_needed(model)
    residual = steady_residual(model) if pseudo_time is None else pseudo_time.residual
    if formulation.continuation is not None:
        residual += formulation.continuation
    smoothing = formulation.smoothing(0.0 if pseudo_time is None else pseudo_time.rate, 1.0)
    solver = SolverSequence(model, residual, smoothing, options)
    if model.viscosity_factor is None:
        solver.solve()
    else:
        _continue(model, model.viscosity_factor, solver, pseudo_time, first_factor, shown)
    statistics = solver.statistics
    del solver
    release_memory(model.mesh.comm, model.state.function_space().dim())
    return statistics


def _continue(
    model: Model,
    viscosity_factor: fd.Constant,
    solver: SolverSequence,
    pseudo_time: PseudoTime | None,
    first_factor: float,
    shown: SteadyProgress,
) -> None:
    start = model.state.copy(deepcopy=True)
    try:
        if pseudo_time is not None:
            pseudo_time.march(solver.parts[0], shown)
        for part in solver.parts:
            Continuation(viscosity_factor, part, shown).run(first_factor)
            first_factor = 1.0
    except ConvergenceError as error:
        error.args = (f"{error}{model.formulation.likely_cause()}",)  # of the last flow that converged
        model.state.assign(start)
        raise
    finally:
        viscosity_factor.assign(1)


def steady_residual(model: Model) -> LPSForm:
    """Return a model's residual without its time derivatives."""
    return substitute(model.residual, Rate, ufl.zero(model.state.ufl_shape))


class _Monitor:
    """Shows each iterate, and tells the supervisor of the best ones."""

    def __init__(self, model: Model, shown: SteadyProgress, supervisor: Supervisor) -> None:
        self._model = model
        self._shown = shown
        self._supervisor = supervisor
        self._lowest = 1.0

    def __call__(self, iteration: int, reduction: float) -> None:
        self._shown(iteration, reduction)
        if iteration == 1:
            self._lowest = 1.0
        if reduction < self._lowest:
            self._lowest = reduction
            self._supervisor.note_progress(self._model)
