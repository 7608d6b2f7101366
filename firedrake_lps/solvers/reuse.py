"""A solver for a sequence of similar problems, which does no more work than each needs."""

import math
import weakref
from collections.abc import Callable
from typing import Unpack

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.models.model import Model
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.interruption import Interrupted, supervisor_of
from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.solver import Solver, SolverKeywords
from firedrake_lps.solvers.weighting import Weighting

_KrylovReason = PETSc.KSP.ConvergedReason
AUTOMATIC_RTOL = 1e-13  # as ksp_rtol, it leaves the linear tolerance to this solver
_SET_UP_COST = {"mg": 6.0, "lu": 25.0}  # in Krylov iterations; other preconditioners are not reused
_SAFETY = 0.8  # the last linear solve aims below the nonlinear tolerance
_LARGE_CHANGE = 0.3  # a Newton update this large, relative to the state, outdates the preconditioner
_FORCING_RANGE = (1e-5, 0.1)
_LOOSEST_RTOL = 0.5
_LARGE = 300_000  # unknowns on a rank
_DEFAULT_RESTART = 30  # PETSc's
_UNSYMMETRIC_METHODS = ("fgmres", "gmres", "preonly")  # weights would take away the symmetry that others need


class PreconditionerAge:
    """Counts the iterations lost to an old preconditioner. Timings play no part, so runs repeat exactly."""

    def __init__(self, set_up_cost: float) -> None:
        self._set_up_cost, self._lost, self._best_rate = set_up_cost, math.inf, math.inf

    def charge(self, iterations: int, digits: float) -> None:
        """Note the iterations that a linear solve took beyond the best rate since the last set-up."""
        self._best_rate = min(self._best_rate, iterations / digits)
        self._lost += max(iterations - self._best_rate * digits - 0.5, 0)

    def expire(self) -> None:
        """Make the next `renew` succeed."""
        self._lost = math.inf

    def renew(self) -> bool:
        """Start again, if the lost iterations would have paid for a set-up; return whether they would."""
        if self._lost < self._set_up_cost:
            return False
        self._lost, self._best_rate = 0.0, math.inf
        return True


