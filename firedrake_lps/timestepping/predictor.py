"""The first guess for a step."""

import numpy as np

from firedrake_lps.parallel import Comm

_DEPTH = 10


class Predictor:
    """Extrapolates with the linear recurrence that best explains the last change by the earlier ones.

    This is as good as a polynomial for smooth modes. Unlike one, it also follows Crank-Nicolson's
    stiff modes, which change sign at each step.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._changes: list[np.ndarray] = []  # newest first
        self._gram = np.zeros((0, 0))

    def record(self, change: np.ndarray) -> None:
        """Note the change of the state in the last step."""
        self._changes = [change, *self._changes[:_DEPTH]]
        count = len(self._changes)
        gram = np.empty((count, count))
        gram[1:, 1:] = self._gram[: count - 1, : count - 1]
        gram[0] = gram[:, 0] = self._comm.allreduce(np.array([change @ other for other in self._changes]))
        self._gram = gram

    def guess(self, state: np.ndarray) -> np.ndarray | None:
        """Return the state one step on, once there is enough to go by."""
        scale = np.sqrt(np.diag(self._gram))[1:]
        if len(scale) == 0 or not scale.all():
            return None
        correlations = self._gram[1:, 1:] / np.outer(scale, scale)
        weights = np.linalg.lstsq(correlations, self._gram[0, 1:] / scale, rcond=1e-13)[0]
        guess = state.copy()
        for weight, change in zip(weights / scale, self._changes, strict=False):
            guess += weight * change
        return guess
