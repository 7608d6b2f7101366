"""Piecewise constant fields that are computed from an expression and kept up to date by assembly."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.compiler.loops import maximum_loop
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches, shortest_extent

# No well-shaped triangle, square, tetrahedron or cube is this many times longer than it is thick.
_STRETCH_LIMIT = 4.0
_CELL_SIZES = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.MinCellEdgeLength,
    ufl.MaxCellEdgeLength,
)


class PatchField(fd.Function):
    """A DG0 Function that is constant on each patch."""

    defeats_newton = False  # whether it varies too much with the unknown to be left out of the Jacobian
    patches: Patches
    operand: Expr
    options: dict[str, Any]

    @classmethod
    def of(cls, patches: Patches, operand: Expr, **options: Any) -> Self:
        """Return the field, not yet computed."""
        field = cls(cls.space_on(patches.mesh, options), name=cls.__name__)
        field.patches, field.operand, field.options = patches, operand, options
        field.prepare()
        return field

    @staticmethod
    def space_on(mesh: backend.Mesh, options: dict[str, Any]) -> backend.Space:
        """Return its space. Only a field that is no weight, and does not follow the unknown, may take another."""
        return fd.FunctionSpace(mesh, "DG", 0)

    def prepare(self) -> None:
        """Set up the state that `refresh` needs."""

    def refresh(self) -> None:
        """Recompute the values."""
        raise NotImplementedError

    def fill(self, values: np.ndarray) -> None:
        """Give each patch its value."""
        nodes = self.patches.cached("DG0 nodes", lambda: self.patches.child_nodes(self.function_space())[:, :, 0])
        self.dat.data_wo[nodes] = values[:, None]


class PatchMaximum(PatchField):
    """The largest value of the operand at the points of the option `rule`, or its largest `anywhere`."""

    def prepare(self) -> None:
        """Leave the kernel until it is needed: many fields are only templates for others."""
        self._loop: Callable[[], None] | None = None
        self.values = np.zeros(self.patches.count)

    def refresh(self) -> None:
        """Recompute the values."""
        if self._loop is None:
            self.values, self._loop = maximum_loop(self.patches, self.options["rule"], self.operand)
        self._loop()
        if self.options.get("anywhere"):
            self.values[:] = self.patches.comm.allreduce(self.values.max(initial=-np.inf), MPI.MAX)
        self.fill(self.values)


class GeometricField(PatchField):
    """A field that changes only when the mesh moves."""

    def prepare(self) -> None:
        """Have the first `refresh` compute it."""
        self._version = -1

    def refresh(self) -> None:
        """Compute it if the mesh has moved."""
        version = backend.coordinates_version(self.patches.mesh)
        if version != self._version:
            self.compute()
            self._version = version

    def compute(self) -> None:
        """Set the values."""
        raise NotImplementedError


class PatchDiameter(GeometricField):
    """The largest distance between two vertices of a patch; with `thin`, at most four times its thickness."""

    def compute(self) -> None:
        """Measure the patches."""
        corners = self.patches.corners()
        sizes = np.zeros(len(corners))
        for corner in range(corners.shape[1]):
            sizes = np.maximum(sizes, np.linalg.norm(corners - corners[:, corner, None], axis=2).max(axis=1))
        if self.options.get("thin"):
            # Twice the corners' spread along their least principal axis: a rectangle's short side.
            spreads = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
            thickness = 2 * spreads[:, self.patches.dimension - 1] / np.sqrt(corners.shape[1])
            sizes = np.minimum(sizes, _STRETCH_LIMIT * thickness)
        self.fill(sizes)


class DomainExtent(GeometricField):
    """The shortest side of the domain's bounding box. Once it `is_frozen`, it does not follow the mesh."""

    is_frozen = False

    def compute(self) -> None:
        """Measure the domain."""
        if not self.is_frozen:
            self.fill(np.full(self.patches.count, shortest_extent(self.patches.mesh)))


class RegionIndicator(PatchField):
    """One in the cells that have any of the option `tags`, and zero in the others."""

    def prepare(self) -> None:
        """Mark the cells, which keep their tags."""
        is_inside = backend.are_in_regions(self.patches.mesh, self.options["tags"])
        self.fill(is_inside[self.patches.cells[:, 0]].astype(float))

    def refresh(self) -> None:
        """Do nothing."""


class _CellSize(GeometricField):
    """One of UFL's cell sizes, as Firedrake evaluates it."""

    def compute(self) -> None:
        self.interpolate(self.operand)


class _GeometricMaximum(GeometricField, PatchMaximum):
    """The largest value of an operand that depends on the mesh alone."""

    def prepare(self) -> None:
        GeometricField.prepare(self)
        PatchMaximum.prepare(self)

    def compute(self) -> None:
        PatchMaximum.refresh(self)


def distortion(cells: Patches, quadrature_degree: int) -> Expr:
    """Return the bound on ``|laplace v|^2 / |grad v|^2`` for a v that is linear in the reference cell."""
    mesh = cells.mesh
    bend = ufl.dot(ufl.Jacobian(mesh), ufl.div(ufl.JacobianInverse(mesh)))
    rule = reference.quadrature(cells.cell, quadrature_degree)
    return cells.cached(("distortion", rule), lambda: _GeometricMaximum.of(cells, ufl.inner(bend, bend), rule=rule))


def patch_size(patches: Patches, *, thin: bool) -> PatchDiameter:
    """Return the patches' shared, up-to-date `PatchDiameter`."""
    field = patches.cached(("diameter", thin), lambda: PatchDiameter.of(patches, ufl.zero(), thin=thin))
    field.refresh()
    return field


def patch_maximum(
    patches: Patches, expression: Expr, order: int, *, anywhere: bool = False, inside: bool = False
) -> PatchMaximum:
    """Return the maximum over a `reference.lattice` in each cell, not yet computed."""
    rule = reference.lattice(patches.cell, order, inside=inside)
    return PatchMaximum.of(patches, with_cell_sizes_as_fields(expression), rule=rule, anywhere=anywhere)


def with_cell_sizes_as_fields(expression: Expr) -> Expr:
    """Replace CellDiameter and its kin, which the patch kernels do not compute, with fields."""

    def field_of(size: Expr) -> PatchField:
        cells = Patches.of(ufl.domain.extract_unique_domain(size), "cell")
        return cells.cached(size, lambda: _CellSize.of(cells, size))

    sizes = sorted(extract_type(expression, _CELL_SIZES), key=str)
    return ufl.replace(expression, {size: field_of(size) for size in sizes}) if sizes else expression


def all_coefficients(expressions: Iterable[Any]) -> list[fd.Function]:
    """Return the Functions of forms or expressions and of their patch fields, each after those it needs."""
    found: set[fd.Function] = set()
    for expression in expressions:
        for coefficient in set(extract_coefficients(expression)) - found:
            found.add(coefficient)
            if isinstance(coefficient, PatchField):
                found.update(all_coefficients([coefficient.operand]))
    return sorted(found, key=lambda coefficient: coefficient.count())


def patch_fields(expressions: Iterable[Any]) -> list[PatchField]:
    """Return the patch fields of forms or expressions, in the order in which to refresh them."""
    return [coefficient for coefficient in all_coefficients(expressions) if isinstance(coefficient, PatchField)]


def refresh(fields: Iterable[PatchField]) -> None:
    """Bring patch fields up to date."""
    for field in fields:
        field.refresh()
