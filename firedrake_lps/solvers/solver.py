"""Variational solves with LPS terms, through PETSc's SNES."""

import contextlib
import math
import weakref
from collections.abc import Iterator, Mapping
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
from firedrake_lps.projection.forms import Form, as_lps_form
from firedrake_lps.solvers.bordered import without_reals
from firedrake_lps.solvers.equation import residual_and_jacobian
from firedrake_lps.solvers.failure import ConvergenceError, reason_name
from firedrake_lps.solvers.jacobian import Jacobian, Updatable
from firedrake_lps.solvers.operators import Operators
from firedrake_lps.solvers.presets import PRESETS
from firedrake_lps.solvers.residual import Residual
from firedrake_lps.solvers.tolerance import Tolerance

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


class Solver:
    """A reusable solver for ``F == 0`` or ``a == L``, where the forms may have LPS terms.

    Parameters
    ----------
    equation
        The problem. Its Functions and Constants are read at every solve.
    u
        The unknown, which holds the first guess.
    J, Jp
        The Jacobian, by default F's derivative, and the form to build the preconditioner from.
    bcs, nullspace, transpose_nullspace, near_nullspace, options_prefix, appctx, form_compiler_parameters
        As in ``firedrake.NonlinearVariationalSolver``.
    solver_parameters
        PETSc options; by default a direct solver. ``"pc_type": "mg"`` rediscretizes the LPS
        terms on each level. ``snes_rtol`` holds for each field on its own scale. See also `PRESETS`.

    Attributes
    ----------
    snes
        The PETSc solver.
    """

    _smoothing = Smoothing()
    _taped: Any = None

    def __init__(
        self,
        equation: ufl.equation.Equation,
        u: fd.Function,
        bcs: BoundaryConditions = None,
        *,
        J: Form | None = None,
        Jp: Form | None = None,
        nullspace: Nullspace | None = None,
        transpose_nullspace: Nullspace | None = None,
        near_nullspace: Nullspace | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
        form_compiler_parameters: dict[str, Any] | None = None,
    ) -> None:
        residual, jacobian, is_linear = residual_and_jacobian(equation, u, J)
        self._u, self._space, self._compiler = u, u.function_space(), form_compiler_parameters
        self._bcs = dirichlet_conditions(bcs, [self._space])
        parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
        for_adjoint = {"Jp": Jp, "nullspace": nullspace, "transpose_nullspace": transpose_nullspace, "appctx": appctx}
        self._definition = equation, u, self._bcs, for_adjoint | {"solver_parameters": dict(parameters)}
        if is_linear:
            parameters.setdefault("snes_type", "ksponly")
        if is_bordered := backend.has_reals(self._space):
            parameters = _for_reals(parameters)
        # A small step or a small number says nothing about convergence, unless the user says so.
        arguments = [fd.Argument(without_reals(self._space), number) for number in range(2)]
        parameters = {"snes_stol": 0, "snes_atol": 0} | backend.with_default_options(parameters, arguments)
        self._options = petsctools.OptionsManager(parameters, options_prefix, default_prefix="lps")
        self._residual = Residual(residual, u, self._bcs, self._compiler)
        self._x, self._f = (backend.vector_layout(self._space) for _ in range(2))
        self.snes = PETSc.SNES().create(comm=self._space.comm)
        self.snes.setOptionsPrefix(self._options.options_prefix)
        self._operators = operators = Operators(u, self._bcs, self._compiler, self._options, self._smoothing)
        self._operator = operators.operator(jacobian)
        self._layout, self._jacobian = self._residual.layout, Jacobian(self._operator, self._residual.rows)
        pc = self.snes.ksp.pc
        self._preconditioner: Updatable = (
            operators.bordered(
                pc, jacobian if Jp is None else as_lps_form(Jp), self._operator.petsc, self._jacobian.times
            )
            if is_bordered
            else operators.preconditioner(pc, jacobian, Jp, nullspace, appctx) or self._operator
        )
        for basis, kind in ((nullspace, "right"), (transpose_nullspace, "transpose"), (near_nullspace, "near")):
            for matrix in (self._operator.petsc, self._preconditioner.petsc) if basis is not None else ():
                backend.set_nullspace(basis, self._space, matrix, transpose=kind == "transpose", near=kind == "near")
        self._tolerance = Tolerance(self._layout, self._jacobian.times, self._residual.rows)
        self._newton_matrix = self._operator.petsc
        # Bounds leave a residual, so PETSc's own test serves variational inequalities.
        self._judges = not str(self._options.parameters["snes_type"]).startswith(("ksp", "vi"))
        if self._judges:
            solver = weakref.proxy(self)
            self.snes.setConvergenceTest(lambda snes, iteration, norms: solver._verdict(iteration, *norms[:2]))
        with self._callbacks():
            self._options.set_from_options(self.snes)
        if is_bordered:
            self.snes.ksp.setPC(PETSc.PC().createPython(backend.lent(self._preconditioner), comm=self._space.comm))

    @contextlib.contextmanager
    def _callbacks(self) -> Iterator[None]:
        """Give PETSc the callbacks for a while. Kept for good, they would stop this object from being freed."""
        matrices = self._newton_matrix, self._preconditioner.petsc
        self.snes.setFunction(lambda snes, x, f: self._evaluate(x, f), self._f)
        self.snes.setJacobian(lambda snes, x, *_: self._linearize(x), *matrices)
        try:
            with self._operators.active():
                yield
        finally:
            self.snes.setFunction(_no_callback, self._f)
            self.snes.setJacobian(_no_callback, *matrices)

    def _evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._residual(x, f)

    def _residual_norms(self) -> np.ndarray:
        """Return the norm of each equation at the present iterate."""
        return self._layout.norms(self._f.array_r)

    def _linearize(self, x: PETSc.Vec) -> None:
        write_values(self._u, x.array_r)
        if not self._jacobian.is_prepared:
            self._jacobian.update()
        self._jacobian.is_prepared = False
        self._update_preconditioner()

    def _update_preconditioner(self) -> None:
        self._tolerance.forget_couplings()
        if self._preconditioner is not self._operator:
            self._preconditioner()

    def _begin(self, start: np.ndarray) -> None:
        """Set the first guess, and the tolerance relative to `start`."""
        self._start_from(start)
        if self._judges:
            self._tolerance.begin(self._rtol(), start, self._residual.norms(self._x), self._residual.data_norms)

    def _rtol(self) -> float:
        return self.snes.getTolerances()[0]

    def _start_from(self, values: np.ndarray) -> None:
        with backend.writing(self._x) as x:
            x[:] = values

    def _verdict(self, iteration: int, state_norm: float, step_norm: float) -> int:
        """Return PETSc's reason to stop, or to go on."""
        norms, (_, atol, stol, _) = self._residual_norms(), self.snes.getTolerances()
        if np.linalg.norm(norms) <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0 and not self._jacobian.is_prepared:
            return _Reason.ITERATING
        if self._tolerance.is_met(self._x.array_r, norms):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration and step_norm < stol * state_norm:
            return _Reason.CONVERGED_SNORM_RELATIVE
        has_diverged = self._tolerance.has_grown(norms, self.snes.getDivergenceTolerance())
        return _Reason.DIVERGED_DTOL if has_diverged else _Reason.ITERATING

    @backend.taped("solves:solve_again")
    def solve(self) -> None:
        """Solve, or raise `ConvergenceError` on all ranks and leave the unknown as it was."""
        before, self._jacobian.is_prepared = values_of(self._u), False
        try:
            self._residual.prepare()
            self._begin(self._residual.constrained(before))
            with self._options.inserted_options(), self._callbacks():
                self.snes.solve(None, self._x)
            self._check_convergence()
        except LPSError:
            write_values(self._u, before)
            raise
        write_values(self._u, self._x.array_r)
        backend.free_garbage(self._space.comm)  # in parallel, PETSc frees nothing by itself

    def _check_convergence(self) -> None:
        reason, linear_reason = self.snes.getConvergedReason(), self.snes.ksp.getConvergedReason()
        is_finite = math.isfinite(self._x.norm())
        if reason > 0 and is_finite:
            return
        is_finite = is_finite and math.isfinite(self._f.norm())
        # Neither a line search nor a linear solver can be expected to reduce rounding errors.
        if is_finite and self._judges and self._tolerance.is_final(self._x.array_r, self._residual.norms(self._x)):
            return
        is_linear = reason == _Reason.DIVERGED_LINEAR_SOLVE and math.isfinite(self._f.norm())
        if is_linear:
            cause = f"the linear solver gave {reason_name(PETSc.KSP.ConvergedReason, linear_reason)}"
        else:
            cause = reason_name(_Reason, reason) if is_finite else "it met NaN or infinity"
        error = ConvergenceError(f"the solve failed after {self.snes.getIterationNumber()} iterations: {cause}")
        error.linear = is_linear
        raise error


@backend.taped("solves:solve")
def solve(
    equation: ufl.equation.Equation, u: fd.Function, bcs: BoundaryConditions = None, **keywords: Unpack[SolverKeywords]
) -> None:
    """Solve ``F == 0`` or ``a == L`` once. The keywords are those of `Solver`."""
    Solver(equation, u, bcs, **keywords).solve()


def _for_reals(parameters: dict[str, Any]) -> dict[str, Any]:
    """Put a Krylov method round the preconditioner, which then serves the other fields. They need no field split."""
    if parameters.get("pc_type", "fieldsplit") == "fieldsplit":
        parameters = parameters | dict(PRESETS["direct"])
    if parameters.get("ksp_type", "preonly") == "preonly":
        parameters = parameters | {"ksp_type": "fgmres"}
    return {"ksp_rtol": 1e-10} | parameters | {"mat_type": "matfree"}


def _no_callback(*arguments: Any) -> None:
    raise InputError("call Solver.solve, not the SNES itself")
