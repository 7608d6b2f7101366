"""`solve_adaptive`: solve, estimate, refine, until a tolerance is met."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from firedrake_lps.adaptivity import fluctuations, marking
from firedrake_lps.adaptivity.built import Build, Built
from firedrake_lps.adaptivity.carrying import carry
from firedrake_lps.adaptivity.dual_weighted import goal_error
from firedrake_lps.analysis.adjoints.goals import Goal
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, require_integer, require_positive
from firedrake_lps.memory import ProblemSize, fits_in_memory
from firedrake_lps.meshes.adapted.forest import Forest
from firedrake_lps.meshes.adapted.meshing import Domain
from firedrake_lps.meshes.adapted.transfer import Interpolation
from firedrake_lps.meshes.refinement import PointMap
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log, show
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.steady import solve_steady

_LEAST_GROWTH, _MOST_GROWTH = 1.4, 2.5  # of the leaves, from one level to the next
_MOST_HALVINGS = 3  # of a leaf's size on one level
_MOST_FAILURES = 2  # of the first solve, each of which refines everywhere


@dataclass(frozen=True)
class AdaptiveLevel:
    """One mesh of an adaptive solve, with the `value` and `error` of its result, and the `seconds` so far."""

    unknowns: int
    value: float | None
    error: float
    seconds: float


@dataclass(frozen=True)
class AdaptiveResult:
    """What `solve_adaptive` returns.

    Attributes
    ----------
    model
        The solved model on the last mesh.
    value
        The goal there, or None.
    error
        The estimate of its error, relative to it. Without a goal, that of the fields in L2.
    converged
        Whether the tolerance is met.
    levels
        The same for each mesh, with its `unknowns` and the `seconds` up to there.
    """

    model: Model
    value: float | None
    error: float
    converged: bool
    levels: tuple[AdaptiveLevel, ...]


@dataclass(frozen=True)
class _Estimate:
    """A level's errors. The `shares` are by leaf, and `extrapolated` is the value that the estimate points to."""

    value: float | None
    error: float
    shares: np.ndarray
    extrapolated: float = 0.0


def solve_adaptive(
    build: Build,
    coarse: Mesh,
    *,
    goal: Goal | None = None,
    tolerance: float = 1e-3,
    max_unknowns: int | None = None,
    curves: Mapping[Any, PointMap] | None = None,
    rtol: float = 1e-8,
    iteration: Iteration | None = None,
    preset: str | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    progress: bool = True,
) -> AdaptiveResult:
    """Solve a steady problem on meshes that are refined where its error arises, until a tolerance is met.

    Parameters
    ----------
    build
        Returns any model on the mesh that it is given, which has patches. Its state is the first guess on the
        first mesh; each later one starts from the last solution.
    coarse
        Its cells are the largest patches. Quadrilaterals and hexahedra are split into simplices.
    goal
        Returns one number for a model: a force, a flux, a probe, an integral, or arithmetic of those. Its error is
        estimated by the dual-weighted residual. Without one, the error of the fields is lowered everywhere.
    tolerance
        Of that error, relative to the goal's value or to the fields' variation.
    max_unknowns
        The most degrees of freedom of a model that is solved; by default as many as memory allows.
    curves
        As in `refine`.
    rtol, iteration, preset, solver_parameters, options_prefix
        As in `solve_steady`.
    progress
        Whether rank 0 shows a line for each mesh, on standard error.
    """
    tolerance = require_positive("tolerance", tolerance)
    limit = math.inf if max_unknowns is None else require_integer("max_unknowns", max_unknowns, minimum=1)
    if goal is not None and not callable(goal):
        raise InputError(f"goal must be a function from a model to a number, not a {type(goal).__name__}")
    keywords = {
        "rtol": rtol,
        "iteration": iteration,
        "preset": preset,
        "solver_parameters": solver_parameters,
        "options_prefix": options_prefix,
        "progress": False,
    }
    with stop_annotating():
        domain = Domain.of(coarse, curves, has_finer_level=goal is not None)
        loop = _Loop(build, domain, goal, keywords, progress=progress)
        return loop.run(tolerance, limit)


