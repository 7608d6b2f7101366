"""The matrices that a solver's options ask for."""

import contextlib
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.backend import Nullspace, Parameters
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.solvers.bordered import BorderedPreconditioner, Interior
from firedrake_lps.solvers.couplings import Product
from firedrake_lps.solvers.jacobian import Updatable
from firedrake_lps.solvers.multigrid.hierarchy import Multigrid
from firedrake_lps.solvers.multigrid.levels import Level
from firedrake_lps.solvers.pinning import PinnedMatrix
from firedrake_lps.solvers.presets import is_split
from firedrake_lps.solvers.split.preconditioner import SplitPreconditioner


class Operators:
    """Makes the Jacobian and the preconditioner's matrix for one unknown."""

    def __init__(
        self,
        u: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        compiler: Parameters,
        options: petsctools.OptionsManager,
        smoothing: Smoothing,
    ) -> None:
        self._u, self._bcs, self._compiler, self._options = u, bcs, compiler, options
        self._smoothing = smoothing
        self._mat_type = options.parameters.get("mat_type", "aij")
        self._context: backend.PreconditionerContext | None = None

    def operator(self, form: LPSForm, mat_type: str | None = None) -> MatrixAssembler | MatrixFreeOperator:
        """Return a form's matrix, by default of the options' type."""
        if (mat_type := mat_type or self._mat_type) == "matfree":
            return MatrixFreeOperator(form, self._bcs, self._compiler)
        return MatrixAssembler(form, self._bcs, mat_type, self._compiler)

    def preconditioner(
        self,
        pc: PETSc.PC,
        jacobian: LPSForm,
        Jp: Form | None,
        nullspace: Nullspace | None,
        appctx: dict[str, Any] | None,
    ) -> Updatable | None:
        """Prepare `pc`, and return what it is built from, unless that is the Jacobian's own matrix."""
        options, form = self._options.parameters, jacobian if Jp is None else as_lps_form(Jp)
        pmat_type = options.get("pmat_type", self._mat_type)
        if (kind := self._own_preconditioner()) is not None:
            return kind(pc, Level(form, self._smoothing, self._bcs), self._options, nullspace, self._compiler)
        if any(value in ("python", "fieldsplit") for value in options.values()):
            kinds = {"mat_type": self._mat_type, "pmat_type": pmat_type}
            self._context = backend.PreconditionerContext(
                form.unprojected(),
                self._u,
                self._bcs,
                appctx=appctx,
                options_prefix=self._options.options_prefix,
                **kinds,
            )
            pc.setDM(self._context.dm)
        if pmat_type == "matfree" and options.get("pc_type") != "none":
            return _UnprojectedMatrix(form, self._bcs, appctx)
        if options.get("pc_type") == "lu" and nullspace is not None and pmat_type == "aij":
            return PinnedMatrix(MatrixAssembler(form, self._bcs, pmat_type, self._compiler))
        return None if Jp is None and pmat_type == self._mat_type else self.operator(form, pmat_type)

    def _own_preconditioner(self) -> type[Multigrid] | type[SplitPreconditioner] | None:
        options = self._options.parameters
        if is_split(options):
            return SplitPreconditioner
        return Multigrid if options.get("pc_type") == "mg" else None

    def bordered(self, pc: PETSc.PC, form: LPSForm, operator: PETSc.Mat, product: Product) -> BorderedPreconditioner:
        """Prepare `pc` for the fields that are not in the Real space, and return the preconditioner round it."""
        interior = Interior(self._u.function_space())
        nulls, bcs, form = interior.null_vectors(product, self._bcs), interior.bcs(self._bcs), interior.form(form)
        vectors = [interior.vector(values) for values in nulls]
        inner: Updatable
        if (kind := self._own_preconditioner()) is not None:
            level = Level(form, self._smoothing.mapped(interior.form), bcs)
            nullspace = PETSc.NullSpace().create(vectors=vectors, comm=pc.comm) if vectors else None
            inner = kind(pc, level, self._options, nullspace, self._compiler)
        else:
            inner = PinnedMatrix(MatrixAssembler(form, bcs, "aij", self._compiler), vectors)
        return BorderedPreconditioner(interior, pc, inner, operator, product, nulls)

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Let Firedrake's preconditioners find the problem, for the length of a solve."""
        return self._context.active() if self._context else contextlib.nullcontext()


class _UnprojectedMatrix:
    """Firedrake's matrix-free matrix with kappa as the identity, which its own preconditioners understand."""

    def __init__(self, form: LPSForm, bcs: Sequence[fd.DirichletBC], appctx: dict[str, Any] | None) -> None:
        self._matrix = fd.assemble(form.unprojected(), bcs=bcs, mat_type="matfree", appctx=appctx)
        self.petsc = self._matrix.petscmat

    def __call__(self) -> None:
        self._matrix.assemble()
