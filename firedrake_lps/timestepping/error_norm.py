"""The size of a step's error against that of the solution, field by field."""

import numpy as np

from firedrake_lps.models.fields import Role, components_of
from firedrake_lps.models.model import Model
from firedrake_lps.models.time_levels import evolving_components
from firedrake_lps.solvers.couplings import FieldLayout, quotient

_LEAST_SHARE = 0.01  # of the largest size that a field has had


class ErrorNorm:
    """Compares the nodal values of each field that has a time derivative. So it is the same in any units.

    Attributes
    ----------
    largest
        The largest size of each field in any attempt. A share of it stands in where a field starts from zero or
        dies away, since no step would be short enough there.
    levels
        Each scalar's mean at the start, and zero for other fields. A scalar's size is taken from there if that is
        smaller, so that an offset such as 293 K does not loosen its tolerance.
    """

    def __init__(self, model: Model) -> None:
        shape = model.state.ufl_shape or (1,)
        places = [np.ravel_multi_index(component or (0,), shape) for component in evolving_components(model.residual)]
        self._layout = FieldLayout(model.state.function_space())
        self._evolving = np.unique(self._layout.field_of_component[places])
        scalars = components_of(model.formulation.fields.with_role(Role.SCALAR))
        places = [np.ravel_multi_index(component or (0,), shape) for component in scalars]
        self._is_scalar = np.isin(np.arange(len(self._layout)), self._layout.field_of_component[places])
        self.largest = np.zeros(len(self._layout))
        self.levels: np.ndarray | None = None

    def note_start(self, state: np.ndarray) -> None:
        """Set the `levels`, unless that is done. Collective."""
        if self.levels is None:
            sums = self._layout.products(state, np.ones_like(state))
            self.levels = np.where(self._is_scalar, sums / self._layout.counts, 0)

    def sees(self, marks: np.ndarray) -> bool:
        """Return whether any of the marked entries belongs to a field with a time derivative. Collective."""
        return bool(self._layout.norms(marks.astype(float))[self._evolving].any())

    def __call__(self, error: np.ndarray, state: np.ndarray, noise: np.ndarray) -> float:
        """Return the largest relative error, less the norm of each field's `noise` from rounding."""
        errors, sizes = self._layout.norms(error), self._layout.norms(state)
        if self.levels is not None and self.levels.any():
            sizes = np.minimum(sizes, self._layout.norms(state - self._layout.scale(np.ones_like(state), self.levels)))
        self.largest = np.maximum(self.largest, sizes)
        shares = quotient(np.maximum(errors - noise, 0), np.maximum(sizes, _LEAST_SHARE * self.largest))
        return float(shares[self._evolving].max())
