"""An equation in space and time, ready for the steady solver, the time stepper and the run loop."""

import weakref
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import BoundaryConditions, boundary_expression, dirichlet_conditions
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.tags import require_numbers
from firedrake_lps.models.courant import CrossingRate
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, without_aliases
from firedrake_lps.models.smoothing import Smoothing
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.fields import PatchField, all_coefficients, patch_fields
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form


class Model:
    """Your own residual, written with `Dt` and, if you like, `lagged` and LPS terms.

    Parameters
    ----------
    state
        The unknown. It holds the initial condition, and then the solution.
    residual
        A form with one test function. Fields without `Dt`, such as a pressure, are algebraic:
        they and their equations are always taken at the new time level.
    bcs
        Dirichlet conditions.
    time
        The Constant that the data depend on. The stepper sets it.
    nullspace
        As in Firedrake. It is taken to be the transpose's null space too.
    wind
        The velocity that convects, for the Courant number. By default it is what `lagged` marks, if that is one.

    Attributes
    ----------
    viscosity_factor
        A Constant that multiplies the viscosity, for steady continuation, or None.
    """

    viscosity_factor: fd.Constant | None = None

    def __init__(
        self,
        state: fd.Function,
        residual: Form,
        *,
        bcs: BoundaryConditions = None,
        time: fd.Constant | None = None,
        nullspace: backend.Nullspace | None = None,
        wind: Expr | None = None,
    ) -> None:
        require_function(state)
        self._written = as_lps_form(residual)
        self.state, self.residual, self.nullspace = state, without_aliases(self._written, state), nullspace
        self.mesh = backend.mesh_of(state.function_space())
        self.dimension = self.mesh.topological_dimension
        self.bcs = dirichlet_conditions(bcs, [state.function_space()])
        self.time = fd.Constant(0.0) if time is None else time
        if not isinstance(self.time, fd.Constant):
            raise InputError(f"time must be a Constant, not a {type(time).__name__}")
        if [argument.function_space() for argument in self.residual.arguments()] != [state.function_space()]:
            raise InputError("the residual must have a test function in the state's space, and no trial function")
        if any(marker.unknown is not state for kind in (Rate, Lagged) for marker in placeholders(self.residual, kind)):
            raise InputError("Dt and lagged must be applied to the state or to split(state), not to another Function")
        integrals = self.residual.plain.integrals() if isinstance(self.residual.plain, ufl.Form) else ()
        on_boundary = [
            integral.subdomain_id() for integral in integrals if integral.integral_type() == "exterior_facet"
        ]
        require_numbers(self.mesh, [[bc.sub_domain for bc in self.bcs], on_boundary])
        shape = (self.mesh.geometric_dimension,)
        if wind is not None and getattr(wind, "ufl_shape", None) != shape:
            raise InputError(f"wind must be a UFL vector of shape {shape}")
        marked = (marker.part for marker in placeholders(self.residual, Lagged) if marker.part.ufl_shape == shape)
        self._transport = next(marked, None) if wind is None else wind
        self._steppers: weakref.WeakSet[Any] = weakref.WeakSet()  # they follow `start_from` to a stored time

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The parts of the state, by the names that output files use."""
        parts = self.state.subfunctions
        names = [part.function_space().name or f"field{index}" for index, part in enumerate(parts)]
        return by_distinct_names(list(zip(names, parts, strict=True)))

    def time_levels(self) -> tuple[LPSForm, LPSForm]:
        """Split the residual into what a scheme may average over time levels, and what is always implicit."""
        (test,) = self.residual.arguments()
        zero = ufl.zero(test.ufl_shape)
        averaged, implicit = self.by_kind(test, zero), self.by_kind(zero, test)
        return replace(self.residual, {test: averaged}), replace(self.residual, {test: implicit})

    def by_kind(self, differential: Expr, algebraic: Expr) -> Expr:
        """Return a state that takes its components with a time derivative from one state, and the rest from another."""
        evolving = self._evolving_components()
        if len(evolving) == np.prod(self.state.ufl_shape, dtype=int):
            return differential
        entries = np.empty(self.state.ufl_shape, dtype=object)
        for component in np.ndindex(entries.shape):
            entries[component] = (differential if component in evolving else algebraic)[component]
        return ufl.as_tensor(entries.tolist())

    def _evolving_components(self) -> set[tuple[int, ...]]:
        return {component for rate in placeholders(self.residual, Rate) for component in rate.components}

    @cached_property
    def _crossing_rate(self) -> CrossingRate | None:
        return None if self._transport is None else CrossingRate.of(self.mesh, self._transport)

    def _courant_rate(self) -> float | None:
        """Return the Courant number of a step of one unit of time, if the model has a wind."""
        return None if self._crossing_rate is None else self._crossing_rate()

    def _require_steady_state(self) -> None:
        """Refuse equations that are known to be ill posed without their time derivatives."""

    def _smoothing(self, rate: Expr | float, theta: Expr | float) -> Smoothing:
        """Return what multigrid adds to the Jacobian of a step: `rate` times Dt, and `theta` times the rest."""
        return Smoothing()

    def _reynolds_number(self) -> float | None:
        """Return the present Reynolds number, if the model has one. Collective."""
        return None

    def _likely_cause(self) -> str:
        """Return sentences to add to the error of a failed solve, which has left the last good state."""
        return ""

    def normalize(self) -> None:
        """Fix what the equations leave free. It is called after each solve."""

    def _denormalized(self, derivative: np.ndarray) -> np.ndarray:
        """Apply the transpose of `normalize` to a functional's derivative by the state."""
        return derivative

    def diagnostics(self) -> dict[str, float]:
        """Return the numbers that a run's history records at each step."""
        return {}

    def _unresolved_share(self, diagnostics: Mapping[str, float]) -> float | None:
        """Return the share of the dissipation that the mesh does not resolve, if the model can tell."""
        return None

    def settings(self) -> dict[str, Any]:
        """Return plain values that a checkpoint must agree with."""
        return {}

    def _expressions(self) -> list[Any]:
        return [*self._written.expressions(), *self.residual.expressions(), *map(boundary_expression, self.bcs)]

    def constants(self) -> dict[str, fd.Constant]:
        """Return the Constants that the residual and the conditions read, by label. Checkpoints keep their values."""
        expressions = self._expressions()
        weights = [w for form in expressions if isinstance(form, ufl.FormSum) for w in form.weights()]
        indirect = [*(field.operand for field in patch_fields(expressions)), *map(ufl.as_ufl, weights)]
        # Stored runs know them by their places in this list, so new kinds go to its end.
        found = dict.fromkeys([*_constants_by_age(expressions), *_constants_by_age(indirect)])
        ordered = [constant for constant in found if constant not in {self.time, self.viscosity_factor}]
        return {_label(constant, index): constant for index, constant in enumerate(ordered)}

    def coefficients(self) -> list[fd.Function]:
        """Return the Functions that they read besides the state. Checkpoints keep these too."""
        own = set(backend.storage_of(self.state))
        given = [f for f in all_coefficients(self._expressions()) if not isinstance(f, Rate | PatchField)]
        others = [f for f in given if not set(backend.storage_of(f)) <= own]
        # By age, as stored runs know them. Format 1 left out those that this puts last.
        return sorted(others, key=lambda f: backend.storage_of(f)[0] in own or backend.is_real(f))


def by_distinct_names(named: Sequence[tuple[str, fd.Function]]) -> dict[str, fd.Function]:
    """Return a dictionary in which Functions of one name have their places added to it."""
    counts, result = Counter(name for name, _ in named), {}
    for place, (name, function) in enumerate(named):
        distinct = name
        while counts[name] > 1 and (distinct in counts or distinct in result):
            distinct += f"_{place}"
        result[distinct] = function
    return result


def _constants_by_age(expressions: Iterable[Any]) -> list[fd.Constant]:
    found = {constant for expression in expressions for constant in backend.constants_in(expression)}
    return sorted(found, key=lambda constant: constant.count())


def require_function(state: Any) -> None:
    """Refuse a state that is not a Function."""
    if not isinstance(state, fd.Function):
        raise InputError(f"the state must be a Function, not a {type(state).__name__}")


def _label(constant: fd.Constant, index: int) -> str:
    return f"{index + 1}" if constant.name == f"constant_{constant.count()}" else f"{index + 1} ({constant.name})"
