"""What is tried when a solve fails.

=============================  ========================================  ====================
Failure                        Remedy, in this order                     Where
=============================  ========================================  ====================
a linear solve stalls          a new preconditioner in each iteration    `ModelSolver.solve`
                               each of `FALLBACKS` that applies          here
a steady solve still fails     more viscosity, then less again           `continuation`
a time step still fails        sub-steps, or a shorter step              `strategies`
=============================  ========================================  ====================
"""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.memory import ProblemSize, fits_in_memory
from firedrake_lps.meshes.levels import refinement_level
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.solvers.bordered import without_reals
from firedrake_lps.solvers.multigrid.levels import has_one_element
from firedrake_lps.solvers.presets import MORE_FILL, PRESSURE_PREFIX, STURDY_MULTIGRID

_FOR_MULTIGRID = ("mg_", "pc_", "pmat_type", "ksp_type", "ksp_max_it")
_FOR_SPLITTING = (PRESSURE_PREFIX, "pc_")


@dataclass(frozen=True)
class LinearSolver:
    """A preset, what a fallback has amended it by, and those of the user's options that still hold.

    `coupled` is the preset to take if splitting fails.
    """

    preset: str | None
    given: Mapping[str, Any]
    amendments: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    coupled: str = "direct"


def _coupled_solver(present: LinearSolver, space: Space, reason: str) -> LinearSolver | None:
    if present.preset != "split" or not fits_in_memory(space.comm, size_of(space), present.coupled):
        return None
    message = (
        f"the split solver is slow ({reason}), as it is for long steps; going on with the {present.coupled} solver"
    )
    log(space.comm, logging.INFO, message)
    given = {name: value for name, value in present.given.items() if not name.startswith(_FOR_SPLITTING)}
    return LinearSolver(present.coupled, given)


def _more_smoothing(present: LinearSolver, space: Space, reason: str) -> LinearSolver | None:
    if present.preset != "multigrid" or present.amendments:
        return None
    comm = space.comm
    log(comm, logging.INFO, f"multigrid is slow ({reason}); going on with more smoothing")
    with_fill = dataclasses.replace(size_of(space), has_more_fill=True)
    fill = MORE_FILL if fits_in_memory(comm, with_fill, "multigrid") else {}
    return dataclasses.replace(present, amendments={**STURDY_MULTIGRID, **fill})


def _direct_solver(present: LinearSolver, space: Space, reason: str) -> LinearSolver | None:
    comm = space.comm
    if present.preset != "multigrid" or not fits_in_memory(comm, size_of(space), "direct"):
        return None
    dropped = [name for name in present.given if name.startswith(_FOR_MULTIGRID)]
    without = f", without {', '.join(dropped)}" if dropped else ""
    log(comm, logging.WARNING, f"multigrid stalled ({reason}); going on with the direct solver{without}")
    return LinearSolver("direct", {name: value for name, value in present.given.items() if name not in dropped})


Fallback = Callable[[LinearSolver, Space, str], LinearSolver | None]
FALLBACKS: tuple[Fallback, ...] = (_coupled_solver, _more_smoothing, _direct_solver)


def sturdier_than(present: LinearSolver, space: Space, reason: str) -> LinearSolver | None:
    """Return the first fallback that applies, and say why it is taken. Collective."""
    offers = (fallback(present, space, reason) for fallback in FALLBACKS)
    return next((offer for offer in offers if offer is not None), None)


def problem_size(model: Model) -> ProblemSize:
    """Return what a model's need of memory depends on. Collective."""
    return size_of(model.state.function_space())


def size_of(space: Space) -> ProblemSize:
    """Return the same for a system in a space. Collective."""
    mesh = backend.mesh_of(space)
    return ProblemSize(
        unknowns=int(space.dim()),
        dimension=mesh.topological_dimension,
        degree=max(1, *(polynomial_degrees(field)[0] for field in space)),
        is_simplex=mesh.ufl_cell().is_simplex,
        is_refined=refinement_level(mesh) > 0,
        cells=backend.cell_count(mesh),
        has_equal_orders=has_one_element(without_reals(space)),
    )
