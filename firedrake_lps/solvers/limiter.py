"""Keeps a solved scalar within its bounds, and loses none of it."""

import logging

import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.models.bounds import Bounds
from firedrake_lps.parallel import log
from firedrake_lps.solvers.system import System

_ROUNDS = 6
_RTOL = 1e-6  # of what the cut has changed in the balance
_NEGLIGIBLE, _NOTABLE = 1e-10, 1e-3  # overshoots, as shares of the scalar's range


class Limiter:
    """Cuts each node's value off at the bounds, and gives the difference to the nodes between them.

    How much that is follows from the sum of the scalar's equations, which is its balance. So the total, the fluxes and
    the sources still add up, and a front moves by a fraction of a cell at most.

    Parameters
    ----------
    rows
        The scalar's owned entries in the system's unknown.
    """

    def __init__(self, name: str, bounds: Bounds, rows: slice) -> None:
        self._name = name
        self._bounds = bounds
        self._rows = rows
        self._has_warned = False

    def apply(self, system: System) -> None:
        """Limit the system's unknown, which has just been solved for. Collective."""
        comm, solved = system.space.comm, values_of(system.u)
        is_free = np.zeros(len(solved), bool)
        is_free[self._rows] = True
        is_free[system.residual.rows] = False
        cut = np.where(is_free, solved.clip(self._bounds.lowest, self._bounds.highest), solved)
        overshoot = comm.allreduce(np.abs(cut - solved).max(initial=0), MPI.MAX)
        span = self._bounds.span(comm.allreduce(self._bounds.room(cut[is_free]).max(initial=0), MPI.MAX))
        restored = self._restore_balance(system, solved, cut, is_free) if overshoot > _NEGLIGIBLE * span else cut
        write_values(system.u, cut if restored is None else restored)
        if restored is None and overshoot > _NOTABLE * span and not self._has_warned:
            self._has_warned = True
            log(
                comm,
                logging.WARNING,
                f"{self._name} was cut off by {overshoot:.3g} at its bounds, and its fluxes no longer balance. If the "
                "exact solution keeps those bounds, give it a stabilization with capturing=True, or refine its layers.",
            )

    def _restore_balance(
        self, system: System, solved: np.ndarray, cut: np.ndarray, is_free: np.ndarray
    ) -> np.ndarray | None:
        """Return the values with the solution's balance, if there is room for that."""
        wanted, values = self._balance(system, solved), cut
        defect = first_defect = self._balance(system, cut) - wanted
        for _ in range(_ROUNDS):
            room = np.where(is_free, self._bounds.room(values), 0)
            slope = self._balance(system, values + room) - wanted - defect
            if slope == 0:
                break
            values = values + np.clip(-defect / slope, -1, 1) * room
            defect = self._balance(system, values) - wanted
            if abs(defect) <= _RTOL * abs(first_defect) + abs(wanted):
                return values
        return values if defect == 0 else None

    def _balance(self, system: System, values: np.ndarray) -> float:
        state, residual = system.x.duplicate(), system.x.duplicate()
        with backend.writing(state) as entries:
            entries[:] = values
        system.residual(state, residual)
        return system.space.comm.allreduce(residual.array_r[self._rows].sum())
