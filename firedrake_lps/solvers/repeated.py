"""A solver for a sequence of similar problems, which does no more work than each needs."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.forcing import Forcing
from firedrake_lps.solvers.interruption import KrylovInterruption
from firedrake_lps.solvers.iterations import Iteration
from firedrake_lps.solvers.parameters import Lag
from firedrake_lps.solvers.reuse import PreconditionerAge
from firedrake_lps.solvers.system import System

_LARGE_CHANGE = 0.3  # a Newton update this large, relative to the state, outdates the preconditioner
_EXACT_RTOL = 1e-10  # of linear solves, where the nonlinear iteration is not ours to steer
_LARGE = 300_000  # unknowns on a rank
_DEFAULT_RESTART = 30  # PETSc's
_UNSYMMETRIC_METHODS = ("fgmres", "gmres", "preonly")  # weights would take away the symmetry that others need


class RepeatedSolver:
    """Steers a `System`: it keeps the preconditioner while that pays, and solves the linear systems inexactly.

    PETSc sees each equation times a weight, so that its one norm serves all of their tolerances.

    Parameters
    ----------
    looks_linear
        As for `Forcing`.
    given
        The options that come from the user. A tolerance or a lag among them takes the place of this solver's own.

    Attributes
    ----------
    has_fresh_preconditioner
        Whether the last linear solve had one that was built for it.
    """

    def __init__(self, system: System, iteration: Iteration, given: Mapping[str, Any], *, looks_linear: bool) -> None:
        self.system = system
        self.has_fresh_preconditioner = False
        self._iteration = iteration
        self._looks_linear = looks_linear
        options, ksp = system.options.parameters, system.snes.ksp
        self._age = PreconditionerAge(options)
        self._lag = Lag(options)
        self._forcing = Forcing(looks_linear=looks_linear)
        self._interruption = KrylovInterruption(system.space.comm)
        self._always_rebuilds = False
        self._aim = 0.0  # the weighted residual that would meet all tolerances
        self._unjudged: tuple[int, float] | None = None  # the iteration and the first residual of a linear solve

        is_newton = system.snes.getType() == "newtonls" and system.has_own_test
        self._is_inexact = is_newton and "ksp_rtol" not in given
        self._is_weighted = is_newton and len(system.layout) > 1 and ksp.getType() in _UNSYMMETRIC_METHODS
        has_own_factors = options.get("pc_type") == "lu" and system.preconditioner.petsc is not system.operator.petsc
        self._is_balanced = self._is_weighted and has_own_factors

        system.unchecked_options = {name: given[name] for name in given if name in system.unchecked_options}
        if "ksp_rtol" not in given:
            ksp.setTolerances(rtol=_EXACT_RTOL)
        if self._is_weighted:
            system.weigh_equations()
        ksp.addConvergenceTest(self._interruption, prepend=True)
        if is_newton:
            solver = weakref.proxy(self)
            system.snes.setUpdate(lambda snes, iteration: solver.take_aim())

    def discard_preconditioner(self) -> None:
        """Have the next solve build a new one, and forget how the last one went."""
        self._age.expire()
        self._forcing.forget()
        self._unjudged = None
        self.system.tolerance.forget_couplings()

    def field_weights(self) -> np.ndarray:
        """Return factors that made the fields' changes comparable in the last solve."""
        system = self.system
        return system.tolerance.field_weights() if system.has_own_test else np.ones(len(system.layout))

    def solve(self, rtol: float, guess: np.ndarray | None, *, always_rebuild: bool) -> None:
        """Reduce the residual at the unknown's present value by `rtol`, starting from `guess` if that is better."""
        system = self.system
        system.snes.setTolerances(rtol=rtol)
        self._always_rebuilds = always_rebuild
        self._begin_acceleration()

        def improve_start() -> None:
            if guess is not None and system.has_own_test:
                system.try_guess(guess)
            system.linearize_ahead()

        try:
            system.solve(self._prepare_linear_solve, improve_start)
        except ConvergenceError:
            self.discard_preconditioner()
            self._interruption.raise_if_stopped()
            raise
        self._interruption.forget()
        self._judge_linear_solve()

    def _begin_acceleration(self) -> None:
        accelerator = self._iteration.accelerator()
        if accelerator is not None and self.system.snes.getType() == "newtonls":
            solver, layout = weakref.proxy(self), self.system.layout
            self.system.snes.setLineSearchPreCheck(lambda x, step: accelerator(x, step, layout, solver.field_weights()))

    def take_aim(self) -> None:
        """Weigh the equations for the next iteration, and note the norm that would meet all their tolerances."""
        system = self.system
        self._judge_linear_solve()
        weights, aims = system.tolerance.aims()
        if self._is_weighted:
            system.weighting.change_to(weights, system.f)
        atol = system.snes.getTolerances()[1]
        self._aim = max((system.weighting.weights * aims).min(), atol * weights.min())

    def _prepare_linear_solve(self) -> None:
        system = self.system
        iteration = system.snes.getIterationNumber()
        if self._always_rebuilds or (iteration > 0 and self._last_step_was_large()):
            self._age.expire()
        self.has_fresh_preconditioner = self._lag.is_due(iteration) if self._lag.is_given else self._age.renew()
        if self.has_fresh_preconditioner:
            self._build_preconditioner()
        norm = system.f.norm()
        if self._is_inexact:
            rtol = self._forcing.linear_rtol(iteration, self._aim / norm, system.tolerance.safe_share())
            system.snes.ksp.setTolerances(rtol=rtol)
        self._unjudged = iteration, norm

    def _build_preconditioner(self) -> None:
        system = self.system
        self._free_krylov_vectors()
        system.build_preconditioner()
        if self._is_balanced:
            system.weighting.balance(system.preconditioner.petsc, *system.tolerance.couplings.balance)

    def _free_krylov_vectors(self) -> None:
        """Make room in a large problem, since new factors need more memory than finished ones."""
        space, ksp = self.system.space, self.system.snes.ksp
        if space.dim() > _LARGE * space.comm.size and ksp.getType() in ("fgmres", "gmres"):
            restart = int(self.system.options.parameters.get("ksp_gmres_restart", _DEFAULT_RESTART))
            for length in (restart + 1, restart):  # a reset would empty the preconditioner too
                ksp.setGMRESRestart(length)
            backend.return_free_memory(space.comm)

    def _last_step_was_large(self) -> bool:
        if self._looks_linear:
            return False
        system, weights = self.system, self.field_weights()
        step = weights * system.layout.norms(system.snes.getSolutionUpdate().array_r)
        state = weights * system.layout.norms(system.x.array_r)
        return bool(np.linalg.norm(step) > _LARGE_CHANGE * np.linalg.norm(state))

    def _judge_linear_solve(self) -> None:
        if self._unjudged is None:
            return
        iteration, before = self._unjudged
        self._unjudged = None
        ksp = self.system.snes.ksp
        predicted = ksp.getResidualNorm()
        after = self.system.f.norm()
        if before > predicted > 0:
            self._age.charge(ksp.getIterationNumber(), math.log10(before / predicted))
            self._forcing.note(iteration, before, predicted, after)
