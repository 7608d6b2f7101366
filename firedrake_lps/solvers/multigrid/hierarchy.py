"""Monolithic geometric multigrid in which every level has its own LPS terms.

The fluctuation nearly vanishes on coarse functions, so Galerkin coarse operators would lose the stabilization.
"""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows, set_mask
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.backend import Parameters
from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import with_quadrature
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.multigrid.block_ilu import NodeBlockILU
from firedrake_lps.solvers.multigrid.coarsening import Coarsening, can_coarsen
from firedrake_lps.solvers.multigrid.node_blocks import NodeBlockAssembler
from firedrake_lps.solvers.pinning import PinnedMatrix

_COARSEST_UNKNOWNS = 4000  # below this, one more level costs more than it saves


class Multigrid:
    """Builds the levels of a PETSc ``mg`` preconditioner, and reassembles them when called.

    With `node_blocks` the smoother is `NodeBlockILU`. Otherwise each level gets an AIJ matrix, for
    whichever smoother the options name.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        form: LPSForm,
        bcs: Sequence[fd.DirichletBC],
        *,
        nullspace: backend.Nullspace | None,
        node_blocks: bool,
        parameters: Parameters,
    ) -> None:
        if not can_coarsen(form):
            raise InputError(
                "multigrid needs a coarser level that has patches of its own. "
                "Refine at least twice, as in MeshHierarchy(coarse_mesh, 2)[-1], or use the direct solver."
            )
        self._updates: list[Callable[[], Any]] = []
        form = _with_fewer_points(form)
        levels, prolongations = [(form, bcs)], []
        while len(levels) == 1 or (_space(form).dim() > _COARSEST_UNKNOWNS and can_coarsen(form)):
            coarsening = Coarsening(backend.mesh_of(_space(form)))
            prolongations.append(coarsening.prolongation(_space(form)))
            form = coarsening.form(form)
            bcs = coarsening.bcs(bcs, _space(form))
            levels.append((form, bcs))
            self._updates.append(coarsening.update)
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        pc.setUseAmat(not node_blocks)
        for depth, prolongation in enumerate(prolongations):
            level = len(prolongations) - depth
            _keep_boundary_values(prolongation, levels[depth], levels[depth + 1])
            pc.setMGInterpolation(level, prolongation)
            self._add_smoother(pc.getMGSmoother(level), *levels[depth], node_blocks, parameters)
        coarsest = PinnedMatrix(MatrixAssembler(form, bcs, parameters=parameters))
        if nullspace is not None:
            with backend.quiet_point_location():
                backend.set_nullspace(nullspace.rediscretise(_space(form)), _space(form), coarsest.petsc)
        pc.getMGCoarseSolve().setOperators(coarsest.petsc)
        self._updates.append(coarsest)
        self.petsc = pc.getMGSmoother(len(prolongations)).getOperators()[1]

    def _add_smoother(
        self,
        ksp: PETSc.KSP,
        form: LPSForm,
        bcs: Sequence[fd.DirichletBC],
        node_blocks: bool,
        parameters: Parameters,
    ) -> None:
        product = MatrixFreeOperator(form, bcs, parameters)
        self._updates.append(product)
        if node_blocks:
            smoother = NodeBlockILU(NodeBlockAssembler(form, bcs, parameters))
            ksp.setOperators(product.petsc)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(smoother)
            self._updates.append(smoother)
        else:
            assembler = MatrixAssembler(form, bcs, parameters=parameters)
            ksp.setOperators(product.petsc, assembler.petsc)
            self._updates.append(assembler)

    @PETSc.Log.EventDecorator("LPSMultigridSetUp")
    def __call__(self) -> None:
        """Bring every level up to date with the fine Functions."""
        for update in self._updates:
            update()


def _space(form: LPSForm) -> backend.Space:
    return form.arguments()[0].function_space()


def _with_fewer_points(form: LPSForm) -> LPSForm:
    """Integrate exactly only what has constant coefficients. That nearly halves the work of a level."""
    limit = 2 * max(polynomial_degrees(field)[1] for field in _space(form)) + 1
    return with_quadrature(form, lambda degree: None if degree is None else min(degree, limit))


def _keep_boundary_values(prolongation: PETSc.Mat, *levels: tuple[LPSForm, Sequence[fd.DirichletBC]]) -> None:
    """Stop corrections and residuals from passing through the constrained unknowns of either level."""
    masks = prolongation.createVecs()[::-1]
    for mask, (form, bcs) in zip(masks, levels, strict=True):
        set_mask(mask, constrained_rows(_space(form), bcs))
    prolongation.diagonalScale(*masks)
