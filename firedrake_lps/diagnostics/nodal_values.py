"""Any expression at the nodes of each cell, and as a continuous field."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Mesh
from firedrake_lps.compiler.loops import values_loop
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches, cell_points
from firedrake_lps.projection import fields
from firedrake_lps.projection.elements import polynomial_degrees

_DEGREE_OF_FORMULA = 2  # which reads the coordinates alone


def mesh_of_expression(expression: Expr, subject: str) -> Mesh:
    """Return the one mesh of an expression that has a value."""
    meshes = ufl.domain.extract_domains(expression) if isinstance(expression, ufl.core.expr.Expr) else ()
    if len(meshes) != 1 or ufl.algorithms.extract_arguments(expression) or expression.ufl_free_indices:
        raise InputError(f"{subject} needs a Function, or an expression of Functions on one mesh")
    return next(iter(meshes))


class NodalValues:
    """Evaluates an expression in each owned cell, at the nodes of the highest degree among its Functions.

    Attributes
    ----------
    space
        The continuous scalar space with those nodes.
    """

    def __init__(self, expression: Expr, subject: str) -> None:
        self.mesh = mesh_of_expression(expression, subject)
        self.shape = expression.ufl_shape
        self._cells = Patches.of(self.mesh, "cell")
        expression = fields.with_cell_sizes_as_fields(expression)
        self._functions = fields.all_coefficients([expression])
        self._fields = fields.patch_fields([expression])
        degrees = [polynomial_degrees(space)[0] for function in self._functions for space in function.function_space()]
        self.degree = max([1, *degrees]) if degrees else _DEGREE_OF_FORMULA
        self.space = fd.FunctionSpace(self.mesh, "CG", self.degree)
        self._rule = _nodal_rule(backend.scalar_element(self.space))
        self._values = values_loop(self._cells, self._rule, expression)
        self._version, self._volumes = -1, np.zeros(0)

    def __call__(self) -> np.ndarray:
        """Return the present values, as ``[cell, node, component]``. Collective."""
        backend.update_halos_of_views(self._functions)
        fields.refresh(self._fields)
        return self._values().transpose(0, 2, 1)

    def points(self) -> np.ndarray:
        """Return the nodes' places, as ``[cell, node, axis]``. Collective."""
        return cell_points(self.mesh, self._rule.points)

    def volumes(self) -> np.ndarray:
        """Return the share of each cell's volume that each of its nodes stands for. Collective."""
        version = backend.coordinates_version(self.mesh)
        if version != self._version:
            jacobian = ufl.Jacobian(self.mesh)
            density = values_loop(self._cells, self._rule, ufl.sqrt(ufl.det(jacobian.T * jacobian)))()[:, 0]
            self._version, self._volumes = version, self._rule.weights * density
        return self._volumes


@cache
def _nodal_rule(element: Any) -> reference.Rule:
    """Gauss-Lobatto's rule. On a simplex, the weights are the mass matrix's diagonal, since they must be positive."""
    if (rule := reference.nodal_quadrature(element)) is not None:
        return rule
    gauss = reference.quadrature(element.cell, 2 * element.degree)
    squares = gauss.weights @ reference.tabulate(element, gauss.points) ** 2
    return reference.Rule(np.asarray(reference.node_points(element)), squares * gauss.weights.sum() / squares.sum())


class NodalField:
    """An expression as a continuous Function. Where it jumps between cells, that has its mean by their volumes."""

    def __init__(self, expression: Expr, subject: str) -> None:
        self._values = NodalValues(expression, subject)
        self.function = self.new_function(expression.ufl_shape)

    def new_function(self, shape: tuple[int, ...]) -> fd.Function:
        """Return one with the same nodes."""
        mesh, degree = self._values.mesh, self._values.degree
        if len(shape) > 1:
            return fd.Function(fd.TensorFunctionSpace(mesh, "CG", degree, shape=shape))
        return fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree, dim=shape[0]) if shape else self._values.space)

    def for_paraview(self, name: str, function: fd.Function) -> dict[str, fd.Function]:
        """Return such a Function by its name; or its components, if it is larger than a tensor in 3D."""
        shape = function.ufl_shape
        if len(shape) <= 2 and max(shape, default=0) <= 3:
            return {name: function}
        components = {}
        for index in np.ndindex(shape):
            component = components["_".join([name, *map(str, index)])] = self.new_function(())
            component.dat.data_wo[:] = function.dat.data_ro[(slice(None), *index)]
        return components

    def __call__(self) -> fd.Function:
        """Bring the Function up to date, and return it. Collective."""
        space, volumes = self._values.space, self._values.volumes()
        nodes, count = space.cell_node_list[: len(volumes)].ravel(), backend.local_node_count(space)
        weighted = [volumes, *(volumes * component for component in self._values().transpose(2, 0, 1))]
        sums = backend.sum_at_nodes(space, np.transpose([np.bincount(nodes, part.ravel(), count) for part in weighted]))
        backend.owned_values(self.function, write=True)[0][:] = (sums[:, 1:] / sums[:, :1]).ravel()
        return self.function
