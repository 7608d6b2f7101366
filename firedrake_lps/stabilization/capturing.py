"""Discontinuity capturing: a viscosity that acts where the mesh does not resolve a layer."""

import firedrake as fd
import numpy as np
import ufl
from ufl import inner, max_value, sqrt

from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Expr, Space, mesh_of
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection import fields
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.stabilization.equation import default_quadrature_degree

# For degree 1 and above it. The layers in docs/validation.md chose them, and stored runs depend on them.
_LINEAR_CONSTANT, _CONSTANT = 2.0, 1.8
_TINY = 1e-290  # a square, in any units


class NeighbourhoodMean(fields.PatchField):
    """The mean, over a cell's vertices, of the operand's mean round each, weighted by its hat function.

    With each cell's own mean, the viscosity would flicker from cell to cell and the iteration would stall.
    """

    defeats_newton = True

    def prepare(self) -> None:
        """Leave the kernels until they are needed: many fields are only templates for others."""
        self._moments: list[VectorAssembler] = []

    def refresh(self) -> None:
        """Recompute the values."""
        if not self._moments:
            self._means = fd.Function(fd.FunctionSpace(self.patches.mesh, "CG", 1))
            hat, dx = fd.TestFunction(self._means.function_space()), ufl.dx(degree=self.options["degree"])
            self._moments = [VectorAssembler(integrand * hat * dx) for integrand in (self.operand, 1)]
        moments, volumes = (assemble(refresh=False).dat.data_ro for assemble in self._moments)
        self._means.dat.data_wo[:] = np.maximum(moments, 0) / volumes
        vertices = self.patches.child_nodes(self._means.function_space())[:, 0]
        self.fill(self._means.dat.data_ro_with_halos[vertices].mean(axis=1))


def capturing_viscosity(u: Expr, residual: Expr, wind: Expr, space: Space, *, strength: float = 1.0) -> Expr:
    """Return a viscosity that grows like ``h^2 |residual| / range(u)``, up to that of upwinding, ``h |wind|``.

    It is constant on each cell, and counts as given in a derivative. Solve with it in a `Model`, which then takes the
    accelerated `OseenIteration`.

    Parameters
    ----------
    u
        The unknown, or a part of it from ``split``. A vector's range is its largest length.
    residual
        Its equation in strong form, with `Dt` if it has one, and with a coefficient of one before that.
    wind
        What convects it.
    space
        Its space. h is the distance between that space's nodes.
    strength
        Multiplies the residual. More gives smaller overshoots and wider layers.
    """
    if not all(isinstance(x, ufl.core.expr.Expr) for x in (u, residual, wind)) or residual.ufl_shape != u.ufl_shape:
        raise InputError("u, residual and wind must be UFL expressions, the first two of one shape. Leave out v * dx.")
    cells, degree = Patches.of(mesh_of(space), "cell"), polynomial_degrees(space)[0]
    h = fields.patch_size(cells, thin=True) / max(degree, 1)

    def largest(expression: Expr, *, anywhere: bool = True) -> Expr:
        return fields.patch_maximum(cells, expression, max(degree, 2), anywhere=anywhere)

    spread = largest(inner(u, u)) if u.ufl_shape else (largest(u) + largest(-u)) ** 2
    upwind = h**2 * largest(inner(wind, wind), anywhere=False)
    defect = fields.with_cell_sizes_as_fields(h**4 * inner(residual, residual))
    mean = NeighbourhoodMean.of(cells, defect, degree=default_quadrature_degree(space))
    demand = (require_positive("strength", strength) * (_CONSTANT if degree > 1 else _LINEAR_CONSTANT)) ** 2 * mean
    return sqrt(upwind * (demand / max_value(demand + upwind * spread, _TINY)))  # all three are squares
