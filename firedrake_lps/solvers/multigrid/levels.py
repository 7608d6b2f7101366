"""The problems on the levels of multigrid: coarser in the mesh, or linear on the same mesh."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference, transfer
from firedrake_lps.meshes.node_blocks import has_node_blocks
from firedrake_lps.projection.algebra import replace, with_quadrature
from firedrake_lps.projection.elements import is_enriched, polynomial_degrees
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.multigrid.coarsening import Coarsening, can_coarsen

_COARSEST_UNKNOWNS = 4000  # below this, one more level costs more than it saves
_DIRECT_UNKNOWNS = {1: np.inf, 2: 15_000, 3: 4000}  # by dimension: the most that the coarsest level may factorize


@dataclass(frozen=True)
class Level:
    """A level's operator, what its smoother adds to that, and its link to the finer level."""

    form: LPSForm
    smoothing: LPSForm
    bcs: Sequence[fd.DirichletBC]
    prolongation: PETSc.Mat | None = None
    update: Callable[[], object] = lambda: None
    is_linear: bool = False  # whether its space is P1 or Q1 with all unknowns of a node side by side

    @property
    def space(self) -> Space:
        """The space of the unknown."""
        return self.form.arguments()[0].function_space()

    @property
    def is_small(self) -> bool:
        """Whether a direct solver is cheap."""
        return self.space.dim() <= _DIRECT_UNKNOWNS[backend.mesh_of(self.space).topological_dimension]

    def for_smoother(self) -> LPSForm:
        """Return the form with kappa as the identity, whose incomplete factors are stable and small."""
        return LPSForm(self.form.unprojected()) + self.smoothing

    def with_fewer_points(self) -> "Level":
        """Integrate exactly only what has constant coefficients. That nearly halves the work."""
        limit = 2 * max(polynomial_degrees(field)[1] for field in self.space) + 1
        form, smoothing = (with_quadrature(f, lambda d: min(d or limit, limit)) for f in (self.form, self.smoothing))
        return dataclasses.replace(self, form=form, smoothing=smoothing)

    def on_parent(self) -> "Level":
        """Return the same elements on the parent mesh, with that mesh's own patches and weights."""
        coarsening = Coarsening(backend.mesh_of(self.space))
        form, smoothing = coarsening.form(self.form), coarsening.form(self.smoothing)
        bcs, prolongation = coarsening.bcs(self.bcs, coarsening.space(self.space)), coarsening.prolongation(self.space)
        return Level(form, smoothing, bcs, prolongation, coarsening.update, self.is_linear)

    def linear(self) -> "Level":
        """Return the smoother's form for linear elements on the same mesh."""
        space, mesh = self.space, backend.mesh_of(self.space)
        offsets = np.cumsum([0, *(field.block_size for field in space)]).tolist()
        linear = fd.VectorFunctionSpace(mesh, "CG", 1, dim=offsets[-1])
        arguments = {}
        for old in self.form.arguments():
            entries = np.array([*fd.Argument(linear, old.number())], dtype=object).reshape(old.ufl_shape)
            arguments[old] = ufl.as_tensor(entries.tolist())
        bcs = []
        for bc in self.bcs:
            field, *component = (0,) * (len(space) == 1) + backend.boundary_indices(bc)
            fixed = [offsets[field] + component[0]] if component else range(*offsets[field : field + 2])
            bcs += [fd.DirichletBC(linear.sub(index), 0, bc.sub_domain) for index in fixed]
        form, prolongation = replace(self.for_smoother(), arguments), transfer.from_linear(space, linear)
        return Level(form, LPSForm(), bcs, prolongation, is_linear=True).with_fewer_points()


def levels_below(level: Level, *, may_change_elements: bool) -> Iterator[Level]:
    """Yield the coarser levels, of which there is one at least if there can be."""
    may_be_linear = may_change_elements and has_linear_level(level.space)
    keeps_elements = not may_be_linear or (bool(level.form.terms) and is_plain_equal_order(level.space))
    is_finest = True
    while is_finest or level.space.dim() > _COARSEST_UNKNOWNS:
        if (keeps_elements or level.is_linear) and can_coarsen(level.form, level.smoothing):
            level = level.on_parent()
        elif may_be_linear and not level.is_linear and (is_finest or not level.is_small):
            level = level.linear()
        else:
            return
        is_finest = False
        yield level


def has_linear_level(space: Space) -> bool:
    """Return whether every field is continuous, and holds the linear functions."""
    return has_node_blocks(space) and all(
        field.ufl_element().sobolev_space == ufl.H1
        and field.ufl_element().mapping() == "identity"
        and backend.has_reference_basis(backend.scalar_element(field))
        and reference.linear_embedding(backend.scalar_element(field)) is not None
        for field in space
    )


def is_plain_equal_order(space: Space) -> bool:
    """Return whether all fields have one Lagrange element."""
    return len({backend.scalar_ufl_element(field) for field in space}) == 1 and not is_enriched(space[0])
