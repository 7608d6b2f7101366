"""How fast a wind crosses the cells."""

import functools

import ufl
from mpi4py import MPI

from firedrake_lps.backend import Expr, Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection import fields


class CrossingRate:
    """The largest speed over the cell's extent along it: the Courant number of a step of one unit of time.

    It is sampled at the vertices and at the midpoints of edges, faces and cells.
    """

    def __init__(self, mesh: Mesh, wind: Expr) -> None:
        speeds = list(ufl.JacobianInverse(mesh) * wind)  # in the reference cell
        if mesh.ufl_cell().is_simplex:
            speeds.append(sum(speeds))  # the last barycentric coordinate, so that the numbering plays no part
        fastest = functools.reduce(ufl.max_value, map(abs, speeds))
        self._field = fields.patch_maximum(Patches.of(mesh, "cell"), fastest, 2)
        self._fields = fields.patch_fields([self._field])
        self()

    @classmethod
    def of(cls, mesh: Mesh, wind: Expr) -> "CrossingRate | None":
        """Return the rate, unless the kernels cannot evaluate this wind or work on this mesh."""
        try:
            return cls(mesh, wind)
        except InputError:
            return None

    def __call__(self) -> float:
        """Return the present value. Collective."""
        fields.refresh(self._fields)
        return float(self._field.comm.allreduce(self._field.values.max(initial=0), MPI.MAX))
