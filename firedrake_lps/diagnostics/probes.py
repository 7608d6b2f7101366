"""Values at points."""

from collections.abc import Callable, Collection
from typing import Any, Self

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from firedrake_lps import backend
from firedrake_lps.adaptivity.following import followed, is_replaced, present_mesh
from firedrake_lps.assembly.measures import weighted_sums
from firedrake_lps.backend import Expr, Space
from firedrake_lps.diagnostics.nodal_values import mesh_of_expression
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.location import are_outside
from firedrake_lps.meshes.search import Location, locate
from firedrake_lps.meshes.transfer import is_unmapped


class Probe:
    """Evaluates a Function or expression at fixed points, each time that it is called.

    Parameters
    ----------
    expression
        A Function, or any UFL expression of Functions.
    points
        One point, or an array of them. All ranks give the same. They stay where they are if the mesh moves.

    Attributes
    ----------
    points
        As an array.
    """

    def __init__(self, expression: Expr, points: ArrayLike) -> None:
        self._expression, self._mesh = expression, mesh_of_expression(expression, "a probe")
        self.points, self._shape = np.array(points, dtype=float), expression.ufl_shape
        if self.points.shape[-1:] != (self._mesh.geometric_dimension,) or not np.isfinite(self.points).all():
            raise InputError(f"points on this mesh need {self._mesh.geometric_dimension} finite coordinates each")
        self._locate()

    def _locate(self) -> None:
        """Find the points in the mesh as it is now."""
        mesh, version = self._mesh, backend.coordinates_version(self._mesh)
        rows = self.points.reshape(-1, mesh.geometric_dimension)
        location = locate(mesh, rows)
        _require_inside(rows, np.flatnonzero(are_outside(mesh, rows, location)).tolist())
        self._version, self._values = version, None
        if isinstance(self._expression, fd.Function) and is_unmapped(self._expression.function_space()):
            self._gathering = _basis_values(self._expression.function_space(), location, len(rows))
        else:
            self._prepare_interpolation(rows)

    def _prepare_interpolation(self, rows: np.ndarray) -> None:
        """Have Firedrake evaluate the expression on a mesh of the points."""
        with backend.quiet_point_location():
            cloud = fd.VertexOnlyMesh(self._mesh, rows, missing_points_behaviour="ignore")
        which = _input_numbers(cloud)
        _require_inside(rows, set(range(len(rows))).difference(*self._mesh.comm.allgather(which.tolist())))
        space = (
            fd.TensorFunctionSpace(cloud, "DG", 0, shape=self._shape)
            if self._shape
            else fd.FunctionSpace(cloud, "DG", 0)
        )
        places = (space.block_size * which[:, None] + np.arange(space.block_size)).ravel()
        self._gathering = sparse.eye_array(len(rows) * space.block_size, format="csc")[:, places]
        self._values = fd.Function(space)
        self._interpolate = backend.interpolator(self._expression, self._values)

    @classmethod
    def line(cls, expression: Expr, start: ArrayLike, end: ArrayLike, count: int = 1001) -> Self:
        """Return a probe at `count` equally spaced points, both ends included."""
        return cls(
            expression, np.linspace(np.asarray(start), np.asarray(end), require_integer("count", count, minimum=2))
        )

    def __call__(self) -> np.ndarray:
        """Return the values on every rank, as ``[point, component]`` less the axes that do not apply."""
        if is_replaced(self._mesh):
            self._expression = followed(self._expression, self._mesh)
            self._mesh = present_mesh(self._mesh)
            self._locate()
        elif backend.coordinates_version(self._mesh) != self._version:
            self._locate()
        source = self._expression
        if self._values is not None:
            source = _evaluated(self._expression, self._values, self._interpolate)
        return weighted_sums(self._gathering, source).reshape(self.points.shape[:-1] + self._shape)


@backend.taped("readings:interpolated")
def _evaluated(expression: Expr, values: fd.Function, interpolate: Callable[[], object]) -> fd.Function:
    interpolate()
    return values


def _require_inside(rows: np.ndarray, missing: Collection[int]) -> None:
    if missing:
        raise InputError(f"the point {tuple(rows[min(missing)].tolist())} is outside the mesh. Move it inside.")


def _basis_values(space: Space, location: Location, count: int) -> sparse.csr_array:
    """Return the weight of each of this rank's owned unknowns in the values at all points. Collective."""
    numbers, owned = backend.global_nodes(space), backend.owned_node_count(space)
    weights = reference.tabulate(backend.scalar_element(space), location.positions)
    nodes = numbers[space.cell_node_list[location.cells]]
    points, weights, nodes = map(
        np.concatenate, zip(*space.comm.allgather((location.points, weights, nodes)), strict=True)
    )
    nodes -= numbers[0] if owned else 0
    entries = np.nonzero((nodes >= 0) & (nodes < owned))
    by_node = sparse.csr_array((weights[entries], (points[entries[0]], nodes[entries])), (count, owned))
    return sparse.kron(by_node, sparse.eye_array(space.block_size), format="csr")


def _input_numbers(cloud: Any) -> np.ndarray:
    """Return the place of each of this rank's points among those that were given."""
    numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    numbers.dat.data_wo[:] = np.arange(len(numbers.dat.data_ro))
    return fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(numbers).dat.data_ro.round().astype(int)
