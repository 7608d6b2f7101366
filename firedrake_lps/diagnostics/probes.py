"""Values at points."""

from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import sparse

from firedrake_lps import backend
from firedrake_lps.assembly.measures import weighted_sums
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, require_integer


class Probe:
    """Evaluates a Function or expression at fixed points, each time that it is called.

    Parameters
    ----------
    expression
        A Function, or any UFL expression of Functions.
    points
        One point, or an array of them. All ranks give the same.

    Attributes
    ----------
    points
        As an array.
    """

    def __init__(self, expression: Expr, points: ArrayLike) -> None:
        mesh = ufl.domain.extract_unique_domain(expression)
        self.points, self._shape = np.array(points, dtype=float), expression.ufl_shape
        if self.points.shape[-1:] != (mesh.geometric_dimension,):
            raise InputError(f"points on this mesh need {mesh.geometric_dimension} coordinates each")
        rows = self.points.reshape(-1, mesh.geometric_dimension)
        with backend.quiet_point_location():
            cloud = fd.VertexOnlyMesh(mesh, rows, missing_points_behaviour="ignore")
        which = _input_numbers(cloud)
        missing = set(range(len(rows))).difference(*mesh.comm.allgather(which.tolist()))
        if missing:
            raise InputError(f"the point {tuple(rows[min(missing)].tolist())} is outside the mesh")
        space = (
            fd.TensorFunctionSpace(cloud, "DG", 0, shape=self._shape)
            if self._shape
            else fd.FunctionSpace(cloud, "DG", 0)
        )
        places = (space.block_size * which[:, None] + np.arange(space.block_size)).ravel()
        self._gathering = sparse.eye_array(len(rows) * space.block_size, format="csc")[:, places]
        self._expression, self._values = expression, fd.Function(space)
        self._interpolate = backend.interpolator(expression, self._values)

    @classmethod
    def line(cls, expression: Expr, start: ArrayLike, end: ArrayLike, count: int = 1001) -> Self:
        """Return a probe at `count` equally spaced points, both ends included."""
        return cls(
            expression, np.linspace(np.asarray(start), np.asarray(end), require_integer("count", count, minimum=2))
        )

    def __call__(self) -> np.ndarray:
        """Return the values on every rank, as ``[point, component]`` less the axes that do not apply."""
        return weighted_sums(self._gathering, self._evaluated()).reshape(self.points.shape[:-1] + self._shape)

    @backend.taped("readings:interpolated")
    def _evaluated(self) -> fd.Function:
        self._interpolate()
        return self._values


def _input_numbers(cloud: Any) -> np.ndarray:
    """Return the place of each of this rank's points among those that were given."""
    numbers = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    numbers.dat.data_wo[:] = np.arange(len(numbers.dat.data_ro))
    return fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(numbers).dat.data_ro.round().astype(int)
