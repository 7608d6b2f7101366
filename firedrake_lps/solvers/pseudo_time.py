"""Leads a buoyant fluid from a disturbed state of rest towards the steady flow that grows out of it.

From there, Newton's method and continuation both return to the state of rest, however unstable that is.
"""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.meshes.patches import shortest_extent
from firedrake_lps.models.data import is_zero
from firedrake_lps.models.fields import Role, components_of
from firedrake_lps.models.fluid import AT_REST, Fluid
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Rate, substitute
from firedrake_lps.projection.rows import select
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.model_solver import ModelSolver
from firedrake_lps.solvers.progress import SteadyProgress

_STEADY = 1e-200  # a rate
_FIRST_SHARE = 0.01  # of the time in which the buoyancy can act
_VELOCITY_CHANGE, _SCALAR_CHANGE = 0.4, 0.2  # in a step, of the largest range that the field has had
_GROWTH = 3.0  # of the step, at most
_MOST_STEPS = 300
_RTOL = 1e-3


class PseudoTime:
    """Implicit Euler steps that are as long as a bound on each one's change allows.

    Attributes
    ----------
    residual, rate
        The model's, for a step of one over that Constant. Outside `march` it is the steady one.
    """

    def __init__(self, model: Model, fluid: Fluid) -> None:
        self._model = model
        self._fluid = fluid
        self._scalars = model.formulation.fields.with_role(Role.SCALAR)
        self._old = fd.Function(model.state.function_space())
        self.rate = fd.Constant(_STEADY)
        self._has_inertia = not is_zero(fluid.equation.wind)
        change = self.rate * (model.state - self._old)
        if not self._has_inertia:
            change = select(components_of(self._scalars), change, ufl.zero(change.ufl_shape))
        self.residual = substitute(model.residual, Rate, change)

    @classmethod
    def if_needed(cls, model: Model) -> "PseudoTime | None":
        """Return it for a buoyant fluid at rest, unless its scalars are uniform, and so no first guess. Collective."""
        fluid = model.formulation.fluid
        if fluid is None or not fluid.is_buoyant or fluid.largest_speed() > 0:
            return None
        has_guess = any(scalar.span() > 0 for scalar in model.formulation.fields.with_role(Role.SCALAR))
        return cls(model, fluid) if has_guess and fluid.free_fall_speed() > 0 else None

    def march(self, solver: ModelSolver, progress: SteadyProgress) -> None:
        """Go on until the changes die away though the steps grow."""
        free_fall = self._fluid.free_fall_speed()
        dt = _FIRST_SHARE * self._reaction_time(free_fall)
        limits = {self._fluid.velocity: _VELOCITY_CHANGE} | dict.fromkeys(self._scalars, _SCALAR_CHANGE)
        sizes = dict.fromkeys(limits, 0.0) | {self._fluid.velocity: AT_REST * free_fall}
        demands: list[float] = []
        for _ in range(_MOST_STEPS):
            before = values_of(self._model.state)
            try:
                self._step(solver, dt, rtol=_RTOL if demands else 0.0)  # the first finds the hydrostatic pressure
            except ConvergenceError:
                dt /= _GROWTH
                continue
            change = np.abs(values_of(self._model.state) - before)
            sizes = {field: max(size, field.span()) for field, size in sizes.items()}
            demands.append(max(self._largest(change[f.rows]) / (limits[f] * sizes[f] or np.inf) for f in limits))
            if len(demands) > 3 and 1 / _GROWTH > demands[-3] >= demands[-2] >= demands[-1]:
                break
            dt /= np.clip(demands[-1], 1 / _GROWTH, _GROWTH)
        self.rate.assign(_STEADY)
        progress.show(f"; {len(demands)} steps in pseudo time")

    def _reaction_time(self, free_fall: float) -> float:
        """Return the time of free fall, or without inertia that of creeping through the domain."""
        if self._has_inertia:
            return shortest_extent(self._model.mesh) / free_fall
        return self._fluid.mean_viscosity() / free_fall**2

    def _step(self, solver: ModelSolver, dt: float, rtol: float) -> None:
        self.rate.assign(1 / dt)
        write_values(self._old, values_of(self._model.state))
        solver.discard_preconditioner()
        solver.solve(rtol=rtol)

    def _largest(self, values: np.ndarray) -> float:
        return self._model.mesh.comm.allreduce(values.max(initial=0), MPI.MAX)
