"""The problems on the levels of multigrid: coarser in the mesh, or linear on the same mesh."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import zero_condition
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference, transfer
from firedrake_lps.meshes.node_blocks import has_node_blocks
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.algebra import replace, with_quadrature
from firedrake_lps.projection.elements import is_enriched, is_lagrange, polynomial_degrees
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.multigrid.coarsening import Coarsening, DegreeCoarsening, MeshCoarsening, can_coarsen

_COARSEST_UNKNOWNS = {1: 4000, 2: 1000, 3: 4000}  # by dimension: below this, one more level costs more than it saves
_ONE_LEVEL_SHARE = 0.3  # of one-level terms, which loses its projection
_SEEN_OF_LOWER_DEGREE = 0.1  # by the finer level's terms: the kinks between a patch's cells
_DIRECT_UNKNOWNS = {1: np.inf, 2: 15_000, 3: 4000}  # by dimension: the most that the coarsest level may factorize
_GATHERED_UNKNOWNS = 4000  # above these, many ranks go on to linear elements
FEW_RANKS = 2  # on more, the messages of a small direct solve outweigh its work


@dataclass(frozen=True)
class Level:
    """A level's operator, what its smoother adds to that, and its link to the finer level."""

    discretized: LPSForm
    smoothing: Smoothing
    bcs: Sequence[fd.DirichletBC]
    prolongation: PETSc.Mat | None = None
    update: Callable[[], object] = lambda: None
    is_linear: bool = False  # whether its space is P1 or Q1 with all unknowns of a node side by side
    excess_share: float = 1.0  # of `Smoothing.excess`, which the operator keeps

    @cached_property
    def form(self) -> LPSForm:
        """The operator."""
        return self.discretized - (1 - self.excess_share) * self.smoothing.excess

    @property
    def space(self) -> Space:
        """The space of the unknown."""
        return self.form.arguments()[0].function_space()

    @property
    def is_small(self) -> bool:
        """Whether a direct solver is cheap."""
        return self.space.dim() <= _DIRECT_UNKNOWNS[backend.mesh_of(self.space).topological_dimension]

    @property
    def burdens_one_rank(self) -> bool:
        """Whether its factors would outweigh the rest of the rank that gathers them."""
        return self.space.comm.size > FEW_RANKS and self.space.dim() > _GATHERED_UNKNOWNS

    @property
    def degree(self) -> int:
        """The highest degree of the fields."""
        return max(polynomial_degrees(field)[1] for field in self.space)

    @property
    def has_high_degree(self) -> bool:
        """Whether its elements are Lagrange's, of a degree above two."""
        return self.degree > 2 and all(map(is_lagrange, self.space))

    @property
    def _is_plain_on_quadrilaterals(self) -> bool:
        is_quadrilateral = backend.mesh_of(self.space).ufl_cell().cellname == "quadrilateral"
        return is_quadrilateral and bool(self.form.terms) and is_plain_equal_order(self.space)

    @property
    def smooths_true_form(self) -> bool:
        """Whether the form's own factors are stable and cheap. They save a quarter of the iterations."""
        return self._is_plain_on_quadrilaterals and not self.has_high_degree

    @property
    def can_smooth_on_lines(self) -> bool:
        """Whether the cells' matrices are so large that only the couplings along their lines of nodes are worth it."""
        is_large = self.has_high_degree and backend.mesh_of(self.space).topological_dimension == 3
        element = backend.scalar_element(self.space[0])
        return is_large and has_one_element(self.space) and reference.nodal_quadrature(element) is not None

    @property
    def needs_fill(self) -> bool:
        """Whether to use ILU(1). It copes with grad-div and with thin cells, but is cheap only in the plane."""
        return backend.mesh_of(self.space).topological_dimension == 2 and not self._is_plain_on_quadrilaterals

    def for_smoother(self) -> LPSForm:
        """Return the form to factorize. docs/solvers.md gives the reasons."""
        degree, is_simplex = polynomial_degrees(self.space[0])[1], backend.mesh_of(self.space).ufl_cell().is_simplex
        if self.smooths_true_form:  # which is nearly singular where the excess of a short step rules
            share = (0.1 if degree == 1 else 0.003) * self.excess_share
            return self.form + (share * self.smoothing.excess).unprojected()
        if self.can_smooth_on_lines:
            return self.smoothing.smoother + self.form.unprojected()
        is_linear_simplex = is_simplex and degree == 1 and has_one_element(self.space)
        return _relaxed(self.form, 0.15 if is_linear_simplex else self._relaxed_share) + self.smoothing.smoother

    @property
    def _relaxed_share(self) -> float:
        return 1.0 if self.form.couples_cells else _ONE_LEVEL_SHARE

    def with_fewer_points(self) -> "Level":
        """Integrate exactly only what has constant coefficients. That nearly halves the work."""
        highest = self.degree
        # A tetrahedron's bubbles have so high a degree that only their diffusion is worth integrating exactly.
        has_bubbles = backend.mesh_of(self.space).topological_dimension == 3 and is_enriched(self.space[0])
        limit = 2 * highest - 2 if has_bubbles and highest > 3 else 2 * highest + 1

        def reduced(form: LPSForm) -> LPSForm:
            return with_quadrature(form, lambda degree: min(degree or limit, limit))

        return dataclasses.replace(
            self, discretized=reduced(self.discretized), smoothing=self.smoothing.mapped(reduced)
        )

    def on_parent(self) -> "Level":
        """Return the same elements on the parent mesh, with that mesh's own patches and weights."""
        coarsening = MeshCoarsening(backend.mesh_of(self.space), follows=True)
        # What the fine terms see of a coarse function: on simplices nothing, else its derivatives of order k + 1.
        seen = 0 if coarsening.mesh.ufl_cell().is_simplex else 0.5 / 4 ** polynomial_degrees(self.space[-1])[0]
        return self._coarsened(coarsening, seen)

    def at_lower_degree(self) -> "Level":
        """Return about half the degree on the same mesh."""
        return self._coarsened(DegreeCoarsening(self.space), _SEEN_OF_LOWER_DEGREE).with_fewer_points()

    def _coarsened(self, coarsening: Coarsening, seen: float) -> "Level":
        form, smoothing = coarsening.form(self.discretized), self.smoothing.mapped(coarsening.form)
        bcs, prolongation = coarsening.bcs(self.bcs, coarsening.space(self.space)), coarsening.prolongation(self.space)
        return Level(form, smoothing, bcs, prolongation, coarsening.update, self.is_linear, seen * self.excess_share)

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
            bcs += [zero_condition(bc, linear.sub(index)) for index in fixed]
        additions = self.smoothing.smoother + self.smoothing.linear_level
        form = replace(_relaxed(self.discretized - self.smoothing.excess, self._relaxed_share) + additions, arguments)
        return Level(form, Smoothing(), bcs, transfer.from_linear(space, linear), is_linear=True).with_fewer_points()


