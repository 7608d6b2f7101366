"""The nonlinear iterations that a model can be solved with."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.errors import require_integer
from firedrake_lps.models.placeholders import Lagged, placeholders
from firedrake_lps.projection.fields import patch_fields
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.couplings import FieldLayout


@dataclass(frozen=True, kw_only=True)
class Newton:
    """Newton's method, with inexact linear solves."""

    max_iterations: int = 15
    freezes_wind: ClassVar[bool] = False

    def accelerator(self) -> None:
        """Return nothing: the steps are taken as they are."""


@dataclass(frozen=True, kw_only=True)
class OseenIteration:
    """The Oseen (Picard) iteration: the advecting velocity is the last iterate.

    Parameters
    ----------
    anderson
        How many earlier steps Anderson acceleration combines; 0 turns it off.
    """

    anderson: int = 10
    max_iterations: int = 200
    freezes_wind: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_integer("anderson", self.anderson, minimum=0)

    def accelerator(self) -> "Anderson | None":
        """Return the acceleration for one solve."""
        return Anderson(self.anderson) if self.anderson else None


Iteration = Newton | OseenIteration


def default_iteration(residual: LPSForm) -> Iteration:
    """Return Newton's method, unless a residual lags a coefficient on which that would diverge from afar."""
    captures = any(field.defeats_newton for field in patch_fields(residual.expressions()))
    lags_viscosity = not all(marker.is_wind for marker in placeholders(residual, Lagged))
    return OseenIteration() if captures or lags_viscosity else Newton()


class Anderson:
    """Anderson acceleration of x <- x - step (Walker and Ni, "Anderson acceleration for fixed-point iterations")."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._past: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(self, x: PETSc.Vec, step: PETSc.Vec, layout: FieldLayout, field_weights: np.ndarray) -> bool:
        """Change `step` so that it leads to the combination of iterates with the smallest weighted step."""
        self._past = [*self._past[-self._depth :], (x.array_r - step.array_r, step.array_r.copy())]
        if len(self._past) == 1:
            return False
        images, steps = (np.diff(np.array(part), axis=0) for part in zip(*self._past, strict=True))
        weighted = steps * layout.scale(np.ones(layout.size), field_weights**2)
        gram, moments = layout.comm.allreduce(weighted @ steps.T), layout.comm.allreduce(weighted @ step.array_r)
        scale = np.sqrt(np.diag(gram))
        if not np.all(np.isfinite(gram)) or not np.all(scale):
            return False
        weights = np.linalg.lstsq(gram / np.outer(scale, scale), moments / scale, rcond=1e-12)[0] / scale
        with backend.writing(step) as values:
            values += weights @ images
        return True
