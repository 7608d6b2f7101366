"""Steady solves, with continuation in the Reynolds number."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from firedrake_lps.backend import release_memory, taped
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import supervisor_of
from firedrake_lps.solvers.iterations import Iteration, default_iteration
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions
from firedrake_lps.solvers.progress import SteadyProgress

_WAYPOINT_RTOL = 1e-2  # enough to start the next solve from
_FIRST_RTOL = 1e-5  # the residual of a first guess may be mostly its jump to the boundary values
_WORTH_COLLECTING = 30_000  # unknowns; a smaller solve takes less time than the collection
_LARGEST_FACTOR = 1e8
_SMALLEST_RATIO = 1.02


@dataclass(frozen=True)
class Statistics:
    """The work of one steady solve or time step, failed attempts included."""

    nonlinear_iterations: int = 0
    linear_iterations: int = 0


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

    If that fails, the viscosity is raised until a solve succeeds, and then lowered in adaptive steps.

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
    model._require_steady_state()
    supervisor, shown = supervisor_of(model.mesh.comm), SteadyProgress(model, enabled=progress)
    first_factor, lowest = supervisor.begin_steady(model), 1.0

    def monitor(count: int, reduction: float) -> None:
        nonlocal lowest
        shown(count, reduction)
        if reduction < (lowest := 1.0 if count == 1 else lowest):
            lowest = reduction
            supervisor.note_progress(model)

    iteration = iteration or default_iteration(model)
    # Backtracking halves the work of a continuation. An Oseen step need not reduce the residual.
    damping = {} if iteration.freezes_wind or model.viscosity_factor is None else {"snes_linesearch_type": "bt"}
    options = SolverOptions(
        rtol=rtol,
        iteration=iteration,
        preset=preset,
        solver_parameters=damping | dict(solver_parameters or {}),
        options_prefix=options_prefix,
        appctx=appctx,
        monitor=monitor,
    )
    residual = substitute(model.residual, Rate, ufl.zero(model.state.ufl_shape))
    solver = ModelSolver(model, residual, model._smoothing(0.0, 1.0), options)
    if model.viscosity_factor is None:
        solver.solve()
    else:
        start = model.state.copy(deepcopy=True)
        try:
            _continue(model.viscosity_factor, solver, shown, first_factor)
        except ConvergenceError as error:
            error.args = (f"{error}{model._likely_cause()}",)  # of the last flow that converged
            model.state.assign(start)
            raise
        finally:
            model.viscosity_factor.assign(1)
    statistics = Statistics(solver.nonlinear_iterations, solver.linear_iterations)
    del solver
    if model.state.function_space().dim() > _WORTH_COLLECTING:
        release_memory(model.mesh.comm)
    return statistics


def _continue(viscosity_factor: fd.Constant, solver: ModelSolver, progress: SteadyProgress, factor: float) -> None:
    solved, ratio = None, 4.0
    while solved != 1:
        viscosity_factor.assign(factor)
        solver.discard_preconditioner()
        try:
            # Far from a solution multigrid stalls too, which calls for a shorter step, not another solver.
            solver.solve(rtol=None if factor == 1 else _WAYPOINT_RTOL if solved else _FIRST_RTOL, fall_back=False)
        except ConvergenceError as error:
            ratio = ratio if solved is None else (solved / factor) ** 0.5
            is_stuck = factor >= _LARGEST_FACTOR if solved is None else ratio < _SMALLEST_RATIO
            if error.linear and (factor >= 1e3 if solved is None else ratio < 1.5) and solver.fall_back(str(error)):
                ratio, factor = 2.0, 1.0
            elif is_stuck:
                reached = "no viscosity" if solved is None else f"{solved:.3g} times the viscosity"
                raise ConvergenceError(f"the steady solve converged for {reached}, but no further: {error}") from error
            elif solved is None:
                factor *= 10
        else:
            if factor > 1 or solved is not None:
                progress.show(f"; converged at {factor:.3g} times the viscosity" if factor > 1 else "")
            solved, ratio = factor, ratio if solved is None else min(ratio**1.5, 4.0)
        if solved is not None:
            factor = max(solved / ratio, 1.0)
