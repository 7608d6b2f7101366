"""What Firedrake's own solvers do behind the scenes."""

import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import firedrake as fd
import petsctools
import ufl
from firedrake import dmhooks, solving_utils
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, DEFAULT_SNES_PARAMETERS, PETSc

from firedrake_lps.backend.matrices import wrap_matrix
from firedrake_lps.backend.types import Space


class _Lent:
    def __init__(self, context: object) -> None:
        self._context = weakref.ref(context)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context(), name)


def lent(context: object) -> Any:
    """Return a Python context for PETSc to hold, which does not keep the real one alive.

    In parallel, the PETSc objects that a context lets go of while PETSc collects its garbage are never freed.
    """
    return _Lent(context)


def with_default_options(parameters: dict[str, Any], arguments: Sequence[ufl.Argument]) -> dict[str, Any]:
    """Complete flat solver parameters as Firedrake's variational solvers do."""
    return solving_utils.set_defaults(
        parameters, arguments, ksp_defaults=dict(DEFAULT_KSP_PARAMETERS), snes_defaults=dict(DEFAULT_SNES_PARAMETERS)
    )


def used_options(options: petsctools.OptionsManager) -> set[str]:
    """Return those that PETSc has asked for so far, and those of the command line, without their prefix."""
    return options._used_options | (options.parameters.keys() - options.to_delete)


def set_nullspace(basis: Any, space: Space, matrix: PETSc.Mat, **kind: bool) -> None:
    """Attach a Firedrake null space basis to a matrix, and to the index sets of a field split."""
    if isinstance(basis, PETSc.NullSpace):
        matrix.setNullSpace(basis)
        return
    basis._apply(wrap_matrix((fd.TestFunction(space), fd.TrialFunction(space)), matrix), **kind)
    basis._apply(space._ises, **kind)


class PreconditionerContext:
    """What field splits and Firedrake's Python preconditioners look up on the DM."""

    def __init__(self, jacobian: ufl.Form, u: fd.Function, bcs: Sequence[Any], **options: Any) -> None:
        problem = fd.NonlinearVariationalProblem(fd.action(jacobian, u), u, bcs=bcs, J=jacobian)
        self._context = solving_utils._SNESContext(problem, **options)
        self.dm = u.function_space().dm

    def active(self) -> AbstractContextManager[None]:
        """Put the context on the DM for the length of a solve."""
        return dmhooks.add_hooks(self.dm, self, appctx=self._context)
