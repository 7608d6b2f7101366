"""A flow without an outflow: its pressure is free up to a constant, and its data must balance."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import derivative, replace
from firedrake_lps.projection.elements import set_to
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.vectors import VectorAssembler, constrained_rows, values_of

_ROUNDING = 1e-9
_IMBALANCE = 0.05  # interpolated data leave a small net flux; a missing outflow leaves all of it


class Enclosure:
    """The constant pressure mode of an enclosed flow."""

    def __init__(self, z: fd.Function, constant: fd.Function, dx: ufl.Measure) -> None:
        space = z.function_space()
        self._pressure, self._one = z.subfunctions[1], constant.subfunctions[1].dat.data_ro.copy()
        weights = VectorAssembler(fd.TestFunctions(space)[1] * dx)().subfunctions[1].dat.data_ro
        self._weights = weights / space.comm.allreduce(weights @ self._one)
        basis = fd.VectorSpaceBasis([fd.Function(constant.subfunctions[1])], comm=space.comm)
        basis.orthonormalize()
        self.nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), basis])

    @classmethod
    def of(cls, z: fd.Function, form: LPSForm, bcs: Sequence[fd.DirichletBC], dx: ufl.Measure) -> "Enclosure | None":
        """Return the enclosure, if a constant pressure leaves every unconstrained row of `form` as it is."""
        space, comm = z.function_space(), z.comm
        constant = fd.Function(space)
        set_to(constant.subfunctions[1], fd.Constant(1.0))
        size = sum(dat.data_ro.size for dat in z.dat)
        # Row i is minus the flux of the i-th basis function through the boundary.
        flux = values_of(VectorAssembler(derivative(form, z, constant))())
        fixed = constrained_rows(space, bcs)
        scale = comm.allreduce(np.abs(flux).max(initial=0), MPI.MAX)
        free = comm.allreduce(np.abs(np.delete(flux, fixed)).max(initial=0), MPI.MAX)
        floor = fd.assemble(1 * dx) / space.dim()  # all rows are rounding on a periodic mesh
        if free > _ROUNDING * max(scale, floor ** (1 - 1 / space[0].block_size)) or comm.allreduce(
            int((fixed >= size - z.dat[1].data_ro.size).any())
        ):
            return None
        enclosure = cls(z, constant, dx)
        enclosure._require_balance(z, form, bcs, flux)
        return enclosure

    def _require_balance(self, z: fd.Function, form: LPSForm, bcs: Sequence[fd.DirichletBC], flux: np.ndarray) -> None:
        data = fd.Function(z.function_space())
        for bc in bcs:
            bc.apply(data)
        values = values_of(data)
        net = z.comm.allreduce(VectorAssembler(replace(form, {z: data}))().subfunctions[1].dat.data_ro @ self._one)
        gross = z.comm.allreduce(np.abs(flux * values).sum())
        rounding = (
            _ROUNDING * z.comm.allreduce(np.abs(flux).sum()) * z.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        )
        if abs(net) > _IMBALANCE * gross + rounding and gross > rounding:
            tags = [bc.sub_domain for bc in bcs if abs(self._flux_of(bc, flux, values)) > _IMBALANCE * gross]
            raise InputError(
                f"the conditions on boundary {', '.join(str(tag) for group in tags for tag in group)} give a net "
                f"{'inflow' if net < 0 else 'outflow'} of {abs(net):.3g}, but the domain has no open boundary. "
                "Leave the outflow without a condition, or balance the data."
            )

    def _flux_of(self, bc: fd.DirichletBC, flux: np.ndarray, values: np.ndarray) -> float:
        rows = constrained_rows(bc.parent_function_space, [bc])
        return self._pressure.comm.allreduce(flux[rows] @ values[rows])

    def remove_mean(self) -> None:
        """Shift the pressure to zero mean."""
        values = self._pressure.dat.data
        values -= self._pressure.comm.allreduce(self._weights @ values) * self._one
