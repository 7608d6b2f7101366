"""PETSc's algebraic multigrid, for a linear level that has no coarser mesh."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.matrices import MatrixAssembler
from firedrake_lps.backend import Parameters
from firedrake_lps.solvers.multigrid.levels import Level

_FACTORS = {"pc_factor_zeropivot": 1e-300, "pc_factor_shift_type": "none"}  # PETSc's limit has units
# Piecewise constant aggregates make second derivatives grow like the aggregates' size, as a stabilization must.
OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "pc_gamg_threshold": -1,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 600,
    "pc_gamg_reuse_interpolation": True,
    "pc_mg_cycle_type": "w",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 0.6,  # undamped, the factors of grad-div amplify some modes
    "mg_levels_pc_type": "asm",
    **{f"mg_{level}_sub_{name}": value for level in ("levels", "coarse") for name, value in _FACTORS.items()},
}
_SHIFT = 1e-8  # of the diagonal; a pinned node would pin its whole aggregate


class AlgebraicMatrix:
    """A linear level's matrix, made regular if it has a null space."""

    def __init__(self, level: Level, parameters: Parameters, *, is_singular: bool) -> None:
        self._assembler = MatrixAssembler(level.form, level.bcs, "baij", parameters)  # blocks assemble faster
        self.petsc, self._is_singular = self._assembler.petsc.convert("aij", PETSc.Mat()), is_singular
        size, fixed, constants = level.space.block_size, constrained_rows(level.space, level.bcs), []
        for component in range(size):
            constants.append(self.petsc.createVecRight())
            with backend.writing(constants[-1]) as values:
                values[:] = np.arange(len(values)) % size == component
                values[fixed] = 0  # so that the aggregates leave the conditions alone
            constants[-1].normalize()
        self.petsc.setNearNullSpace(PETSc.NullSpace().create(vectors=constants, comm=level.space.comm))

    def __call__(self) -> None:
        """Assemble."""
        self._assembler().convert("aij", self.petsc)
        if self._is_singular:
            diagonal = self.petsc.getDiagonal()
            diagonal.scale(1 + _SHIFT)
            self.petsc.setDiagonal(diagonal)
