"""A solver for a sequence of similar problems, which does no more work than each needs."""

import math
from typing import Any

import numpy as np

from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.solver import ConvergenceError, Solver

AUTOMATIC_RTOL = 1e-13  # as ksp_rtol, it leaves the linear tolerance to this solver
_SET_UP_COST = {"mg": 6.0, "lu": 25.0}  # in Krylov iterations; other preconditioners are not reused
_SAFETY = 0.8  # the last linear solve aims below the nonlinear tolerance
_LARGE_CHANGE = 0.3  # a Newton update this large, relative to the state, outdates the preconditioner
_FORCING_RANGE = (1e-5, 0.1)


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
    """Keeps its preconditioner while that pays, and stops each linear solve where the nonlinearity takes over."""

    def __init__(self, *arguments: Any, iteration: Iteration, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._iteration, options = iteration, self._options.parameters
        self._age = PreconditionerAge(
            _SET_UP_COST.get(options.get("pc_type"), 0) * (options.get("ksp_type") != "preonly")
        )
        self._is_inexact = float(options["ksp_rtol"]) == AUTOMATIC_RTOL and self.snes.getType() != "ksponly"
        # By iteration: the share of the residual that it last left to the nonlinearity.
        self._remainders: dict[int, float] = {}
        self._pending: tuple[int, float] | None = None  # the iteration and residual of a linear solve not yet judged
        self._is_fresh = False
        self._rtol = 0.0
        self._guess: np.ndarray | None = None
        self.nonlinear_iterations = self.linear_iterations = 0
        if keywords.get("nullspace") is not None:
            self._residual.range = self._operator.petsc.getNullSpace()

    def discard_preconditioner(self) -> None:
        """Have the next solve build a new one, and forget how the last one went."""
        self._age.expire()
        self._remainders, self._pending = {}, None

    def solve_to(self, rtol: float, guess: np.ndarray | None = None) -> None:
        """Reduce the residual at the unknown's present value by `rtol`, starting from `guess` if that is better."""
        self._rtol, self._guess = rtol, guess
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
            self.snes.setLineSearchPreCheck(accelerator)
        try:
            self.solve()
            self._judge_linear_solve()
        except ConvergenceError:
            self.discard_preconditioner()
            raise
        finally:
            self.nonlinear_iterations += self.snes.getIterationNumber()
            self.linear_iterations += self.snes.getLinearSolveIterations()

    def _begin(self) -> None:
        super()._begin()
        reference = self._residual.norm(self._x)
        target = max(self._rtol * reference, float(self._options.parameters.get("snes_atol", 1e-100)))
        self.snes.setTolerances(atol=target if math.isfinite(target) else 0.0)
        if "ksp_atol" not in self._options.parameters:
            self.snes.ksp.setTolerances(atol=_SAFETY * self.snes.getTolerances()[1])
        if self._guess is not None:
            self._start_from(self._guess)
            if not self._residual.norm(self._x) < reference:
                self._start_from(self._start.array_r)

    def _start_from(self, values: np.ndarray) -> None:
        self._x.array_w[:] = values
        self._residual.constrain(self._x)

    def _update_preconditioner(self) -> None:
        self._judge_linear_solve()
        iteration = self.snes.getIterationNumber()
        if self._always_rebuild or (
            iteration and self.snes.getSolutionUpdate().norm() > _LARGE_CHANGE * self._x.norm()
        ):
            self._age.expire()
        self._is_fresh = self._age.renew()
        if self._is_fresh:
            super()._update_preconditioner()
        if self._is_inexact:
            expected = self._remainders.get(iteration, self._remainders.get(iteration - 1, 0.1) / 10)
            self.snes.ksp.setTolerances(rtol=float(np.clip(expected / 2, *_FORCING_RANGE)))
        self._pending = iteration, self._f.norm()

    def _judge_linear_solve(self) -> None:
        if self._pending is None:
            return
        (iteration, before), linear, after = self._pending, self.snes.ksp.getResidualNorm(), self._f.norm()
        self._pending = None
        if before > linear > 0:
            self._age.charge(self.snes.ksp.getIterationNumber(), math.log10(before / linear))
            self._remainders[iteration] = math.sqrt(abs(after**2 - linear**2)) / before
