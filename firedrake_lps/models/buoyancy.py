"""Boussinesq's buoyancy, in a way that lets a stratified fluid stay at rest."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, grad

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Mesh, Space
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches, cell_points
from firedrake_lps.models.data import is_zero
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.fields import DomainExtent, GeometricField, PatchMaximum, patch_maximum
from firedrake_lps.stabilization.equation import Equation

_LEAST_SPEED = 0.02  # of free fall, a tenth of what convection reaches


@dataclass(frozen=True)
class Buoyancy:
    """The force ``vector * excess`` of a scalar in a `space`."""

    vector: Expr
    excess: Expr
    space: Space

    @property
    def _cells(self) -> Patches:
        return Patches.of(backend.mesh_of(self.space), "cell")

    def squared_free_fall(self) -> Expr:
        """Return the force's range times the domain's shortest side."""
        force = ufl.sqrt(dot(self.vector, self.vector)) * self.excess
        highest, lowest = (patch_maximum(self._cells, f, 1, anywhere=True) for f in (force, -force))
        return ufl.max_value(highest + lowest, 0) * DomainExtent.of(self._cells, ufl.zero())

    def fine_pressure(self, pressure_degree: int) -> tuple[Expr, Expr]:
        """Return what the interpolant of the hydrostatic pressure P lacks in each cell, and its gradient at rest.

        By Taylor's formula that is the sum of ``P^(n) / n!`` times `_Remainder`, here up to n = 3.
        """
        pressure, gradient = ufl.zero(), ufl.zero(self.vector.ufl_shape)
        direction = _direction_of(self.vector)
        if direction is None or pressure_degree not in (1, 2):
            return pressure, gradient
        up = ufl.as_vector(direction.tolist())
        second = dot(self.vector, up) * dot(grad(self.excess), up)
        third = self._in_centres(dot(grad(second), up)) if polynomial_degrees(self.space)[0] > 1 else ufl.zero()
        for order, derivative, next_derivative in ((2, second, third), (3, third, ufl.zero())):
            if order > pressure_degree and not is_zero(derivative):
                remainder = _Remainder.of(self._cells, ufl.zero(), up=direction, degree=pressure_degree, order=order)
                pressure += derivative * remainder
                gradient += derivative * grad(remainder) + next_derivative * remainder * up
        return pressure, gradient

    def _in_centres(self, expression: Expr) -> Expr:
        """Return one value for each cell. It stays out of the Jacobian, which second derivatives would slow down."""
        cells = self._cells
        return PatchMaximum.of(cells, expression, rule=reference.quadrature(cells.cell, 0), anywhere=False)


def with_buoyancy(equation: Equation, forces: Sequence[Buoyancy]) -> Equation:
    """Add the forces. The pressure's stabilization then acts only on what they leave of its gradient."""
    forces = [force for force in forces if not is_zero(force.vector)]
    if not forces:
        return equation
    whole = sum(force.vector * force.excess for force in forces)
    degree = polynomial_degrees(equation.pressure_space)[0]
    pressures, gradients = zip(*(force.fine_pressure(degree) for force in forces), strict=True)
    return dataclasses.replace(
        equation,
        forcing=equation.forcing + whole,
        fine_pressure=sum(pressures),
        balanced_force=whole - sum(gradients[1:], gradients[0]),
        least_speed=_LEAST_SPEED * ufl.sqrt(sum(force.squared_free_fall() for force in forces)),
    )


def _direction_of(vector: Expr) -> np.ndarray | None:
    """Return the unit vector along one that is the same everywhere, and not zero."""
    if any(not backend.is_real(f.function_space()) for f in ufl.algorithms.extract_coefficients(vector)):
        return None
    if ufl.algorithms.analysis.has_type(vector, ufl.classes.GeometricQuantity):
        return None
    entries = np.array([float(np.real(entry((), {}))) for entry in vector])
    return entries / np.linalg.norm(entries) if entries.any() else None


class _Remainder(GeometricField):
    """``-sum_i phi_i (z_i - z)^order / order!`` for the Lagrange functions phi of a degree, and the height z."""

    @staticmethod
    def space_on(mesh: Mesh, options: dict[str, Any]) -> Space:
        return fd.FunctionSpace(mesh, "CG", options["order"])

    def compute(self) -> None:
        mesh, space, order = self.patches.mesh, self.function_space(), self.options["order"]
        interpolating = backend.scalar_element(fd.FunctionSpace(mesh, "CG", self.options["degree"]))
        own_nodes, their_nodes = map(reference.node_points, (backend.scalar_element(space), interpolating))
        assert own_nodes is not None and their_nodes is not None
        heights, their_heights = (cell_points(mesh, nodes) @ self.options["up"] for nodes in (own_nodes, their_nodes))
        values = np.zeros_like(heights)
        for function, height in zip(reference.tabulate(interpolating, own_nodes).T, their_heights.T, strict=True):
            values -= function * (height[:, None] - heights) ** order / math.factorial(order)
        self.dat.data_wo[:] = backend.largest_at_nodes(space, values[:, :, None])[:, 0]
