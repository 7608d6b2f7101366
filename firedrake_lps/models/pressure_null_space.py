"""A flow without an outflow: its pressure is free up to a constant, and its data must balance."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.models.fields import Field
from firedrake_lps.models.mass_balance import MassBalance
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.elements import set_to
from firedrake_lps.projection.factors import smooth_at_zero
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm, as_lps_form
from firedrake_lps.projection.restriction import indicator

_ROUNDING = 1e-9
Part = np.ndarray | bool
Levels = Sequence[tuple[Expr, Facets]]


class PressureNullSpace:
    """The constant pressure mode of each enclosed part of a flow. Solids may cut it into several.

    Parameters
    ----------
    ones
        For each part whose level no condition at a node has fixed: which owned pressures are its own, and the values
        of a pressure that is one there.
    in_domain
        The pressure's test function, integrated over the fluid.
    levels
        Pressures on parts of the boundary, which the mean there is to have. Without any, a part's mean is zero.

    Attributes
    ----------
    basis
        The modes, if there are any.
    mass_balances
        The checks of the parts' data, but for those in which a source depends on the unknowns.
    """

    def __init__(
        self,
        pressure: Field,
        ones: Sequence[tuple[Part, np.ndarray]],
        in_domain: ufl.Form,
        levels: Levels,
        mass_balances: Sequence[MassBalance],
    ) -> None:
        self._pressure = pressure
        self._mesh = backend.mesh_of(pressure.space)
        self._parts = [part for part, _ in ones]
        self._ones = [one for _, one in ones]
        self._levels = levels
        self._in_domain = in_domain
        given = as_lps_form(sum(value * pressure.test * facets.ds() for value, facets in levels))
        self._given = None if given.is_zero() else VectorAssembler(given)
        self._measured: tuple[int, list[tuple[np.ndarray, float]]] | None = None
        self.mass_balances = mass_balances
        self.basis = self.basis_in(pressure.state.function_space())

    @classmethod
    def of(
        cls,
        velocity: Field,
        pressure: Field,
        form: LPSForm,
        bcs: Sequence[fd.DirichletBC],
        dx: ufl.Measure,
        domain: Regions,
        levels: Levels = (),
    ) -> "PressureNullSpace | None":
        """Return it if a constant pressure leaves every unconstrained row of `form` as it is. Collective."""
        is_enclosed, ones, balances = False, [], []
        parts: Sequence[Part] = [True] if domain.is_everything else domain.connected_parts(pressure.space)
        for part in parts:
            jacobian = _ProbedJacobian(velocity, pressure, form, bcs, part)
            if jacobian.sees_constant_pressure():
                continue
            is_enclosed = True
            if not jacobian.is_pinned():
                ones.append((part, jacobian.one))
            if not jacobian.has_varying_net_flow():
                balances.append(
                    MassBalance(velocity, pressure, form, bcs, jacobian.one, jacobian.net_flow_of_rounding())
                )
        return cls(pressure, ones, indicator(domain) * pressure.test * dx, levels, balances) if is_enclosed else None

    def basis_in(self, space: backend.Space) -> backend.Nullspace | None:
        """Return the modes in a mixed space that has the pressure in the same place."""
        if not self._ones:
            return None
        modes = [fd.Function(space[self._pressure.index]) for _ in self._ones]
        for mode, one in zip(modes, self._ones, strict=True):
            mode.dat.data_wo[:] = one
        constants = fd.VectorSpaceBasis(modes, comm=space.comm)
        constants.orthonormalize()
        bases = [constants if index == self._pressure.index else space.sub(index) for index in range(len(space))]
        return fd.MixedVectorSpaceBasis(space, bases)

    def _pressure_rows(self, assembler: VectorAssembler) -> np.ndarray:
        return assembler().subfunctions[self._pressure.index].dat.data_ro

    def _weights(self) -> list[tuple[np.ndarray, float]]:
        """Return for each part each pressure's weight in the mean, and the size of where that is taken."""
        version = backend.coordinates_version(self._mesh)
        if self._measured is None or self._measured[0] != version:
            on_levels = [sum(self._pressure.test * facets.ds() for _, facets in self._levels)] if self._levels else []
            choices = [self._pressure_rows(VectorAssembler(form)) for form in (*on_levels, self._in_domain)]
            means = []
            for part, one in zip(self._parts, self._ones, strict=True):
                sizes = [self._mesh.comm.allreduce(weights @ one) for weights in choices]
                weights, size = next(pair for pair in zip(choices, sizes, strict=True) if pair[1] > 0)
                means.append((weights * part / size, size))
            self._measured = version, means
        return self._measured[1]

    def set_level(self) -> None:
        """Shift the pressure."""
        if not self._ones:
            return
        given = None if self._given is None else self._pressure_rows(self._given)
        means = self._weights()
        values = self._pressure.function.dat.data
        for one, (weights, size) in zip(self._ones, means, strict=True):
            wanted = 0.0 if given is None else given @ one / size
            values += self._mesh.comm.allreduce(float(wanted - weights @ values)) * one

    def without_level(self, derivative: np.ndarray) -> np.ndarray:
        """Apply the transpose of `set_level` to the owned entries of a derivative by the state."""
        if not self._ones:
            return derivative
        if all_coefficients(value for value, _ in self._levels):
            raise InputError("the tape cannot follow a Function that sets the pressure's level. Use a Constant.")
        rows = self._pressure.rows
        result = derivative.copy()
        for one, (weights, _) in zip(self._ones, self._weights(), strict=True):
            result[rows] -= self._mesh.comm.allreduce(one @ derivative[rows]) * weights
        return result


