"""The first guess for a step."""

import numpy as np
from scipy.linalg.blas import daxpy

from firedrake_lps.solvers.couplings import FieldLayout

_DEPTH = 10


class Predictor:
    """Extrapolates with the linear recurrence that best explains the last change by the earlier ones.

    This is as good as a polynomial for smooth modes. Unlike one, it also follows Crank-Nicolson's
    stiff modes, which change sign at each step.
    """

    def __init__(self, layout: FieldLayout) -> None:
        self._layout = layout
        self._changes: list[np.ndarray] = []  # newest first
        self._grams = np.zeros((0, 0, len(layout)))  # one for each field
        self._field_weights = np.ones(len(layout))

    def record(self, change: np.ndarray, field_weights: np.ndarray) -> None:
        """Note the last step's change of the state over its size, and the factors that make its fields comparable."""
        self._changes = [change, *self._changes[:_DEPTH]]
        layout = self._layout
        count = len(self._changes)
        grams = np.empty((count, count, len(layout)))
        grams[1:, 1:] = self._grams[: count - 1, : count - 1]
        grams[0] = grams[:, 0] = layout.comm.allreduce(np.array([layout.products(change, c) for c in self._changes]))
        self._grams = grams
        self._field_weights = field_weights

    def guess(self, state: np.ndarray, dt: float) -> np.ndarray | None:
        """Return the state one step on, once there is enough to go by."""
        gram = self._grams @ self._field_weights**2
        scale = np.sqrt(np.diag(gram))[1:]
        if len(scale) == 0 or not scale.all() or not np.isfinite(gram).all():
            return None
        weights = np.linalg.lstsq(gram[1:, 1:] / np.outer(scale, scale), gram[0, 1:] / scale, rcond=1e-13)[0]
        guess = state.copy()
        for weight, change in zip(dt * weights / scale, self._changes, strict=False):
            guess = daxpy(change, guess, a=weight) if len(guess) else guess
        return guess
