"""Variational solves with LPS terms, through PETSc's SNES."""

from collections.abc import Mapping
from typing import Any, Unpack

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions
from firedrake_lps.backend import Nullspace
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import Form
from firedrake_lps.solvers.parameters import Lag, flattened
from firedrake_lps.solvers.system import SolverKeywords, System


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
        keywords: SolverKeywords = {
            "J": J,
            "Jp": Jp,
            "nullspace": nullspace,
            "transpose_nullspace": transpose_nullspace,
            "near_nullspace": near_nullspace,
            "solver_parameters": flattened(solver_parameters),
            "options_prefix": options_prefix,
            "appctx": appctx,
            "form_compiler_parameters": form_compiler_parameters,
        }
        self._system = System(equation, u, bcs, Smoothing(), **keywords)
        self._lag = Lag(self._system.options.parameters)
        self.snes = self._system.snes
        backend.notes_on(self)["definition"] = equation, u, self._system.bcs, keywords

    @backend.taped("solves:solve_again")
    def solve(self) -> None:
        """Solve, or raise `ConvergenceError` on all ranks and leave the unknown as it was."""
        self._system.solve(self._update_preconditioner)

    def _update_preconditioner(self) -> None:
        if self._lag.is_due(self.snes.getIterationNumber()):
            self._system.build_preconditioner()


@backend.taped("solves:solve")
def solve(
    equation: ufl.equation.Equation, u: fd.Function, bcs: BoundaryConditions = None, **keywords: Unpack[SolverKeywords]
) -> None:
    """Solve ``F == 0`` or ``a == L`` once. The keywords are those of `Solver`."""
    Solver(equation, u, bcs, **keywords).solve()