def _relaxed(form: LPSForm, share: float) -> LPSForm:
    """Return a more diffusive form, in which a share of each LPS term has kappa as the identity."""
    terms = LPSForm(terms=form.terms)
    return LPSForm(form.plain) + (share * terms).unprojected() + (1 - share) * terms


def levels_below(level: Level, *, may_change_elements: bool) -> Iterator[Level]:
    """Yield the coarser levels, of which there is one at least if there can be."""
    may_be_linear = may_change_elements and has_linear_level(level.space)
    keeps_elements = not may_be_linear or (bool(level.form.terms) and is_plain_equal_order(level.space))
    is_finest = True
    while is_finest or level.space.dim() > _COARSEST_UNKNOWNS[backend.mesh_of(level.space).topological_dimension]:
        if may_be_linear and level.has_high_degree:
            level = level.at_lower_degree()
        elif (keeps_elements or level.is_linear) and can_coarsen(level.form, level.smoothing.smoother):
            level = level.on_parent()
        elif may_be_linear and not level.is_linear and (is_finest or not level.is_small or level.burdens_one_rank):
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


def has_one_element(space: Space) -> bool:
    """Return whether all fields have the same scalar element."""
    return len({backend.scalar_ufl_element(field) for field in space}) == 1


def is_plain_equal_order(space: Space) -> bool:
    """Return whether all fields have one Lagrange element."""
    return has_one_element(space) and not is_enriched(space[0])
