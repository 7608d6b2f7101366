"""`save_result`: a steady or an adaptive solution as a run folder."""

from collections.abc import Mapping
from typing import Any

from firedrake_lps.adaptivity.steady import AdaptiveResult
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.loop import run
from firedrake_lps.runs.options import Column
from firedrake_lps.runs.plots import run_figure, save
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.timestepping.schemes import ImplicitEuler
from firedrake_lps.timestepping.stepper import TimeStepper


class _AtRest(TimeStepper):
    """Takes no step, so its model needs no time derivative."""

    def _require_time_derivative(self, model: Model) -> None:
        pass


def save_result(
    result: Model | AdaptiveResult,
    output: PathLike,
    *,
    overwrite: bool = False,
    columns: Mapping[str, Column] | None = None,
    fields: Mapping[str, Expr] | None = None,
) -> dict[str, Any]:
    """Write a solved model, or what `solve_adaptive` returns, as a run of no steps. Return its summary.

    The folder serves `open_run`, `plot`, `start_from` and ParaView. The keywords are those of `run`.
    """
    is_adaptive = isinstance(result, AdaptiveResult)
    model = result.model if isinstance(result, AdaptiveResult) else result
    if not isinstance(model, Model):
        raise InputError(f"save_result needs a model or the result of solve_adaptive, not a {type(result).__name__}")
    folder, comm = RunFolder(output), model.mesh.comm

    def report() -> dict[str, Any]:
        figure = run_figure(folder, None, None, is_adaptive, None, comm)
        on_root(comm, lambda: save(figure, folder.picture))
        return {name: value for name, value in vars(result).items() if name != "model"} if is_adaptive else {}

    stepper = _AtRest(model, ImplicitEuler(), 1.0)
    return run(stepper, stepper.t, output, overwrite=overwrite, columns=columns, fields=fields, report=report)