class ReusingSolver(Solver):
    """Keeps its preconditioner while that pays, and stops each linear solve where the nonlinearity takes over.

    PETSc sees each equation times a weight, so that its one norm serves all of their tolerances.

    Parameters
    ----------
    looks_linear
        Whether to expect that one iteration will do. The residual decides if it has.
    """

    monitor: Callable[[int, float], None] | None = None  # is given each iteration, and its relative residual
    _interruption: str | None

    def __init__(
        self,
        model: Model,
        residual: LPSForm,
        smoothing: Smoothing,
        iteration: Iteration,
        looks_linear: bool,
        **keywords: Unpack[SolverKeywords],
    ) -> None:
        self._smoothing = smoothing
        super().__init__(residual == 0, model.state, model.bcs, **keywords)
        self._iteration, self._looks_linear, options = iteration, looks_linear, self._options.parameters
        self._age = PreconditionerAge(
            _SET_UP_COST.get(options.get("pc_type"), 0) * (options.get("ksp_type") != "preonly")
        )
        is_newton = self.snes.getType() == "newtonls"
        self._is_inexact = float(options["ksp_rtol"]) == AUTOMATIC_RTOL and is_newton
        # By iteration: the share of the residual that it last left to the nonlinearity.
        self._remainders: dict[int, float] = {}
        self._pending: tuple[int, float] | None = None  # the iteration and residual of a linear solve not yet judged
        self._is_fresh = False
        self._given_rtol = self._aim = 0.0
        self._guess: np.ndarray | None = None
        self.nonlinear_iterations = self.linear_iterations = 0
        if keywords.get("nullspace") is not None:
            self._residual.range = self._operator.petsc.getNullSpace()
        self._weighting = Weighting(self._layout)
        self._is_weighted = is_newton and len(self._layout) > 1 and self.snes.ksp.getType() in _UNSYMMETRIC_METHODS
        if self._is_weighted:
            self._newton_matrix = self._weighting.attach(
                self.snes.ksp, self._operator.petsc, self._preconditioner.petsc
            )
        has_own_factors = options.get("pc_type") == "lu" and self._preconditioner.petsc is not self._operator.petsc
        self._is_balanced = self._is_weighted and has_own_factors
        solver, self._interruption = weakref.proxy(self), None
        self.snes.ksp.addConvergenceTest(lambda *_: solver._krylov_verdict(), prepend=True)
        if is_newton:
            self.snes.setUpdate(lambda snes, iteration: solver._take_aim())

    def discard_preconditioner(self) -> None:
        """Have the next solve build a new one, and forget how the last one went."""
        self._age.expire()
        self._tolerance.forget_couplings()
        self._remainders, self._pending = {}, None

    def field_weights(self) -> np.ndarray:
        """Return factors that made the fields' changes comparable in the last solve."""
        return self._tolerance.field_weights()

    def rounding_errors(self) -> np.ndarray:
        """Return the norm of each field's error that the last solve could not have seen."""
        return self._tolerance.rounding_errors(self._x.array_r)

    def solve_to(self, rtol: float, guess: np.ndarray | None = None) -> None:
        """Reduce the residual at the unknown's present value by `rtol`, starting from `guess` if that is better."""
        self._given_rtol, self._guess = rtol, guess
        self.nonlinear_iterations = self.linear_iterations = 0
        try:
            self._attempt(always_rebuild=False)
        except ConvergenceError as error:
            if not error.linear or self._is_fresh:
                raise
            self._attempt(always_rebuild=True)

    def _attempt(self, *, always_rebuild: bool) -> None:
        self._always_rebuild = always_rebuild
        accelerator = self._iteration.accelerator()
        if accelerator is not None and self.snes.getType() == "newtonls":
            layout, tolerance = self._layout, self._tolerance
            self.snes.setLineSearchPreCheck(lambda x, step: accelerator(x, step, layout, tolerance.field_weights()))
        try:
            self.solve()
            self._judge_linear_solve()
        except ConvergenceError:
            self.discard_preconditioner()
            raise
        finally:
            self.nonlinear_iterations += self.snes.getIterationNumber()
            self.linear_iterations += self.snes.getLinearSolveIterations()

    def _krylov_verdict(self) -> int:
        """Have PETSc give up if the run must stop. An exception would leave its vectors locked."""
        self._interruption = self._interruption or supervisor_of(self._space.comm).reason_to_stop()
        return _KrylovReason.DIVERGED_NULL if self._interruption else _KrylovReason.ITERATING

    def _check_convergence(self) -> None:
        reason, self._interruption = self._interruption, None
        if reason:
            self.discard_preconditioner()
            raise Interrupted(reason)
        super()._check_convergence()

    def _rtol(self) -> float:
        return max(self._given_rtol, super()._rtol())

    def _begin(self, start: np.ndarray) -> None:
        super()._begin(start)
        if self._guess is not None and self._judges:
            self._start_from(self._residual.constrained(self._guess))
            if not self._tolerance.growth(self._residual.norms(self._x)) < 1:
                self._start_from(start)
        write_values(self._u, self._x.array_r)
        self._jacobian.update()
        self._jacobian.is_prepared = True

    def _evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        super()._evaluate(x, f)
        self._weighting.apply(f)

    def _residual_norms(self) -> np.ndarray:
        return self._weighting.unweighted_norms(self._f)

    def _verdict(self, iteration: int, state_norm: float, step_norm: float) -> int:
        if self.monitor is not None and iteration:
            self.monitor(iteration, self._tolerance.reduction(self._residual_norms()))
        return super()._verdict(iteration, state_norm, step_norm)

    def _take_aim(self) -> None:
        """Weigh the equations for the next iteration, and note the norm that would meet all their tolerances."""
        self._judge_linear_solve()
        weights, aims = self._tolerance.aims()
        if self._is_weighted:
            self._weighting.change_to(weights, self._f)
        self._aim = max((self._weighting.weights * aims).min(), self.snes.getTolerances()[1] * weights.min())

    def _update_preconditioner(self) -> None:
        iteration = self.snes.getIterationNumber()
        if self._always_rebuild or (iteration and self._last_step_was_large()):
            self._age.expire()
        self._is_fresh = self._age.renew()
        if self._is_fresh:
            self._make_room()
            super()._update_preconditioner()
            if self._is_balanced:
                self._weighting.balance(self._preconditioner.petsc, *self._tolerance.couplings.balance)
        norm = self._f.norm()
        if self._is_inexact:
            rtol = max(self._forcing(iteration), _SAFETY * self._aim / norm)
            self.snes.ksp.setTolerances(rtol=float(np.clip(rtol, AUTOMATIC_RTOL, _LOOSEST_RTOL)))
        self._pending = iteration, norm

    def _make_room(self) -> None:
        """Free the Krylov vectors of a large problem, since new factors need more memory than finished ones."""
        if self._space.dim() > _LARGE * self._space.comm.size and self.snes.ksp.getType() in ("fgmres", "gmres"):
            restart = int(self._options.parameters.get("ksp_gmres_restart", _DEFAULT_RESTART))
            for length in (restart + 1, restart):  # a reset would empty the preconditioner too
                self.snes.ksp.setGMRESRestart(length)
            backend.return_free_memory(self._space.comm)

    def _forcing(self, iteration: int) -> float:
        """Return the relative residual below which a linear solve would not help the nonlinear one."""
        first, (least, most) = 0.0 if self._looks_linear else 0.1, _FORCING_RANGE
        expected = self._remainders.get(iteration, self._remainders.get(iteration - 1, first) / 10)
        forcing = float(np.clip(expected / 2, 0.0 if self._looks_linear else least, most))
        return min(forcing, most * self._tolerance.safe_share())

    def _last_step_was_large(self) -> bool:
        if self._looks_linear:
            return False
        weights = self.field_weights()
        step, state = (weights * self._layout.norms(v.array_r) for v in (self.snes.getSolutionUpdate(), self._x))
        return bool(np.linalg.norm(step) > _LARGE_CHANGE * np.linalg.norm(state))

    def _judge_linear_solve(self) -> None:
        if self._pending is None:
            return
        (iteration, before), linear, after = self._pending, self.snes.ksp.getResidualNorm(), self._f.norm()
        self._pending = None
        if before > linear > 0:
            self._age.charge(self.snes.ksp.getIterationNumber(), math.log10(before / linear))
            self._remainders[iteration] = math.sqrt(abs(after**2 - linear**2)) / before
