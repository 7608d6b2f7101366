"""A step of a projection method, as a preconditioner. The Krylov method round it removes the splitting error.

For the matrix [A G; B C] it solves with A, then for the pressure with the Schur complement C - B A^-1 G, and then
corrects the velocity. The complement's inverse is that of Cahouet and Chabard, "Some fast 3D finite element solvers for
the generalized Stokes problem": a Laplacian's plus a mass matrix's.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows, moved_condition
from firedrake_lps.assembly.matrices import MatrixFreeOperator
from firedrake_lps.backend import Nullspace, Parameters, Space
from firedrake_lps.errors import InputError
from firedrake_lps.models.fields import Field, Fields
from firedrake_lps.models.smoothing import SchurComplement
from firedrake_lps.projection.algebra import with_quadrature
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import block_of
from firedrake_lps.solvers.multigrid.levels import Level, has_linear_level
from firedrake_lps.solvers.pinning import null_vectors
from firedrake_lps.solvers.split.cell_inverse import CellInverse
from firedrake_lps.solvers.split.poisson import PoissonSolver


class SplitPreconditioner:
    """The context of a PETSc Python preconditioner. A call brings it up to date.

    Attributes
    ----------
    petsc
        A matrix of the right size for PETSc to hold, which is never applied.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        problem: Level,
        options: petsctools.OptionsManager,
        nullspace: Nullspace | None,
        parameters: Parameters,
    ) -> None:
        space = problem.space
        if not has_linear_level(space):
            raise InputError("the split preset needs continuous Lagrange or enriched elements. Use the direct solver.")
        self.petsc = PETSc.Mat().createConstantDiagonal([backend.vector_layout(space).getSizes()] * 2, 1, space.comm)
        if nullspace is not None:
            backend.set_nullspace(nullspace, space, self.petsc)
        self._fixed_rows = constrained_rows(space, problem.bcs)
        parts = [_Part(field, problem.bcs) for field in Fields.of(fd.Function(space))]
        schur = problem.smoothing.schur and problem.smoothing.schur()
        pressure = next((part for part in parts if schur and not part.block(schur.laplacian).is_zero()), None)
        others = [part for part in parts if part is not pressure]
        self._inverses = {part: part.inverse_of(problem.form) for part in others}
        self._projection = None
        if schur and pressure:
            velocity = next(part for part in others if not part.block(schur.velocity).is_zero())
            nulls = [vector.array_r[pressure.rows].copy() for vector in null_vectors(self.petsc)]
            nulls = [null for null in nulls if space.comm.allreduce(null @ null) > 0]
            poisson = PoissonSolver(
                pressure.block(schur.laplacian),
                pressure.block(problem.smoothing.excess),
                pressure.bcs,
                nulls,
                options,
                parameters,
            )
            self._projection = _Projection(problem.form, velocity, pressure, self._inverses[velocity], poisson, schur)
        pc.setType("python")
        pc.setPythonContext(backend.lent(self))

    @PETSc.Log.EventDecorator("LPSSplitSetUp")
    def __call__(self) -> None:
        """Read the Functions and Constants anew."""
        for inverse in self._inverses.values():
            inverse.update()
        if self._projection is not None:
            self._projection.update()

    @PETSc.Log.EventDecorator("LPSSplit")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the approximate solution for the right-hand side x."""
        load = x.array_r
        with backend.writing(y) as solution:
            for part, inverse in self._inverses.items():
                solution[part.rows] = inverse(load[part.rows])
            if self._projection is not None:
                self._projection.correct(solution, load)
            solution[self._fixed_rows] = load[self._fixed_rows]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the pressure's solver."""
        if self._projection is not None:
            self._projection.poisson.ksp.view(viewer)


class _Part:
    """A field in a space of its own, with its conditions."""

    def __init__(self, field: Field, bcs: Sequence[fd.DirichletBC]) -> None:
        mesh, is_mixed = backend.mesh_of(field.space), len(field.state.function_space()) > 1
        self.index, self.rows = field.index, field.rows
        self.space: Space = fd.FunctionSpace(mesh, field.space.ufl_element())
        self.bcs = []
        for bc in bcs:
            index, *components = (0,) * (not is_mixed) + backend.boundary_indices(bc)
            if index == self.index:
                self.bcs.append(moved_condition(bc, self.space, components))
        self.fixed_rows = constrained_rows(self.space, self.bcs)

    def inverse_of(self, form: LPSForm) -> CellInverse:
        """Return the approximate inverse of its own block of a bilinear form."""
        return CellInverse(self.block(form), self.space, self.fixed_rows)

    def block(self, form: LPSForm, column: "_Part | None" = None) -> LPSForm:
        """Return the block of a bilinear form in this field's rows, and in its own or another's columns."""
        column = column or self
        return block_of(form, (self.index, column.index), (self.space, column.space))


class _Projection:
    """Finds the pressure that makes a velocity obey the continuity equation."""

    def __init__(
        self,
        form: LPSForm,
        velocity: _Part,
        pressure: _Part,
        velocity_inverse: CellInverse,
        poisson: PoissonSolver,
        schur: SchurComplement,
    ) -> None:
        self._velocity, self._pressure = velocity, pressure
        self._velocity_inverse = velocity_inverse
        self.poisson = poisson
        self._mass_inverse = pressure.inverse_of(schur.mass)
        limit = sum(polynomial_degrees(part.space)[1] for part in (velocity, pressure))  # exact on affine cells
        form = with_quadrature(form, lambda degree: min(degree or limit, limit))
        bcs = [*velocity.bcs, *pressure.bcs]
        self._divergence = MatrixFreeOperator(pressure.block(form, velocity), bcs)
        self._gradient = MatrixFreeOperator(velocity.block(form, pressure), bcs)

    def update(self) -> None:
        self._divergence()
        self._gradient()
        self._mass_inverse.update()
        self.poisson.update()

    def correct(self, solution: np.ndarray, load: np.ndarray) -> None:
        """Fill in the pressure, and change the velocity by its gradient's effect."""
        velocity, pressure = solution[self._velocity.rows], solution[self._pressure.rows]
        defect, force = np.empty_like(pressure), np.empty_like(velocity)
        self._divergence.multiply(velocity, defect)
        np.subtract(load[self._pressure.rows], defect, out=defect)
        defect[self._pressure.fixed_rows] = 0
        np.add(self.poisson(defect), self._mass_inverse(defect), out=pressure)
        self._gradient.multiply(pressure, force)
        velocity -= self._velocity_inverse(force)
