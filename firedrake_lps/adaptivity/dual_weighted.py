"""The error of a goal, by the dual-weighted residual.

See Becker and Rannacher, "An optimal control approach to a posteriori error estimation in finite element methods". The
dual solution has to be better than the mesh can hold. It comes from the user's own model on the mesh refined once more,
so the estimate sees all that refining would change: the stabilization, the boundary values and the curved walls too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.adaptivity.built import Build, Built, model_on
from firedrake_lps.adaptivity.carrying import carry
from firedrake_lps.adaptivity.fluctuations import by_patch, degree_of
from firedrake_lps.analysis.adjoints.goals import Goal, linearized, value_of
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows, impose, moved_condition
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.transfer import to_children, to_parent
from firedrake_lps.models.model import Model, essential_bcs
from firedrake_lps.models.placeholders import Lagged, substitute, without_aliases
from firedrake_lps.projection.algebra import action, derivative
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions
from firedrake_lps.solvers.multigrid.coarsening import MeshCoarsening
from firedrake_lps.solvers.presets import default_preset
from firedrake_lps.solvers.steady import steady_residual

_NEGLIGIBLE = 0.2  # of the estimate
_DUAL_RTOL = 3e-4  # the residual is nearly orthogonal to smooth functions, so little of the dual's error counts


@dataclass(frozen=True)
class GoalError:
    """A goal's value, how much a uniform refinement would change it, and each of this rank's patches' share in that."""

    value: float
    change: float
    shares: np.ndarray


def goal_error(build: Build, built: Built, goal: Goal, solve: Callable[[Model], object]) -> GoalError:
    """Estimate it for a model that is solved. Collective."""
    model = built.model
    value = value_of(goal, model)
    fine = model_on(build, built.adapted.finer)
    carry(model.state, fine.state, to_children)
    bcs = essential_bcs(fine)
    for bc in bcs:
        impose(bc, fine.state)
    fine.normalize()
    residual = _residual(fine)
    defect = values_of(VectorAssembler(residual)())
    defect[constrained_rows(fine.state.function_space(), bcs)] = 0
    linearization = linearized(goal, fine)
    dual = _dual_solution(fine, residual, linearization.by_state)
    change = linearization.value - value + model.mesh.comm.allreduce(defect @ dual)
    if abs(_second_order_part(model, goal, value)) > _NEGLIGIBLE * abs(change):
        first = values_of(fine.state)
        solve(fine)
        change = value_of(goal, fine) - value
        write_values(fine.state, (first + values_of(fine.state)) / 2)  # where the derivative is exact for a square
        linearization = linearized(goal, fine)
        dual = _dual_solution(fine, residual, linearization.by_state)

    # A force is read from the residual. With its weights there, the dual solution is smooth up to the wall.
    dual += linearization.by_residual
    coarse_dual, interpolant = fd.Function(model.state.function_space()), holding(fine.state.function_space(), dual)
    carry(interpolant, coarse_dual, to_parent)
    carry(coarse_dual, interpolant, to_children)
    shares = _share_out(model, fine, defect * (dual - values_of(interpolant)))
    if stabilization := _residual(model).terms:
        shares -= by_patch(FunctionalAssembler(action(LPSForm(terms=stabilization), coarse_dual)))
    return GoalError(value, change, shares)


def _second_order_part(model: Model, goal: Goal, value: float) -> float:
    """Return about how much of the goal's error a linearization misses. Of a dissipation, that can be all.

    The error of the solution is taken to be like what the patches' own polynomials miss of it, but smaller.
    """
    space, solution = model.state.function_space(), values_of(model.state)
    on_patches = fd.Function(MeshCoarsening(model.mesh).space(space))
    interpolant = fd.Function(space)
    carry(model.state, on_patches, to_parent)
    carry(on_patches, interpolant, to_children)
    error = (solution - values_of(interpolant)) / 2 ** degree_of(model)
    try:
        values = []
        for sign in (1, -1):
            write_values(model.state, solution + sign * error)
            values.append(value_of(goal, model))
    finally:
        write_values(model.state, solution)
    return sum(values) / 2 - value


def _residual(model: Model) -> LPSForm:
    return without_aliases(substitute(steady_residual(model), Lagged, model.state), model.state)


def _dual_solution(model: Model, residual: LPSForm, seed: np.ndarray) -> np.ndarray:
    """Solve with the transposed Jacobian. That the stabilization's weights follow the state is of higher order."""
    dual = fd.Function(model.state.function_space())
    transposed = derivative(action(residual, dual), model.state)
    bcs = [moved_condition(bc, bc.function_space()) for bc in essential_bcs(model)]
    load = model.formulation.denormalized(seed)
    options = SolverOptions(rtol=_DUAL_RTOL, preset=default_preset(model, transposed), load=lambda: load)
    problem = Model(dual, transposed, bcs=bcs, nullspace=model.nullspace)
    ModelSolver(problem, transposed, model.formulation.smoothing(0.0, 1.0), options).solve()
    return values_of(dual)


def _share_out(model: Model, fine: Model, by_unknown: np.ndarray) -> np.ndarray:
    """Give each unknown's value to the fine cells that have it, and return the sums over the model's patches."""
    cells = Patches.of(fine.mesh, "parent").cells[Patches.of(model.mesh, "parent").cells]
    shares = np.zeros(len(cells))
    for part in holding(fine.state.function_space(), by_unknown).subfunctions:
        space = part.function_space()
        if not backend.is_real(space):
            nodes = space.cell_node_list[cells]
            counts = backend.sum_at_nodes(space, np.bincount(nodes.ravel(), minlength=backend.local_node_count(space)))
            backend.owned_values(part, write=True)[0][:] /= np.repeat(counts, space.block_size)
            by_node = part.dat.data_ro_with_halos.reshape(-1, space.block_size).sum(axis=1)
            shares += by_node[nodes].sum(axis=(1, 2, 3))
    return shares
