"""Continuation in the Reynolds number."""

import firedrake as fd

from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.model_solver import ModelSolver
from firedrake_lps.solvers.progress import SteadyProgress

_WAYPOINT_RTOL = 1e-2  # enough to start the next solve from
_FIRST_RTOL = 1e-5  # the residual of a first guess may be mostly its jump to the boundary values
_LARGEST_FACTOR = 1e8
_SMALLEST_RATIO, _LARGEST_RATIO = 1.02, 4.0  # of two viscosities in a row
# Far from a solution multigrid stalls too. Only beyond these is the linear solver to blame.
_EASY_FACTOR, _EASY_RATIO = 1e3, 1.5


class Continuation:
    """Raises the viscosity until a solve succeeds, and then lowers it in adaptive steps."""

    def __init__(self, viscosity_factor: fd.Constant, solver: ModelSolver, progress: SteadyProgress) -> None:
        self._viscosity_factor = viscosity_factor
        self._solver = solver
        self._progress = progress

    def run(self, factor: float) -> None:
        """Begin at a multiple of the viscosity, and end at the true one."""
        solved = self._find_start(factor)
        if solved > 1:
            self._descend(solved)

    def _solve(self, factor: float, rtol: float) -> None:
        self._viscosity_factor.assign(factor)
        self._solver.discard_preconditioner()
        self._solver.solve(rtol=0.0 if factor == 1 else rtol, may_fall_back=False)
        if factor > 1:
            self._progress.show(f"; converged at {factor:.3g} times the viscosity")

    def _find_start(self, factor: float) -> float:
        while True:
            try:
                self._solve(factor, _FIRST_RTOL)
            except ConvergenceError as error:
                if error.linear and factor >= _EASY_FACTOR and self._solver.fall_back(str(error)):
                    factor = 1.0
                elif factor >= _LARGEST_FACTOR:
                    raise _stuck("no viscosity", error) from error
                else:
                    factor *= 10
            else:
                return factor

    def _descend(self, solved: float) -> None:
        ratio = 2.0 if self._solver.has_fallen_back else _LARGEST_RATIO
        while solved > 1:
            factor = max(solved / ratio, 1.0)
            try:
                self._solve(factor, _WAYPOINT_RTOL)
            except ConvergenceError as error:
                ratio = (solved / factor) ** 0.5
                if error.linear and ratio < _EASY_RATIO and self._solver.fall_back(str(error)):
                    ratio = 2.0
                elif ratio < _SMALLEST_RATIO:
                    # At a fold, as where backflow sets in at an outlet, the residual has to rise before it can fall.
                    if not self._solver.stop_backtracking():
                        raise _stuck(f"{solved:.3g} times the viscosity", error) from error
                    ratio = 2.0
            else:
                solved = factor
                ratio = min(ratio**1.5, _LARGEST_RATIO)
        self._progress.show()


def _stuck(reached: str, error: ConvergenceError) -> ConvergenceError:
    return ConvergenceError(f"the steady solve converged for {reached}, but no further: {error}")
