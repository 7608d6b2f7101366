"""One-off assembly of any form, with Firedrake's calling convention."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions, dirichlet_conditions
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.projection import fields
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form, is_empty


@backend.taped("assemblies:assemble")
def assemble(
    form: Form,
    *,
    bcs: BoundaryConditions = None,
    tensor: fd.Cofunction | fd.MatrixBase | None = None,
    mat_type: str | None = None,
    form_compiler_parameters: dict[str, Any] | None = None,
) -> float | fd.Cofunction | fd.MatrixBase:
    """Assemble a form that may have LPS terms. Without any, the result is Firedrake's own.

    Parameters
    ----------
    form
        A functional, a linear form or a bilinear form.
    bcs
        Dirichlet conditions. They zero a vector's rows, and put the identity into a matrix.
    tensor
        An earlier result to overwrite.
    mat_type
        ``"aij"`` (the default), ``"baij"``, ``"nest"`` or ``"matfree"``.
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
    is_our_matrix = isinstance(tensor, fd.MatrixBase) and not isinstance(tensor.a, ufl.Form)
    if not (form.terms or is_empty(form.plain) or is_our_matrix):
        fields.refresh(fields.patch_fields([form.plain]))
        options = {"mat_type": mat_type, "form_compiler_parameters": form_compiler_parameters}
        result = fd.assemble(form.plain, bcs=conditions or None, tensor=tensor, **options)
        return result if rank else float(result)
    if rank == 0:
        value = FunctionalAssembler(form, parameters=form_compiler_parameters)()
        return value if tensor is None else float(tensor.assign(value))
    if rank == 2:
        mat_type = mat_type or getattr(tensor, "mat_type", "aij")
        matrix = _matrix(form, conditions, mat_type, form_compiler_parameters)
        return matrix if tensor is None else _overwrite(tensor, matrix)
    vector = VectorAssembler(form, form_compiler_parameters)()
    for bc in conditions:
        bc.zero(vector)
    return vector if tensor is None else tensor.assign(vector)


def _matrix(form: LPSForm, bcs: tuple[fd.DirichletBC, ...], mat_type: str, parameters: dict[str, Any] | None) -> Any:
    if mat_type == "matfree":
        operator = MatrixFreeOperator(form, bcs, parameters)
        # The operator's own matrix does not keep it alive, but a user may keep nothing but `petscmat`.
        owner = PETSc.Mat().createPython(operator().getSizes(), operator, comm=operator.petsc.comm)
        owner.assemble()
        matrix = backend.wrap_matrix(form.arguments(), owner, bcs)
    else:
        assembler = MatrixAssembler(form, bcs, mat_type, parameters)
        assembler()
        matrix = assembler.storage.as_firedrake(form.arguments(), bcs)
    if bcs:
        # firedrake.solve(A, x, b) lifts boundary values with A.a, which must include the projection.
        matrix.a = _matrix(form, (), mat_type, parameters)
    return matrix


def _overwrite(old: Any, new: Any) -> Any:
    """Make an earlier matrix equal a new one, in place, so that solvers that hold it follow."""
    spaces = [[argument.function_space() for argument in matrix.arguments()] for matrix in (old, new)]
    if not isinstance(old, fd.MatrixBase) or spaces[0] != spaces[1] or old.mat_type != new.mat_type:
        raise InputError(f"tensor must be a matrix of type {new.mat_type!r} on the form's spaces. Leave it out.")
    if new.mat_type == "matfree":
        old.petscmat.setPythonContext(new.petscmat.getPythonContext())
        old.petscmat.assemble()
    else:
        _copy_entries(new.petscmat, old.petscmat)
    has_lifting = isinstance(old.a, fd.MatrixBase) and new.a is not None
    # Without conditions nothing is lifted, but Firedrake's own matrices still take their arguments from `a`.
    old.a, old.bcs = _overwrite(old.a, new.a) if has_lifting else new.a or (new if old.a else None), new.bcs
    return old


def _copy_entries(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Copy a matrix into one that may lack room for it."""
    if source.getType() == "nest":
        for block in np.ndindex(source.getNestSize()):
            _copy_entries(source.getNestSubMatrix(*block), target.getNestSubMatrix(*block))
        target.assemble()
        return
    for option in (PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR):
        target.setOption(option, False)
    target.zeroEntries()
    target.axpy(1, source, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
