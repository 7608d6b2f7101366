"""The adjoint of ``residual == 0`` with Dirichlet conditions."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.sensitivity import Sensitivity
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import boundary_expression, constrained_rows, moved_condition
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, substitute
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.parallel import log
from firedrake_lps.projection.algebra import derivative
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.iterations import Newton, OseenIteration
from firedrake_lps.solvers.model_solver import ModelSolver, SolverOptions
from firedrake_lps.solvers.parameters import flattened, takes_fixed_steps

_TIGHTEST_RTOL = 1e-12


class AdjointEquation:
    """Solves for the multiplier with the forward problem's kind of solver, and gives the derivatives by the data.

    Like the forward solver, it leaves the patch fields' derivatives out of the Jacobian, but not out of the residual.
    """

    def __init__(
        self,
        residual: LPSForm,
        state: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        nullspace: backend.Nullspace | None,
        smoothing: Smoothing,
        options: SolverOptions,
    ) -> None:
        self._state, self._bcs, space = state, bcs, state.function_space()
        self._sensitivity = sensitivity = Sensitivity(substitute(residual, Lagged, state))
        self._multiplier, self._by_state = sensitivity.multiplier, sensitivity.gradient(state)
        self._rows = [constrained_rows(space, [bc]) for bc in bcs]
        homogeneous = [moved_condition(bc, bc.function_space()) for bc in bcs]
        model = Model(self._multiplier, derivative(sensitivity.functional, state), bcs=homogeneous, nullspace=nullspace)
        self._seed = self._guess = np.zeros(len(values_of(state)))
        self._on_boundary: np.ndarray | None = None
        options = dataclasses.replace(
            options,
            iteration=OseenIteration() if sensitivity.chain.links_from(state) else Newton(),
            solver_parameters=linear_part(flattened(options.solver_parameters)),
            rtol=options.effective_rtol or _TIGHTEST_RTOL,
            monitor=None,
            load=lambda: self._by_state.indirect() + self._seed,
        )
        self.solver = ModelSolver(model, model.residual, smoothing, options)

    def solve(self, seed: np.ndarray) -> None:
        """Solve about the present state and data, for a functional with this derivative by the state."""
        self._sensitivity.chain.refresh()
        self._seed, self._on_boundary = seed, None
        write_values(self._multiplier, 0 * seed)
        self.solver.solve(self._guess)
        self._guess = values_of(self._multiplier)

    def by(self, function: Any) -> np.ndarray:
        """Return the functional's derivative by a Function in the residual or in the boundary values."""
        total = self._sensitivity.by(function)
        for place, bc in enumerate(self._bcs):
            if any(function is read for read in ufl.algorithms.extract_coefficients(boundary_expression(bc))):
                total = total + _through_condition(bc, self._reaction(place), function)
        return total

    def add_to_reaction(self, derivative: np.ndarray) -> None:
        """Note another way in which the functional depends on the boundary values."""
        self._seed = self._seed + derivative

    def _reaction(self, place: int) -> fd.Function:
        """Return the derivative by the values that a condition sets, and no later one overwrites."""
        if self._on_boundary is None:
            self._on_boundary = self._by_state() + self._seed
        rows = np.setdiff1d(self._rows[place], np.concatenate([[], *self._rows[place + 1 :]]))
        values, reaction = np.zeros_like(self._seed), fd.Function(self._state.function_space())
        values[rows] = self._on_boundary[rows]
        write_values(reaction, values)
        return reaction


def warn_if_unconverged(parameters: Mapping[str, Any], residual: LPSForm, state: fd.Function) -> None:
    """Say so if the forward solver stops short of the nonlinear equation whose adjoint this is."""
    if not takes_fixed_steps(parameters):
        return
    jacobian = derivative(substitute(residual, Lagged, state), state)
    if any(backend.share_data(function, state) for function in all_coefficients(jacobian.expressions())):
        message = "the gradient is that of the converged equations, but solver_parameters fix the number of iterations"
        log(state.comm, logging.WARNING, f"{message}. For an exact one, leave that to the tolerance.")


def linear_part(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are not those of the nonlinear iteration."""
    return {name: value for name, value in parameters.items() if not name.startswith("snes")}


def _through_condition(bc: fd.DirichletBC, reaction: fd.Function, function: fd.Function) -> np.ndarray:
    """Apply the transpose of the interpolation that gives a condition its values."""
    for index in backend.boundary_indices(bc):
        reaction = reaction.sub(index)
    dual = fd.Cofunction(bc.function_space().collapse().dual())
    dual.dat.data_wo[...] = reaction.dat.data_ro
    value = boundary_expression(bc)
    if value is function and function.ufl_element() == bc.function_space().ufl_element():
        return values_of(dual)
    change = ufl.algorithms.expand_derivatives(
        ufl.derivative(value, function, fd.TestFunction(function.function_space()))
    )
    if isinstance(change, ufl.classes.Zero):
        return 0 * values_of(function)
    try:
        return values_of(fd.assemble(fd.interpolate(change, dual)))
    except NotImplementedError as error:
        raise InputError(
            "the tape cannot follow this boundary value. Project it into a Function in the condition's space first."
        ) from error
