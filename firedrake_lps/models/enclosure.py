"""A flow without an outflow: its pressure is free up to a constant, and its data must balance."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.algebra import derivative, replace
from firedrake_lps.projection.elements import set_to
from firedrake_lps.projection.forms import LPSForm

_ROUNDING = 1e-9
_IMBALANCE = 0.05  # interpolated data leave a small net flux; a missing outflow leaves all of it


class Enclosure:
    """The constant pressure mode of an enclosed flow."""

    def __init__(self, z: fd.Function, constant: fd.Function, dx: ufl.Measure) -> None:
        space = z.function_space()
        self._pressure, self._one = z.subfunctions[1], constant.subfunctions[1].dat.data_ro.copy()
        self._first = z.dat[0].data_ro.size
        weights = VectorAssembler(fd.TestFunctions(space)[1] * dx)().subfunctions[1].dat.data_ro
        self._weights = weights / space.comm.allreduce(weights @ self._one)
        basis = fd.VectorSpaceBasis([fd.Function(constant.subfunctions[1])], comm=space.comm)
        basis.orthonormalize()
        self.nullspace = fd.MixedVectorSpaceBasis(space, [basis if i == 1 else space.sub(i) for i in range(len(space))])

    @classmethod
    def of(cls, z: fd.Function, form: LPSForm, bcs: Sequence[fd.DirichletBC], dx: ufl.Measure) -> "Enclosure | None":
        """Return the enclosure, if a constant pressure leaves every unconstrained row of `form` as it is."""
        space, comm = z.function_space(), z.comm
        constant = fd.Function(space)
        set_to(constant.subfunctions[1], fd.Constant(1.0))
        random = fd.Function(space)
        values = random.subfunctions[1].dat.data_wo
        values[:] = np.random.default_rng(comm.rank).uniform(-1, 1, values.shape)
        direction = fd.Function(space)
        response = VectorAssembler(derivative(substitute(form, Rate, z), z, direction))
        direction.assign(constant)
        flux = values_of(response())  # row i is minus the flux of the i-th basis function through the boundary
        direction.assign(random)
        typical = values_of(response())
        fixed, velocities = constrained_rows(space, bcs), z.dat[0].data_ro.size
        if on_any_rank(comm, (fixed >= velocities).any()):
            return None
        free = np.abs(flux)
        free[fixed] = 0
        rounding = max(_ROUNDING, _geometric_rounding(space))
        for rows in (slice(velocities), slice(velocities, None)):  # each equation in its own units
            largest, scale = (comm.allreduce(np.abs(v[rows]).max(initial=0), MPI.MAX) for v in (free, typical))
            if largest > rounding * scale:
                return None
        enclosure = cls(z, constant, dx)
        enclosure._require_balance(z, form, bcs, flux, rounding)
        return enclosure

    def _require_balance(
        self, z: fd.Function, form: LPSForm, bcs: Sequence[fd.DirichletBC], flux: np.ndarray, rounding: float
    ) -> None:
        data = fd.Function(z.function_space())
        for bc in bcs:
            bc.apply(data)
        values = values_of(data)
        net = z.comm.allreduce(VectorAssembler(replace(form, {z: data}))().subfunctions[1].dat.data_ro @ self._one)
        gross = z.comm.allreduce(np.abs(flux * values).sum())
        rounding *= z.comm.allreduce(np.abs(flux).sum()) * z.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        if abs(net) > _IMBALANCE * gross + rounding and gross > rounding:
            tags = [bc.sub_domain for bc in bcs if abs(self._flux_of(bc, flux, values)) > _IMBALANCE * gross]
            raise InputError(
                f"the conditions on boundary {', '.join(str(tag) for group in tags for tag in group)} give a net "
                f"{'inflow' if net < 0 else 'outflow'} of {abs(net):.3g}, but the domain has no open boundary. "
                "Leave the outflow without a condition, or balance the data."
            )

    def _flux_of(self, bc: fd.DirichletBC, flux: np.ndarray, values: np.ndarray) -> float:
        rows = constrained_rows(backend.whole_space(bc), [bc])
        return self._pressure.comm.allreduce(flux[rows] @ values[rows])

    def remove_mean(self) -> None:
        """Shift the pressure to zero mean."""
        values = self._pressure.dat.data
        values -= self._pressure.comm.allreduce(self._weights @ values) * self._one

    def without_mean(self, derivative: np.ndarray) -> np.ndarray:
        """Apply the transpose of `remove_mean` to the owned entries of a derivative by the state."""
        result, rows = derivative.copy(), slice(self._first, self._first + len(self._one))
        result[rows] -= self._pressure.comm.allreduce(self._one @ derivative[rows]) * self._weights
        return result


def _geometric_rounding(space: backend.Space) -> float:
    """Return the relative error of a cell's Jacobian, which is large far from the origin, as in map coordinates."""
    vertices = cell_vertices(backend.mesh_of(space))
    remoteness = np.abs(vertices).max(axis=(1, 2), initial=0) / np.ptp(vertices, axis=1).max(axis=1, initial=0)
    return min(100 * np.finfo(float).eps * space.comm.allreduce(remoteness.max(initial=0), MPI.MAX), 1e-3)
