"""The check that an enclosed flow's data admit an incompressible flow, whenever they change."""

import logging
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import boundary_inputs, impose
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.models.conditions import boundary_data, conditions_on, held_facets
from firedrake_lps.models.fields import Field
from firedrake_lps.models.placeholders import Lagged, Rate, substitute
from firedrake_lps.parallel import log
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import rows_of

# Shares of all that flows in and out. Formulas balance up to the mesh's error in the domain's shape, but Functions and
# sources only as well as they were interpolated or integrated. A missing outflow leaves the whole.
_WORTH_A_WARNING, _OF_FORMULAS, _OF_FUNCTIONS = 0.0025, 0.01, 0.05
_QUADRATURE_DEGREE = 12
_LATER, _LATER_SHARE = 0.7316, 1e-5  # an arbitrary time, and how much the data then count


class MassBalance:
    """Sums the continuity equation over the domain, which leaves only the boundary values and the sources.

    Parameters
    ----------
    form
        Terms whose rows of the pressure are ``(div u, q)`` less the sources.
    one
        The owned values of a pressure that is one everywhere.
    rounding
        The net flow that rounding can cause at unit speed.
    """

    def __init__(
        self,
        velocity: Field,
        pressure: Field,
        form: LPSForm,
        bcs: Sequence[fd.DirichletBC],
        one: np.ndarray,
        rounding: float,
    ) -> None:
        self._velocity, self._pressure = velocity, pressure
        self._bcs = conditions_on(velocity.index, bcs)
        self._one = one
        self._rounding = rounding
        state = velocity.state
        self._data = fd.Function(state.function_space())
        self._mesh = backend.mesh_of(state.function_space())
        form = substitute(substitute(form, Rate, ufl.zero(state.ufl_shape)), Lagged, state)
        continuity = replace(rows_of(form, pressure.components), {state: self._data})
        continuity = LPSForm(ufl.algorithms.expand_derivatives(continuity.plain), continuity.terms, form.arguments())
        self._continuity = VectorAssembler(continuity)
        self._constants = [constant for part in continuity.expressions() for constant in backend.constants_in(part)]
        self._reads_functions = any(f is not self._data for f in all_coefficients(continuity.expressions()))
        self._accepted: list[Any] | None = None
        self._has_warned = False

    def require(self, time: fd.Constant) -> None:
        """Refuse data with a net flow that the discretization does not explain. Collective."""
        inputs = None if self._reads_functions else boundary_inputs(self._mesh, self._bcs, self._constants)
        if inputs is not None and inputs == self._accepted:
            return
        speed = self._apply_conditions()
        net, gross = self._sums()
        if abs(net) > _WORTH_A_WARNING * gross and abs(net) > self._rounding * max(speed, self._other_speed(time)):
            when = f" at t = {float(time):g}" if float(time) else ""
            self._require_balance_as_written(net, gross, when)
            self._warn_once(net, when)
        self._accepted = inputs

    def _apply_conditions(self) -> float:
        """Put the boundary values into a state that is zero elsewhere, and return their largest size."""
        self._data.zero()
        for bc in self._bcs:
            impose(bc, self._data)
        return _largest_entry(self._data.subfunctions[self._velocity.index])

    def _other_speed(self, time: fd.Constant) -> float:
        """Return a scale for data that pass through zero, as sin(t + pi) does: the flow's, or at rest a later one."""
        if speed := _largest_entry(self._velocity.function):
            return speed
        now = time.dat.data_ro.copy()
        time.dat.data[...] = now + _LATER
        speed = self._apply_conditions()
        time.dat.data[...] = now
        return speed * _LATER_SHARE if np.isfinite(speed) else 0.0

    def _sums(self) -> tuple[float, float]:
        """Return the net outflow, and the sum of all that flows in and out."""
        rows = self._continuity().subfunctions[self._pressure.index].dat.data_ro * self._one
        net, gross = self._mesh.comm.allreduce(np.array([rows.sum(), np.abs(rows).sum()]))
        return float(net), float(gross)

    def _require_balance_as_written(self, net: float, gross: float, when: str) -> None:
        """Integrate the data as the user wrote them. If those balance, the values at the nodes are to blame."""
        self._data.zero()
        written, sources = self._sums()
        causes = ["the sources"] if sources else []
        crossed = Facets.of(self._mesh, ())
        normal = ufl.FacetNormal(self._mesh)
        data = boundary_data(self._data.function_space(), self._velocity.index, self._bcs)
        for component, value, facets in data:
            flux = FunctionalAssembler(value * normal[component] * facets.ds(_QUADRATURE_DEGREE))()
            written += flux
            if abs(flux) > _OF_FORMULAS * gross:
                crossed |= facets
        is_on_facets = all(map(held_facets, self._bcs))
        written = written if is_on_facets else net
        are_formulas = is_on_facets and not sources and not all_coefficients(value for _, value, _ in data)
        is_unexplained = are_formulas and abs(written) > max(_OF_FORMULAS * gross, 3 * abs(written - net))
        if is_unexplained or min(abs(written), abs(net)) > _OF_FUNCTIONS * gross:
            if crossed or not causes:
                causes.insert(0, f"the conditions on boundary {crossed}" if crossed else "the conditions")
            raise InputError(
                f"{' and '.join(causes)} give a net {'inflow' if written < 0 else 'outflow'} of {abs(written):.3g}"
                f"{when}, but the domain has no open boundary. "
                "Leave the outflow without a condition, or balance the data."
            )

    def _warn_once(self, net: float, when: str) -> None:
        if not self._has_warned:
            log(
                self._mesh.comm,
                logging.WARNING,
                f"the domain is closed, but the data at the nodes give a net flow of {abs(net):.3g}{when}, which acts "
                "as a source. Balance the data, refine the mesh, or put the wall's condition last where two meet.",
            )
        self._has_warned = True


def _largest_entry(function: fd.Function) -> float:
    return function.comm.allreduce(np.abs(function.dat.data_ro).max(initial=0), MPI.MAX)
