"""The first guess for a step."""

import numpy as np

from firedrake_lps.solvers.couplings import FieldLayout

_DEPTH = 10


class Predictor:
    """Extrapolates with the linear recurrence that best explains the last change by the earlier ones.

    This is as good as a polynomial for smooth modes. Unlike one, it also follows Crank-Nicolson's
    stiff modes, which change sign at each step.
    """

    def __init__(self, layout: FieldLayout) -> None:
        self._layout = layout
        self._changes = np.empty((_DEPTH + 1, layout.size))  # a ring, whose pages take no memory until they are written
        self._rows: list[int] = []  # of the ring, newest first
        self._grams = np.zeros((_DEPTH + 1, _DEPTH + 1, len(layout)))  # of the ring's rows, for each field
        self._field_weights = np.ones(len(layout))

    def record(self, change: np.ndarray, field_weights: np.ndarray) -> None:
        """Note the last step's change of the state over its size, and the factors that make its fields comparable."""
        row = self._rows.pop() if len(self._rows) > _DEPTH else len(self._rows)
        self._rows.insert(0, row)
        self._changes[row] = change
        count = len(self._rows)
        products = self._layout.products(self._changes[:count], change)
        self._grams[row, :count] = self._grams[:count, row] = products.T
        self._field_weights = field_weights

    def guess(self, state: np.ndarray, dt: float) -> np.ndarray | None:
        """Return the state one step on, once there is enough to go by."""
        gram = (self._grams @ self._field_weights**2)[self._rows][:, self._rows]
        scale = np.sqrt(np.diag(gram))[1:]
        if len(scale) == 0 or not scale.all() or not np.isfinite(gram).all():
            return None
        weights = np.linalg.lstsq(gram[1:, 1:] / np.outer(scale, scale), gram[0, 1:] / scale, rcond=1e-13)[0]
        by_row = np.zeros(len(self._rows))
        by_row[self._rows[:-1]] = dt * weights / scale  # the recurrence moves on by a step, so the oldest drops out
        return state + by_row @ self._changes[: len(by_row)]
