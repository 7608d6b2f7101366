"""The size of a step's error against that of the solution, field by field."""

import numpy as np

from firedrake_lps.models.model import Model
from firedrake_lps.solvers.couplings import FieldLayout, quotient

_LEAST_SHARE = 0.01  # of the largest size that a field has had


class ErrorNorm:
    """Compares the nodal values of each field that has a time derivative. So it is the same in any units.

    Attributes
    ----------
    largest
        The largest size of each field in any attempt. A share of it stands in where a field starts from zero or
        dies away, since no step would be short enough there.
    """

    def __init__(self, model: Model) -> None:
        layout = FieldLayout(model.state.function_space())
        components = [
            int(np.ravel_multi_index(c, model.state.ufl_shape)) if c else 0 for c in model._evolving_components()
        ]
        self._layout, self._evolving = layout, np.unique(layout.field_of_component[components])
        self.largest = np.zeros(len(layout))

    def __call__(self, error: np.ndarray, state: np.ndarray, noise: np.ndarray) -> float:
        """Return the largest relative error, less the norm of each field's `noise` from rounding."""
        errors, sizes = self._layout.norms(error), self._layout.norms(state)
        self.largest = np.maximum(self.largest, sizes)
        shares = quotient(np.maximum(errors - noise, 0), np.maximum(sizes, _LEAST_SHARE * self.largest))
        return float(shares[self._evolving].max())
