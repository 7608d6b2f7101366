"""Variational solves with LPS terms, through PETSc's SNES."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import petsctools
import ufl
from firedrake.petsc import PETSc

from firedrake_lps.errors import InputError, LPSError
from firedrake_lps.projection import backend
from firedrake_lps.projection.algebra import action, derivative
from firedrake_lps.projection.assembly import BoundaryConditions, dirichlet_conditions
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.projection.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.projection.vectors import read_values, write_values
from firedrake_lps.solvers.multigrid import Multigrid
from firedrake_lps.solvers.pinning import PinnedMatrix
from firedrake_lps.solvers.residual import Residual


class ConvergenceError(LPSError, fd.ConvergenceError):
    """A solve diverged or met NaN. The unknown keeps the value that it had before."""

    linear = False  # whether it was a linear solve that failed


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
        terms on each level. See also `PRESETS`.

    Attributes
    ----------
    snes
        The PETSc solver.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        u: fd.Function,
        bcs: BoundaryConditions = None,
        *,
        J: Form | None = None,
        Jp: Form | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
        form_compiler_parameters: dict[str, Any] | None = None,
    ) -> None:
        residual, jacobian, is_linear = _residual_and_jacobian(equation, u, J)
        self._u, self._space, self._compiler = u, u.function_space(), form_compiler_parameters
        self._bcs = dirichlet_conditions(bcs, [self._space])
        parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
        if is_linear:
            parameters.setdefault("snes_type", "ksponly")
        parameters = backend.with_default_options(parameters, jacobian.arguments())
        self._options = petsctools.OptionsManager(parameters, options_prefix, default_prefix="lps")
        self._residual = Residual(residual, u, self._bcs, self._compiler)
        self._x, self._f, self._start = (backend.vector_layout(self._space) for _ in range(3))
        self.snes = PETSc.SNES().create(comm=self._space.comm)
        self.snes.setOptionsPrefix(self._options.options_prefix)
        self._context: backend.PreconditionerContext | None = None
        self._operator = self._matrix(jacobian, self._options.parameters.get("mat_type", "aij"))
        self._preconditioner = self._make_preconditioner(jacobian, Jp, nullspace, appctx)
        bases: Any = ((nullspace, {}), (transpose_nullspace, {"transpose": True}), (near_nullspace, {"near": True}))
        for basis, kind in bases:
            for matrix in (self._operator.petsc, self._preconditioner.petsc) if basis is not None else ():
                backend.set_nullspace(basis, self._space, matrix, **kind)
        with self._callbacks():
            self._options.set_from_options(self.snes)

    def _matrix(self, form: LPSForm, mat_type: str) -> Any:
        if mat_type == "matfree":
            return MatrixFreeOperator(form, self._bcs, self._compiler)
        return MatrixAssembler(form, self._bcs, mat_type, self._compiler)

    def _make_preconditioner(self, jacobian: LPSForm, Jp: Form | None, nullspace: Any, appctx: Any) -> Any:
        options, pc = self._options.parameters, self.snes.ksp.pc
        form = jacobian if Jp is None else as_lps_form(Jp)
        mat_type = options.get("mat_type", "aij")
        pmat_type = options.get("pmat_type", mat_type)
        if options.get("pc_type") == "mg":
            node_blocks = options.get("mg_levels_pc_type") == "python" and "mg_levels_pc_python_type" not in options
            return Multigrid(
                pc, form, self._bcs, nullspace=nullspace, node_blocks=node_blocks, parameters=self._compiler
            )
        if any(value in ("python", "fieldsplit") for value in options.values()):
            prefix = self._options.options_prefix
            self._context = backend.PreconditionerContext(
                form.unprojected(),
                self._u,
                self._bcs,
                mat_type=mat_type,
                pmat_type=pmat_type,
                appctx=appctx,
                options_prefix=prefix,
            )
            pc.setDM(self._context.dm)
        if pmat_type == "matfree" and options.get("pc_type") != "none":
            return _UnprojectedMatrix(form, self._bcs, appctx)
        if options.get("pc_type") == "lu" and nullspace is not None and pmat_type == "aij":
            return PinnedMatrix(self._matrix(form, pmat_type))
        return self._operator if Jp is None and pmat_type == mat_type else self._matrix(form, pmat_type)

    @contextlib.contextmanager
    def _callbacks(self) -> Any:
        """Give PETSc the callbacks for a while. Kept for good, they would stop this object from being freed."""
        self.snes.setFunction(lambda snes, x, f: self._residual(x, f), self._f)
        self.snes.setJacobian(lambda snes, x, *_: self._linearize(x), self._operator.petsc, self._preconditioner.petsc)
        try:
            with self._context.active() if self._context else contextlib.nullcontext():
                yield
        finally:
            self.snes.setFunction(_no_callback, self._f)
            self.snes.setJacobian(_no_callback, self._operator.petsc, self._preconditioner.petsc)

    def _linearize(self, x: PETSc.Vec) -> None:
        write_values(self._u, x.array_r)
        self._operator()
        if self._preconditioner is not self._operator:
            self._update_preconditioner()

    def _update_preconditioner(self) -> None:
        self._preconditioner()

    def _begin(self) -> None:
        """Make `_x`, which holds the unknown's value, the first guess."""
        self._residual.constrain(self._x)

    def solve(self) -> None:
        """Solve, or raise `ConvergenceError` on all ranks and leave the unknown as it was."""
        read_values(self._u, self._start.array_w)
        self._start.copy(self._x)
        try:
            self._residual.prepare()
            self._begin()
            with self._options.inserted_options(), self._callbacks():
                self.snes.solve(None, self._x)
            self._check_convergence()
        except LPSError:
            write_values(self._u, self._start.array_r)
            raise
        write_values(self._u, self._x.array_r)
        PETSc.garbage_cleanup(self._space.comm)  # in parallel, PETSc frees nothing by itself

    def _check_convergence(self) -> None:
        reason, linear_reason = self.snes.getConvergedReason(), self.snes.ksp.getConvergedReason()
        if reason > 0 and math.isfinite(self._x.norm()):
            return
        is_linear = reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and math.isfinite(self._f.norm())
        if is_linear:
            cause = f"the linear solver gave {_name(PETSc.KSP.ConvergedReason, linear_reason)}"
        elif reason > 0 or not math.isfinite(self._f.norm()):
            cause = "it met NaN or infinity"
        else:
            cause = _name(PETSc.SNES.ConvergedReason, reason)
        error = ConvergenceError(f"the solve failed after {self.snes.getIterationNumber()} iterations: {cause}")
        error.linear = is_linear
        raise error


