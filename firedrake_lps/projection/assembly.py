"""One-off assembly of any form, with Firedrake's calling convention."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.errors import InputError
from firedrake_lps.projection import backend
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.projection.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.projection.vectors import FunctionalAssembler, VectorAssembler

BoundaryConditions: TypeAlias = fd.DirichletBC | Iterable[fd.DirichletBC] | None


def assemble(
    form: Form,
    *,
    bcs: BoundaryConditions = None,
    tensor: Any = None,
    mat_type: str = "aij",
    form_compiler_parameters: dict[str, Any] | None = None,
) -> Any:
    """Assemble a form that may have LPS terms.

    Parameters
    ----------
    form
        A functional, a linear form or a bilinear form.
    bcs
        Dirichlet conditions. They zero a vector's rows, and put the identity into a matrix.
    tensor
        An earlier result to overwrite.
    mat_type
        ``"aij"``, ``"baij"``, ``"nest"`` or ``"matfree"``.
    form_compiler_parameters
        For the integrals that Firedrake assembles.

    Returns
    -------
    float, Cofunction or Matrix
        By the form's rank.
    """
    form = as_lps_form(form)
    rank = len(form.arguments())
    conditions = dirichlet_conditions(bcs, [argument.function_space() for argument in form.arguments()])
    if rank == 0:
        return FunctionalAssembler(form, parameters=form_compiler_parameters)()
    if rank == 1:
        result = VectorAssembler(form, form_compiler_parameters)()
        for bc in conditions:
            bc.zero(result)
    else:
        result = _matrix(form, conditions, mat_type, form_compiler_parameters)
    return result if tensor is None else tensor.assign(result)


def dirichlet_conditions(bcs: BoundaryConditions, spaces: list[Any]) -> tuple[fd.DirichletBC, ...]:
    """Return `bcs` as a tuple, checking that each constrains one of the spaces."""
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"bcs must be DirichletBC objects, not {type(bc).__name__}")
        if not any(bc.parent_function_space == space for space in spaces):
            raise InputError("a boundary condition is not on the form's space. On a mixed space Z, use Z.sub(i).")
    return conditions


def boundary_expression(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """Return a condition's value as the user wrote it, as UFL."""
    value = backend.boundary_value(bc)
    return ufl.as_vector(list(value)) if isinstance(value, tuple | list | np.ndarray) else ufl.as_ufl(value)


def _matrix(form: LPSForm, bcs: tuple[fd.DirichletBC, ...], mat_type: str, parameters: dict[str, Any] | None) -> Any:
    if mat_type == "matfree":
        operator = MatrixFreeOperator(form, bcs, parameters)
        matrix = backend.wrap_matrix(form.arguments(), operator(), bcs)
        matrix.operator = operator  # keeps it alive
    else:
        assembler = MatrixAssembler(form, bcs, mat_type, parameters)
        assembler()
        matrix = assembler.storage.as_firedrake(form.arguments(), bcs)
    if bcs:
        # firedrake.solve(A, x, b) lifts boundary values with A.a, which must include the projection.
        matrix.a = _matrix(form, (), mat_type, parameters)
    return matrix
