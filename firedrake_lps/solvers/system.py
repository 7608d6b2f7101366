"""A nonlinear system in PETSc's SNES: its residual, its Jacobian, its preconditioner and its test of convergence."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypedDict, Unpack

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import BoundaryConditions, dirichlet_conditions
from firedrake_lps.backend import Nullspace
from firedrake_lps.errors import InputError, LPSError
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.solvers.bordered import BorderedPreconditioner, without_reals
from firedrake_lps.solvers.equation import residual_and_jacobian
from firedrake_lps.solvers.failure import ConvergenceError, reason_name
from firedrake_lps.solvers.jacobian import Jacobian, Updatable
from firedrake_lps.solvers.operators import Operators
from firedrake_lps.solvers.parameters import (
    avoid_pord_if_dense,
    flattened,
    refusing_what_petsc_cannot_do,
    warn_of_unused,
)
from firedrake_lps.solvers.presets import PRESSURE_PREFIX, for_reals, is_split
from firedrake_lps.solvers.residual import Residual
from firedrake_lps.solvers.tolerance import Tolerance
from firedrake_lps.solvers.weighting import Weighting

_Reason = PETSc.SNES.ConvergedReason


class SolverKeywords(TypedDict, total=False):
    """The keywords of `Solver`, for those who pass them on."""

    J: Form | None
    Jp: Form | None
    nullspace: Nullspace | None
    transpose_nullspace: Nullspace | None
    near_nullspace: Nullspace | None
    solver_parameters: Mapping[str, Any] | None
    options_prefix: str | None
    appctx: dict[str, Any] | None
    form_compiler_parameters: dict[str, Any] | None


class System:
    """The parts that every solver has. When the preconditioner is built is left to its owner.

    Attributes
    ----------
    x, f
        PETSc's iterate, and its residual times the `weighting`.
    has_own_test
        Whether `tolerance` decides when a solve is done. Else PETSc does.
    unchecked_options
        The user's options, until a solve has shown which of them PETSc uses.
    keeps_null_part
        Whether what the equations do not determine stays as it was.
    monitor
        Is given each iteration, and its relative residual.
    """

    keeps_null_part = True
    monitor: Callable[[int, float], None] | None = None

    def __init__(
        self,
        equation: ufl.equation.Equation,
        u: fd.Function,
        bcs: BoundaryConditions,
        smoothing: Smoothing,
        **keywords: Unpack[SolverKeywords],
    ) -> None:
        residual, jacobian, is_linear = residual_and_jacobian(equation, u, keywords.get("J"))
        compiler = keywords.get("form_compiler_parameters")
        self.u = u
        self.space = u.function_space()
        self.bcs = dirichlet_conditions(bcs, [self.space])
        self.unchecked_options = flattened(keywords.get("solver_parameters"))
        self.options = self._complete_options(keywords.get("options_prefix"), is_linear=is_linear)
        self.residual = Residual(residual, u, self.bcs, compiler)
        self.layout = self.residual.layout
        self.x = backend.vector_layout(self.space)
        self.f = backend.vector_layout(self.space)
        self.snes = PETSc.SNES().create(comm=self.space.comm)
        self.snes.setOptionsPrefix(self.options.options_prefix)

        self._operators = Operators(u, self.bcs, compiler, self.options, smoothing)
        self.operator = self._operators.operator(jacobian)
        self.jacobian = Jacobian(self.operator, self.residual.rows)
        self.preconditioner = self._make_preconditioner(jacobian, keywords)
        self._attach_null_spaces(keywords)
        self._newton_matrix = self.operator.petsc
        self.tolerance = Tolerance(self.layout, self.jacobian.times, self.residual.rows)
        self.weighting = Weighting(self.layout)

        # Bounds leave a residual, so PETSc's test serves variational inequalities.
        is_left_to_petsc = str(self.options.parameters["snes_type"]).startswith(("ksp", "vi"))
        self.has_own_test = not is_left_to_petsc and "snes_convergence_test" not in self.options.parameters
        self._configure_petsc()

    def _complete_options(self, prefix: str | None, *, is_linear: bool) -> petsctools.OptionsManager:
        parameters = dict(self.unchecked_options)
        if is_linear:
            parameters.setdefault("snes_type", "ksponly")
        if backend.has_reals(self.space):
            parameters = for_reals(parameters, self.space.comm)
        arguments = [fd.Argument(without_reals(self.space), number) for number in range(2)]
        # A small step or a small number says nothing about convergence, unless the user says so.
        parameters = {"snes_stol": 0, "snes_atol": 0} | backend.with_default_options(parameters, arguments)
        return petsctools.OptionsManager(parameters, prefix, default_prefix="lps")

    def _make_preconditioner(self, jacobian: LPSForm, keywords: SolverKeywords) -> Updatable:
        pc, given = self.snes.ksp.pc, keywords.get("Jp")
        if backend.has_reals(self.space):
            form = jacobian if given is None else as_lps_form(given)
            return self._operators.bordered(pc, form, self.operator.petsc, self.jacobian.times)
        own = self._operators.preconditioner(pc, jacobian, given, keywords.get("nullspace"), keywords.get("appctx"))
        return self.operator if own is None else own

    def _attach_null_spaces(self, keywords: SolverKeywords) -> None:
        bases = {
            "right": keywords.get("nullspace"),
            "transpose": keywords.get("transpose_nullspace"),
            "near": keywords.get("near_nullspace"),
        }
        for kind, basis in bases.items():
            if basis is not None:
                for matrix in (self.operator.petsc, self.preconditioner.petsc):
                    backend.set_nullspace(basis, self.space, matrix, transpose=kind == "transpose", near=kind == "near")

    def _configure_petsc(self) -> None:
        if self.has_own_test:
            system = weakref.proxy(self)
            self.snes.setConvergenceTest(lambda snes, iteration, norms: system.verdict(iteration, *norms[:2]))
        source = self.preconditioner
        factorized = source.factorized if isinstance(source, BorderedPreconditioner) else source.petsc
        avoid_pord_if_dense(self.options, "", factorized)
        with self._callbacks(lambda: None), refusing_what_petsc_cannot_do():
            self.options.set_from_options(self.snes)
        if isinstance(source, BorderedPreconditioner):
            self.snes.ksp.setPC(PETSc.PC().createPython(backend.lent(source), comm=self.space.comm))

    def weigh_equations(self) -> None:
        """Have the Krylov method see each equation times its `weighting`."""
        self._newton_matrix = self.weighting.attach(self.snes.ksp, self.operator.petsc, self.preconditioner.petsc)

    def build_preconditioner(self) -> None:
        """Bring the preconditioner up to date."""
        self.tolerance.forget_couplings()
        if self.preconditioner is not self.operator:
            self.preconditioner()

    def solve(self, before_linear_solve: Callable[[], None], before_first: Callable[[], None] | None = None) -> None:
        """Solve, or raise `ConvergenceError` on all ranks and leave the unknown as it was.

        Parameters
        ----------
        before_linear_solve
            Is called with the Jacobian up to date, and sees to the preconditioner.
        before_first
            Is called once the tolerance is set, and may improve on the first guess.
        """
        before = values_of(self.u)
        self.jacobian.is_prepared = False
        try:
            self.residual.prepare()
            start = self.residual.constrained(before)
            self._begin(start)
            if before_first is not None:
                before_first()
            with self.options.inserted_options(), self._callbacks(before_linear_solve), refusing_what_petsc_cannot_do():
                self.snes.solve(None, self.x)
            self._require_convergence()
            self._check_options()
        except LPSError:
            write_values(self.u, before)
            raise
        self._keep_null_part_of(start)
        write_values(self.u, self.x.array_r)
        backend.free_garbage(self.space.comm)  # in parallel, PETSc frees nothing by itself

    def _begin(self, start: np.ndarray) -> None:
        self._start_from(start)
        if self.has_own_test:
            rtol = self.snes.getTolerances()[0]
            self.tolerance.begin(rtol, start, self.residual.norms(self.x), self.residual.data_norms)

    def _start_from(self, values: np.ndarray) -> None:
        with backend.writing(self.x) as x:
            x[:] = values

    def try_guess(self, guess: np.ndarray) -> None:
        """Start from a guess if it has a smaller residual."""
        start = self.x.array_r.copy()
        self._start_from(self.residual.constrained(guess))
        if not self.tolerance.growth(self.residual.norms(self.x)) < 1:
            self._start_from(start)

    def linearize_ahead(self) -> None:
        """Update the Jacobian before the first iteration, so that a first guess can be judged, and may pass."""
        write_values(self.u, self.x.array_r)
        self.jacobian.update()
        self.jacobian.is_prepared = True

    @contextlib.contextmanager
    def _callbacks(self, before_linear_solve: Callable[[], None]) -> Iterator[None]:
        """Give PETSc the callbacks for a while. Kept for good, they would stop this object from being freed."""

        def evaluate(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            self.residual(x, f)
            self.weighting.apply(f)

        def linearize(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            write_values(self.u, x.array_r)
            if not self.jacobian.is_prepared:
                self.jacobian.update()
            self.jacobian.is_prepared = False
            before_linear_solve()

        matrices = self._newton_matrix, self.preconditioner.petsc
        self.snes.setFunction(evaluate, self.f)
        self.snes.setJacobian(linearize, *matrices)
        try:
            with self._operators.active():
                yield
        finally:
            self.snes.setFunction(_no_callback, self.f)
            self.snes.setJacobian(_no_callback, *matrices)

    def verdict(self, iteration: int, state_norm: float, step_norm: float) -> int:
        """Return PETSc's reason to stop, or to go on."""
        norms = self.weighting.unweighted_norms(self.f)
        _, atol, stol, _ = self.snes.getTolerances()
        if self.monitor is not None and iteration > 0:
            self.monitor(iteration, self.tolerance.reduction(norms))
        if np.linalg.norm(norms) <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0 and not self.jacobian.is_prepared:
            return _Reason.ITERATING
        if self.tolerance.is_met(self.x.array_r, norms):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration > 0 and step_norm < stol * state_norm:
            return _Reason.CONVERGED_SNORM_RELATIVE
        has_diverged = self.tolerance.has_grown(norms, self.snes.getDivergenceTolerance())
        return _Reason.DIVERGED_DTOL if has_diverged else _Reason.ITERATING

    def _require_convergence(self) -> None:
        reason = self.snes.getConvergedReason()
        has_finite_iterate = math.isfinite(self.x.norm())
        if reason > 0 and has_finite_iterate:
            return
        has_finite_residual = math.isfinite(self.f.norm())
        is_finite = has_finite_iterate and has_finite_residual
        # Neither a line search nor a linear solver can be expected to reduce rounding errors.
        if is_finite and self.has_own_test and self.tolerance.is_final(self.x.array_r, self.residual.norms(self.x)):
            return
        is_linear = reason == _Reason.DIVERGED_LINEAR_SOLVE and has_finite_residual
        if is_linear:
            linear_reason = reason_name(PETSc.KSP.ConvergedReason, self.snes.ksp.getConvergedReason())
            cause = f"the linear solver gave {linear_reason}"
        else:
            cause = reason_name(_Reason, reason) if is_finite else "it met NaN or infinity"
        error = ConvergenceError(f"the solve failed after {self.snes.getIterationNumber()} iterations: {cause}")
        error.linear = is_linear
        raise error

    def _check_options(self) -> None:
        if self.unchecked_options and self.snes.getLinearSolveIterations():
            used = backend.used_options(self.options)
            if is_split(self.options.parameters):  # whose Poisson solver checks its own
                used |= {name for name in self.unchecked_options if name.startswith(PRESSURE_PREFIX)}
            warn_of_unused(self.space.comm, self.unchecked_options, used)
            self.unchecked_options = {}

    def _keep_null_part_of(self, start: np.ndarray) -> None:
        """Leave what the equations do not determine as it was. PETSc does so only with a left preconditioner."""
        nullspace = self.operator.petsc.getNullSpace()
        if nullspace.handle and self.keeps_null_part:
            with backend.writing(self.x) as x:
                x -= start
            nullspace.remove(self.x)
            with backend.writing(self.x) as x:
                x += start


def _no_callback(*arguments: Any) -> None:
    raise InputError("call Solver.solve, not the SNES itself")
