"""Monolithic multigrid in which every level of the mesh has its own stabilization.

The fluctuation nearly vanishes on coarse functions, so Galerkin coarse operators would lose the LPS terms.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import petsctools
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows, set_mask
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.backend import Nullspace, Parameters
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.node_blocks import has_node_blocks
from firedrake_lps.solvers.multigrid import algebraic
from firedrake_lps.solvers.multigrid.block_ilu import NodeBlockILU, smoother_library
from firedrake_lps.solvers.multigrid.levels import FEW_RANKS, Level, levels_below
from firedrake_lps.solvers.parameters import avoid_pord_if_dense
from firedrake_lps.solvers.pinning import PinnedMatrix, null_vectors


class Multigrid:
    """Builds the levels of a PETSc ``mg`` preconditioner, and reassembles them when called.

    The smoother is an ILU of node blocks. If the options name another, each level keeps the finest one's
    elements, and gets an AIJ matrix.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        finest: Level,
        options: petsctools.OptionsManager,
        nullspace: Nullspace | None,
        parameters: Parameters,
    ) -> None:
        given, self._parameters = options.parameters, parameters
        self._has_own_smoother = given.get("mg_levels_pc_type") == "python" and "mg_levels_pc_python_type" not in given
        self._always_fills = int(given.get("mg_levels_pc_factor_levels", 0)) > 0
        if self._has_own_smoother:
            smoother_library(finest.space)  # is compiled while the levels are made
        finest = finest.with_fewer_points()
        levels = [finest, *levels_below(finest, may_change_elements=self._has_own_smoother)]
        if len(levels) == 1 or (self._has_own_smoother and not has_node_blocks(finest.space)):
            raise InputError(
                "the multigrid preset needs continuous Lagrange or enriched elements, and another smoother also "
                "needs a mesh that was refined at least twice. Use the direct solver."
            )
        self._updates: list[Callable[[], object]] = [level.update for level in levels]
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        pc.setUseAmat(not self._has_own_smoother)
        for number, (coarse, fine) in enumerate(itertools.pairwise(reversed(levels)), start=1):
            _keep_boundary_values(coarse, fine)
            pc.setMGInterpolation(number, coarse.prolongation)
            self._add_smoother(pc.getMGSmoother(number), fine)
        self.petsc = pc.getMGSmoother(len(levels) - 1).getOperators()[1]
        if nullspace is not None:
            backend.set_nullspace(nullspace, finest.space, self.petsc)
        self._add_coarse_solver(pc.getMGCoarseSolve(), levels, options)
        backend.return_free_memory(finest.space.comm)

    def _add_smoother(self, ksp: PETSc.KSP, level: Level) -> None:
        product: MatrixAssembler | MatrixFreeOperator
        if level.is_linear:  # its matrix has so few entries for each quadrature point that storing it pays
            product = MatrixAssembler(level.form, level.bcs, "baij", self._parameters)
        else:
            product = MatrixFreeOperator(level.form, level.bcs, self._parameters)
        self._updates.append(product)
        if self._has_own_smoother:
            # The lines' fill would be about the cells' own stencil.
            on_lines = level.can_smooth_on_lines and not self._always_fills
            fill = level.needs_fill or (self._always_fills and not level.can_smooth_on_lines)
            smoother = NodeBlockILU(level.for_smoother(), level.bcs, self._parameters, fill=fill, on_lines=on_lines)
            ksp.setOperators(product.petsc)
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(backend.lent(smoother))
            self._updates.append(smoother)
        else:
            assembler = MatrixAssembler(level.form, level.bcs, parameters=self._parameters)
            ksp.setOperators(product.petsc, assembler.petsc)
            self._updates.append(assembler)

    def _add_coarse_solver(self, ksp: PETSc.KSP, levels: list[Level], options: petsctools.OptionsManager) -> None:
        coarsest, vectors = levels[-1], null_vectors(self.petsc)
        matrix: algebraic.AlgebraicMatrix | PinnedMatrix
        if coarsest.is_linear and not coarsest.is_small:
            matrix = algebraic.AlgebraicMatrix(coarsest, self._parameters, is_singular=bool(vectors))
            _give_own_options(ksp, options, "mg_algebraic_", algebraic.OPTIONS)
        else:
            for level in levels[1:]:  # a restricted null vector is no null vector, but it shows where to pin
                vectors = [_restricted(level.prolongation, vector) for vector in vectors]
            matrix = PinnedMatrix(MatrixAssembler(coarsest.form, coarsest.bcs, parameters=self._parameters), vectors)
            avoid_pord_if_dense(options, "mg_coarse_", matrix.petsc)
            if coarsest.is_small and ksp.comm.size > FEW_RANKS and options.parameters.get("mg_coarse_pc_type") == "lu":
                _give_own_options(ksp, options, "mg_gathered_", _on_one_rank(options.parameters, ksp.comm.size))
        ksp.setOperators(matrix.petsc)
        self._updates.append(matrix)

    @PETSc.Log.EventDecorator("LPSMultigridSetUp")
    def __call__(self) -> None:
        """Bring every level up to date with the fine Functions."""
        for update in self._updates:
            update()


def _give_own_options(ksp: PETSc.KSP, options: petsctools.OptionsManager, prefix: str, values: dict[str, Any]) -> None:
    ksp.setOptionsPrefix(f"{options.options_prefix}{prefix}")
    for name, value in values.items():
        options.set_default_parameter(f"{prefix}{name}", value)


def _on_one_rank(given: Mapping[str, Any], ranks: int) -> dict[str, Any]:
    """Return options that gather the coarsest level, and solve it there as it would be solved on all ranks."""
    inner = {name.replace("mg_coarse", "telescope"): given[name] for name in given if name.startswith("mg_coarse_")}
    return {"ksp_type": "preonly", "pc_type": "telescope", "pc_telescope_reduction_factor": ranks, **inner}


def _restricted(prolongation: PETSc.Mat, fine: PETSc.Vec) -> PETSc.Vec:
    prolongation.multTranspose(fine, coarse := prolongation.createVecRight())
    return coarse


def _keep_boundary_values(coarse: Level, fine: Level) -> None:
    """Stop corrections and residuals from passing through the constrained unknowns of either level."""
    prolongation: PETSc.Mat = coarse.prolongation
    masks = prolongation.createVecs()[::-1]
    for mask, level in zip(masks, (fine, coarse), strict=True):
        set_mask(mask, constrained_rows(level.space, level.bcs))
    prolongation.diagonalScale(*masks)