class _Loop:
    def __init__(
        self, build: Build, domain: Domain, goal: Goal | None, keywords: dict[str, Any], *, progress: bool
    ) -> None:
        self._build = build
        self._domain = domain
        self._goal = goal
        self._keywords = keywords
        self._progress = progress
        self._levels: list[AdaptiveLevel] = []
        self._began = time.perf_counter()

    def run(self, tolerance: float, max_unknowns: float) -> AdaptiveResult:
        built = self._first_solution(max_unknowns)
        earlier = None
        while True:
            estimate = self._estimate(built)
            self._note(built, estimate)
            doubt = self._doubt(estimate, earlier)
            if doubt <= tolerance:
                return self._result(built, converged=True)
            most, obstacle = self._most_unknowns(built, max_unknowns)
            wanted = built.unknowns * self._growth(built, doubt / tolerance)
            finer = self._refined(built, estimate.shares, min(wanted, most), most)
            if finer is None:
                return self._best_result(built, tolerance, obstacle if wanted > most else "the smallest size of a cell")
            carry(built.model.state, finer.model.state, Interpolation(built.adapted, finer.adapted))
            built, earlier = finer, estimate
            self._solve(built.model)

    def _solve(self, model: Model) -> None:
        solve_steady(model, **self._keywords)

    def _first_solution(self, max_unknowns: float) -> Built:
        """A mesh can be too coarse to have a solution that continuation finds."""
        built = Built.on(self._build, self._domain, Forest.of(self._domain.roots))
        built.require_within(max_unknowns)
        dimension = built.model.dimension
        for _ in range(_MOST_FAILURES):
            try:
                self._solve(built.model)
            except ConvergenceError as error:
                if built.unknowns * 2**dimension > self._most_unknowns(built, max_unknowns)[0]:
                    raise
                log(
                    self._domain.comm, logging.WARNING, f"with {built.unknowns:,} unknowns {error}; refining everywhere"
                )
                forest = built.forest.refined(np.full(len(built.forest.leaves), dimension))
                built = Built.on(self._build, self._domain, forest)
            else:
                return built
        self._solve(built.model)
        return built

    def _estimate(self, built: Built) -> _Estimate:
        by_leaf = built.adapted.by_leaf
        if self._goal is None:
            error = math.sqrt(by_leaf(fluctuations.SquaredErrors(built.model)()).sum())
            return _Estimate(None, error, by_leaf(fluctuations.SquaredErrors(built.model, of_gradient=True)()))
        found = goal_error(self._build, built, self._goal, self._solve)
        # One refinement removes all but this share of a smooth solution's error.
        error = found.change / (1 - 0.5 ** (fluctuations.degree_of(built.model) + 1))
        return _Estimate(found.value, _relative(error, found.value), by_leaf(np.abs(found.shares)), found.value + error)

    def _doubt(self, estimate: _Estimate, earlier: _Estimate | None) -> float:
        """Errors of either sign can cancel by chance. So two levels must also point to the same value."""
        if estimate.value is None:
            return estimate.error
        spread = estimate.shares.sum() if earlier is None else estimate.extrapolated - earlier.extrapolated
        return max(estimate.error, _relative(spread, estimate.value))

    def _growth(self, built: Built, excess: float) -> float:
        degree = fluctuations.degree_of(built.model)
        order = degree + 1 if self._goal is None else max(2 * degree, 1)
        return float(np.clip((1.5 * excess) ** (built.model.dimension / order), _LEAST_GROWTH, _MOST_GROWTH))

    def _most_unknowns(self, built: Built, max_unknowns: float) -> tuple[float, str]:
        """Return how many the next model may have, and what says so."""
        dimension, degree = built.model.dimension, max(fluctuations.degree_of(built.model), 1)
        copies = 1 if self._goal is None else 2**dimension + 1

        def fits(unknowns: float) -> bool:
            size = ProblemSize(round(copies * unknowns), dimension, degree, is_simplex=True)
            return fits_in_memory(self._domain.comm, size, self._keywords["preset"] or "multigrid")

        most = 2**dimension * built.unknowns
        while most > built.unknowns and not fits(most):
            most = int(0.9 * most)
        return min((max_unknowns, "max_unknowns"), (most, "the memory"))

    def _refined(self, built: Built, shares: np.ndarray, unknowns: float, most: float) -> Built | None:
        """Return the next model, with about so many unknowns, unless no mesh within the `most` is worth a solve."""
        forest, dimension = built.forest, built.model.dimension
        shares = np.where(forest.leaves.depths < forest.deepest, shares if shares.any() else forest.volumes, 0)
        order = 1 + 2 * fluctuations.degree_of(built.model) / dimension

        def grow(leaves: float) -> Forest:
            return forest.refined(marking.cuts_for(shares, order, leaves, 0, _MOST_HALVINGS * dimension))

        leaves = built.leaves_for(unknowns)
        while shares.any() and most > 1.15 * built.unknowns:
            finer = marking.fullest_within(leaves, grow, forest)
            if len(finer.leaves) > len(forest.leaves):
                candidate = Built.on(self._build, self._domain, finer)
                if candidate.unknowns <= most:
                    return candidate
                leaves = 0.98 * len(finer.leaves) * most / candidate.unknowns
                most = min(most, candidate.unknowns)
            elif unknowns < most:  # equal errors leave no choice between none and all
                leaves, unknowns = built.leaves_for(most), most
            else:
                break
        return None

    def _note(self, built: Built, estimate: _Estimate) -> None:
        level = AdaptiveLevel(built.unknowns, estimate.value, estimate.error, time.perf_counter() - self._began)
        self._levels.append(level)
        value = "" if level.value is None else f" goal {level.value:.10g},"
        line = f"mesh {len(self._levels)}: {level.unknowns:,} unknowns,{value} error {level.error:.1e}"
        show(self._domain.comm, f"{line}, {level.seconds:.1f} s", enabled=self._progress)

    def _result(self, built: Built, *, converged: bool) -> AdaptiveResult:
        last = self._levels[-1]
        return AdaptiveResult(built.model, last.value, last.error, converged, tuple(self._levels))

    def _best_result(self, built: Built, tolerance: float, obstacle: str) -> AdaptiveResult:
        error = self._levels[-1].error
        outcome = "is not met" if error > tolerance else "seems met, but the last two meshes do not confirm that"
        log(
            self._domain.comm,
            logging.WARNING,
            f"{obstacle} ends the refinement at {built.unknowns:,} unknowns, with an estimated error of {error:.1e}. "
            f"The tolerance of {tolerance:g} {outcome}.",
        )
        return self._result(built, converged=False)


def _relative(error: float, value: float) -> float:
    return 0.0 if error == 0 else abs(error / value) if value else math.inf