class _ProbedJacobian:
    """What a form's derivative makes of a constant pressure, and of random fields."""

    def __init__(
        self, velocity: Field, pressure: Field, form: LPSForm, bcs: Sequence[fd.DirichletBC], part: Part
    ) -> None:
        state = pressure.state
        space = state.function_space()
        self._comm = state.comm
        self._direction = fd.Function(space)
        smooth = ufl.Form([part.reconstruct(smooth_at_zero(part.integrand())) for part in form.integrals()])
        form = substitute(LPSForm(smooth, form.terms, form.arguments()), Rate, state)
        self._assembler = VectorAssembler(derivative(form, state, self._direction))

        self.one = set_to(self._direction.subfunctions[pressure.index], fd.Constant(1.0)).dat.data_ro * part
        self._constant = values_of(self._direction)
        self._constant[pressure.rows] = self.one
        self._is_velocity, self._is_pressure = (_marks(field, len(self._constant)) for field in (velocity, pressure))
        self._has_other_fields = len(space) > 2
        self._random = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(self._constant))
        self._fixed = constrained_rows(space, bcs)
        self._rounding = max(_ROUNDING, _geometric_rounding(space))
        self._flux = np.abs(self._times(self._constant))  # of each basis function through the boundary

    def _times(self, values: np.ndarray) -> np.ndarray:
        write_values(self._direction, values)
        return values_of(self._assembler())

    def _largest(self, values: np.ndarray) -> float:
        return self._comm.allreduce(values.max(initial=0), MPI.MAX)

    def is_pinned(self) -> bool:
        return self._largest(np.abs(self._constant[self._fixed])) > 0

    def sees_constant_pressure(self) -> bool:
        typical = np.abs(self._times(np.where(self._is_pressure, self._random, 0)))
        free = self._flux.copy()
        free[self._fixed] = 0
        equations = self._is_velocity, ~self._is_velocity  # each in its own units
        return any(self._largest(free[rows]) > self._rounding * self._largest(typical[rows]) for rows in equations)

    def has_varying_net_flow(self) -> bool:
        if self._changes_net_flow(self._is_velocity):
            return True
        return self._has_other_fields and self._changes_net_flow(~self._is_velocity & ~self._is_pressure)

    def _changes_net_flow(self, is_changed: np.ndarray) -> bool:
        change = np.where(is_changed, self._random, 0)
        change[self._fixed] = 0
        sources = self._times(change) * self._constant
        net = self._comm.allreduce(sources.sum())
        return bool(abs(net) > self._rounding * self._comm.allreduce(np.abs(sources).sum()))

    def net_flow_of_rounding(self) -> float:
        return self._rounding * self._comm.allreduce(self._flux.sum())


def _marks(field: Field, size: int) -> np.ndarray:
    is_inside = np.zeros(size, bool)
    is_inside[field.rows] = True
    return is_inside


def _geometric_rounding(space: backend.Space) -> float:
    """Return the relative error of a cell's Jacobian, which is large far from the origin, as in map coordinates."""
    vertices = cell_vertices(backend.mesh_of(space))
    remoteness = np.abs(vertices).max(axis=(1, 2), initial=0) / np.ptp(vertices, axis=1).max(axis=1, initial=0)
    return min(100 * np.finfo(float).eps * space.comm.allreduce(remoteness.max(initial=0), MPI.MAX), 1e-3)
