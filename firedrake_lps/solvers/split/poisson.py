"""The pressure's Poisson problem: one cycle of multigrid, or the factors of a small one."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.matrices import MatrixAssembler
from firedrake_lps.backend import Parameters
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.jacobian import Updatable
from firedrake_lps.solvers.multigrid.hierarchy import Multigrid
from firedrake_lps.solvers.multigrid.levels import Level
from firedrake_lps.solvers.parameters import avoid_pord_if_dense, warn_of_unused
from firedrake_lps.solvers.pinning import PinnedMatrix
from firedrake_lps.solvers.presets import PRESETS, PRESSURE_PREFIX

_DIRECT_UNKNOWNS = 1000
_DAMPING = 0.8  # at a high degree, the smoother overshoots some modes more than twofold, as it does where ranks meet


class PoissonSolver:
    """Solves approximately with a bilinear form on a plain space.

    Parameters
    ----------
    excess
        LPS terms to add, which fade on coarser levels.
    null_vectors
        Their owned entries.
    outer
        The options of the whole solver. Those with the `PRESSURE_PREFIX` are this one's.
    """

    def __init__(
        self,
        laplacian: LPSForm,
        excess: LPSForm,
        bcs: Sequence[fd.DirichletBC],
        null_vectors: Sequence[np.ndarray],
        outer: petsctools.OptionsManager,
        parameters: Parameters,
    ) -> None:
        space = laplacian.arguments()[0].function_space()
        self._load, self._solution = backend.vector_layout(space), backend.vector_layout(space)
        vectors = [self._unit_vector(values) for values in null_vectors]
        is_small = space.dim() <= _DIRECT_UNKNOWNS
        preset = PRESETS["direct" if is_small else "multigrid"]
        own = {name: preset[name] for name in preset if name.startswith(("pc_", "mg_", "mat_mumps"))}
        own |= {} if is_small else {"mg_levels_ksp_richardson_scale": _DAMPING}
        given = {
            name.removeprefix(PRESSURE_PREFIX): value
            for name, value in outer.parameters.items()
            if name.startswith(PRESSURE_PREFIX)
        }
        self._options = petsctools.OptionsManager(
            {"ksp_type": "preonly", **own, **given}, f"{outer.options_prefix}{PRESSURE_PREFIX}"
        )
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOptionsPrefix(self._options.options_prefix)
        self.update: Updatable
        if self._options.parameters["pc_type"] == "mg":
            nullspace = PETSc.NullSpace().create(vectors=vectors, comm=space.comm) if vectors else None
            level = Level(laplacian + excess, Smoothing(excess=excess), bcs)
            self.update = Multigrid(self.ksp.pc, level, self._options, nullspace, parameters)
        else:
            self.update = PinnedMatrix(MatrixAssembler(laplacian + excess, bcs, "aij", parameters), vectors)
            avoid_pord_if_dense(self._options, "", self.update.petsc)
        self.ksp.setOperators(self.update.petsc)
        self._options.set_from_options(self.ksp)
        self._given = {f"{PRESSURE_PREFIX}{name}": value for name, value in given.items()}
        self._has_read_options = False

    def _unit_vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self._load.duplicate()
        with backend.writing(vector) as own:
            own[:] = values
        vector.normalize()
        return vector

    def __call__(self, load: np.ndarray) -> np.ndarray:
        """Return the approximate solution for these owned entries. Collective."""
        with backend.writing(self._load) as values:
            values[:] = load
        if self._has_read_options:
            self.ksp.solve(self._load, self._solution)
        else:
            with self._options.inserted_options():
                self.ksp.solve(self._load, self._solution)
            self._has_read_options = True
            used = {f"{PRESSURE_PREFIX}{name}" for name in backend.used_options(self._options)}
            warn_of_unused(self.ksp.comm.tompi4py(), self._given, used)
        return self._solution.array_r.copy()
