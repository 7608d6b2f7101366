"""`solve`, `Solver.solve` and `solve_steady` on the tape."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from pyadjoint import get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import Data, ReplayedBlock
from firedrake_lps.analysis.adjoints.equation import AdjointEquation, linear_part, warn_if_unconverged
from firedrake_lps.analysis.adjoints.sensitivity import without_cofunctions
from firedrake_lps.analysis.adjoints.writes import follow_unseen_write, note_values
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows, dirichlet_conditions
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.models.placeholders import without_aliases
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.algebra import action, derivative, replace, with_compiler_parameters
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import as_lps_form
from firedrake_lps.solvers.equation import residual_and_jacobian
from firedrake_lps.solvers.model_solver import SolverOptions
from firedrake_lps.solvers.parameters import in_effect
from firedrake_lps.solvers.presets import default_preset
from firedrake_lps.solvers.steady import steady_residual

_RTOL = 1e-10


@dataclasses.dataclass(frozen=True)
class _Problem:
    """What a block needs of a solve.

    Attributes
    ----------
    before
        If the forms of ``a == L`` read the unknown as data, the Function that stands for that in the residual.
    """

    state: fd.Function
    bcs: Sequence[fd.DirichletBC]
    data: Data
    adjoint: Callable[[], AdjointEquation]
    before: fd.Function | None = None
    denormalize: Callable[[np.ndarray], np.ndarray] = np.copy


def solve(function: Callable[..., None], equation: Any, u: fd.Function, bcs: Any = None, **keywords: Any) -> None:
    """Solve once, and record that. No solver is kept, since a script may make thousands."""
    residual_and_jacobian(equation, u, None)  # refuses bad input
    bcs = dirichlet_conditions(bcs, [u.function_space()])
    _record(_posed(equation, u, bcs, keywords), lambda: function(equation, u, bcs, **keywords))


def solve_again(function: Callable[..., None], solver: Any) -> None:
    """Run a `Solver`, and record that. All its blocks share one adjoint solver."""
    notes = backend.notes_on(solver)
    if "problem" not in notes:
        problem = _posed(*notes["definition"])
        notes["problem"] = dataclasses.replace(problem, adjoint=functools.cache(problem.adjoint))
    _record(notes["problem"], lambda: function(solver))


def solve_steady(function: Callable[..., Any], model: Model, **keywords: Any) -> Any:
    """Solve a model, and record that."""
    residual = steady_residual(model)
    without_cofunctions(residual)  # refuses now what the adjoint would

    def adjoint() -> AdjointEquation:
        given = petsctools.flatten_parameters(dict(keywords.get("solver_parameters") or {}))
        jacobian = derivative(residual, model.state)
        preset = keywords.get("preset") or (None if "pc_type" in given else default_preset(model, jacobian))
        rtol, appctx = keywords.get("rtol", 1e-8), keywords.get("appctx")
        options = SolverOptions(rtol=rtol, preset=preset, solver_parameters=given, appctx=appctx)
        warn_if_unconverged(in_effect(given, keywords.get("options_prefix")), residual, model.state)
        smoothing = model.formulation.smoothing(0.0, 1.0)
        return AdjointEquation(residual, model.state, essential_bcs(model), model.nullspace, smoothing, options)

    data = Data.of(residual.expressions(), but=[model.state])
    problem = _Problem(model.state, model.bcs, data, adjoint, denormalize=denormalizer(model))
    return _record(problem, lambda: function(model, **keywords))


def denormalizer(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """Return the transpose of what the model does to its state after a solve."""
    if type(model).normalize is not Model.normalize:
        raise InputError("the tape cannot follow a `normalize` of your own. Do that after the solve, with Firedrake.")
    if model.formulation.bounds:
        raise InputError("the tape cannot follow a scalar's `bounds`. Give its stabilization capturing=True instead.")
    return model.formulation.denormalized


def _posed(equation: Any, u: fd.Function, bcs: Sequence[fd.DirichletBC], keywords: dict[str, Any]) -> _Problem:
    left, right, before = *(without_aliases(as_lps_form(side), u) for side in (equation.lhs, equation.rhs)), None
    if len(left.arguments()) == 2:
        if any(function is u for function in all_coefficients([*left.expressions(), *right.expressions()])):
            before = fd.Function(u.function_space())
            left, right = (replace(side, {u: before}) for side in (left, right))
        left = action(left, u)
    residual = with_compiler_parameters(left - right, keywords.get("form_compiler_parameters"))
    without_cofunctions(residual)  # refuses now what the adjoint would
    data = Data.of(residual.expressions(), but=[u, before])
    if any(backend.share_data(function, u) for function in data.functions):
        raise InputError("the tape cannot follow a Function that shares its values with the unknown. Use a copy.")

    def adjoint() -> AdjointEquation:
        given = petsctools.flatten_parameters(dict(keywords.get("solver_parameters") or {}))
        is_usable = "pc_type" in given and keywords.get("Jp") is None  # Jp has no transpose here
        null, transposed_null = keywords.get("nullspace"), keywords.get("transpose_nullspace")
        options = SolverOptions(
            rtol=_RTOL,
            preset="direct" if "pc_type" not in given else None,
            solver_parameters=linear_part(given) if is_usable else None,
            appctx=keywords.get("appctx"),
            transpose_nullspace=null if transposed_null else None,
        )
        warn_if_unconverged(in_effect(given, keywords.get("options_prefix")), residual, u)
        return AdjointEquation(residual, u, bcs, transposed_null or null, Smoothing(), options)

    return _Problem(u, bcs, data, adjoint, before)


def _record(problem: _Problem, run: Callable[[], Any]) -> Any:
    with stop_annotating():
        follow_unseen_write(problem.state, is_guess=problem.before is None)
        block = _SolveBlock(problem, run)
        result = run()
        get_working_tape().add_block(block)
        block.add_output(problem.state.create_block_variable())
        note_values(problem.state)
    return result


class _SolveBlock(ReplayedBlock):
    def __init__(self, problem: _Problem, run: Callable[[], Any]) -> None:
        state = problem.state
        super().__init__(backend.mesh_of(state.function_space()), [state], problem.data, problem.bcs, [state])
        self._problem, self._run = problem, run

    def compute(self, sources: list[np.ndarray]) -> Any:
        write_values(state := self._problem.state, *sources)
        self._run()
        return backend.as_checkpoint(holding(state.function_space(), values_of(state)))

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        problem = self._problem
        write_values(problem.state, output)
        if problem.before is not None:  # the solver has given it the boundary values before reading it
            fixed = constrained_rows(problem.state.function_space(), problem.bcs)
            sources[0][fixed] = output[fixed]
            write_values(problem.before, *sources)
        equation, load = problem.adjoint(), problem.denormalize(values_of(seed))
        equation.solve(load)
        by_first = equation.solver.null_part(load)  # a solve leaves that of its first guess as it is
        if problem.before is not None:
            as_data = equation.by(problem.before)
            equation.add_to_reaction(as_data)
            by_first += as_data
            by_first[fixed] = 0
        return [by_first if index == 0 else equation.by(self.function_at(index)) for index in wanted]