class _UnprojectedMatrix:
    """Firedrake's matrix-free matrix with kappa as the identity, which its own preconditioners understand."""

    def __init__(self, form: LPSForm, bcs: Any, appctx: Any) -> None:
        self._matrix = fd.assemble(form.unprojected(), bcs=bcs, mat_type="matfree", appctx=appctx)
        self.petsc = self._matrix.petscmat

    def __call__(self) -> None:
        self._matrix.assemble()


def solve(equation: ufl.equation.Equation, u: fd.Function, bcs: BoundaryConditions = None, **keywords: Any) -> None:
    """Solve ``F == 0`` or ``a == L`` once. The keywords are those of `Solver`."""
    Solver(equation, u, bcs, **keywords).solve()


def _residual_and_jacobian(equation: Any, u: fd.Function, J: Form | None) -> tuple[LPSForm, LPSForm, bool]:
    if not isinstance(equation, ufl.equation.Equation):
        raise InputError("expected an equation, F == 0 or a == L")
    if not isinstance(u, fd.Function):
        raise InputError(f"the unknown must be a Function, not a {type(u).__name__}")
    left, right = as_lps_form(equation.lhs), as_lps_form(equation.rhs)
    if not left.arguments() or len(right.arguments()) > 1:
        raise InputError("the left side needs a test function, and the right side may have no trial function")
    if any(argument.function_space() != u.function_space() for argument in left.arguments()):
        raise InputError("the test and trial functions must be in the unknown's space")
    if len(left.arguments()) == 2:
        return action(left, u) - right, left if J is None else as_lps_form(J), True
    return left - right, derivative(left - right, u) if J is None else as_lps_form(J), False


def _name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _no_callback(*arguments: Any) -> None:
    raise InputError("call Solver.solve, not the SNES itself")
