"""A flow's mean velocity and Reynolds stresses, and their profiles in wall units."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import ufl

from firedrake_lps.diagnostics.statistics.axes import axes_of
from firedrake_lps.diagnostics.statistics.batches import Estimate
from firedrake_lps.diagnostics.statistics.means import Mean
from firedrake_lps.errors import InputError, choose, require_positive
from firedrake_lps.meshes.patches import bounding_box
from firedrake_lps.models.model import Model

_WALLS = {"both": (1, -1), "lower": (1,), "upper": (-1,)}  # the direction into the fluid from each


@dataclass(frozen=True)
class WallProfiles:
    """Statistics against the distance from the wall, over the friction velocity and the viscous length.

    Attributes
    ----------
    y_plus
        The distances.
    velocity
        U+, the size of the mean velocity.
    rms
        ``[distance, axis]``: the root mean square of each component's fluctuation.
    shear_stress
        Minus the Reynolds stress between the direction of the wall's shear and that away from the wall.
    bulk_velocity
        The mean of U+ over the domain.
    friction_velocity
        u_tau, in the flow's own units.
    """

    y_plus: np.ndarray
    velocity: Estimate
    rms: Estimate
    shear_stress: Estimate
    bulk_velocity: Estimate
    friction_velocity: Estimate


class FlowStatistics(Mean):
    """The first and second moments of a flow's velocity. The keywords are those of `Mean`."""

    def __init__(self, flow: Model, *, over: str = "", start: float = 0.0, bins: int | None = None) -> None:
        fluid = flow.formulation.fluid if isinstance(flow, Model) else None
        if fluid is None:
            raise InputError("FlowStatistics needs a built-in flow, or a Model whose `fields` are a flow's")
        u, nu = fluid.velocity.unknown, fluid.equation.nu
        self._dimension = len(u)
        self._pairs = np.triu_indices(len(u))
        moments = [*u, *(u[int(i)] * u[int(j)] for i, j in zip(*self._pairs, strict=True))]
        kept = sorted(set(range(len(u))) - set(axes_of(flow.mesh, "over", over)))
        self._wall_axis = kept[0] if len(kept) == 1 else None
        if self._wall_axis is not None:
            moments += [*(nu * u.dx(self._wall_axis)), nu]
        super().__init__(ufl.as_vector(moments), over=over, start=start, bins=bins)

    def _velocity(self, means: np.ndarray) -> np.ndarray:
        return means[..., : self._dimension]

    def _stress(self, means: np.ndarray) -> np.ndarray:
        (rows, columns), velocity = self._pairs, self._velocity(means)
        stress = np.empty((*velocity.shape, self._dimension))
        products = means[..., self._dimension : self._dimension + len(rows)]
        stress[..., rows, columns] = stress[..., columns, rows] = (
            products - velocity[..., rows] * velocity[..., columns]
        )
        return stress

    @property
    def velocity(self) -> Estimate:
        """The mean velocity."""
        return self.estimate(self._velocity)

    @property
    def reynolds_stress(self) -> Estimate:
        """The mean of the fluctuations' products, u_i' u_j', per unit density."""
        return self.estimate(self._stress)

    def _statistics_shown(self, name: str) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {f"{name}_mean_velocity": self._velocity, f"{name}_reynolds_stress": self._stress}

    def in_wall_units(self, walls: str = "both", *, friction_velocity: float | None = None) -> WallProfiles:
        """Return the profiles beside flat walls at rest, which lie at the ends of the one axis that `over` leaves.

        Parameters
        ----------
        walls
            ``"lower"``, ``"upper"``, or ``"both"`` for the mean of a channel's halves.
        friction_velocity
            By default it comes from the mean viscous stress at the walls.
        """
        if self._wall_axis is None:
            raise InputError("wall units need a profile. Pass all directions along the wall as `over`.")
        sides = choose("walls", walls, _WALLS)
        given = None if friction_velocity is None else require_positive("friction_velocity", friction_velocity)
        lower, upper = (corner[self._wall_axis] for corner in bounding_box(self._layers().mesh))
        by_side = {1: self.points - lower, -1: (upper - self.points)[::-1]}
        reach = (upper - lower) / len(sides)
        distances = by_side[sides[0]][by_side[sides[0]] <= reach * (1 + 1e-9)]
        profiles = partial(self._profiles, {side: by_side[side] for side in sides}, distances, given)

        def estimate_of(name: str) -> Estimate:
            return self.estimate(lambda means: profiles(means)[name])

        estimates = {field.name: estimate_of(field.name) for field in fields(WallProfiles)}
        return WallProfiles(y_plus=estimates.pop("y_plus").value, **estimates)

    def _profiles(
        self, by_side: dict[int, np.ndarray], distances: np.ndarray, given: float | None, means: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the entries of `WallProfiles` for some means, given the rows' distances from each wall."""
        halves, wall_stresses, viscosities = [], [], []
        for side, own in by_side.items():
            rows = means[::side]
            traction, viscosity = side * rows[0, -1 - self._dimension : -1], rows[0, -1]
            wall_stresses.append(np.linalg.norm(traction))
            viscosities.append(viscosity)
            if not wall_stresses[-1] > 0:
                raise InputError("the flow exerts no shear on a wall, so it has no wall units. Check `walls`.")
            stress = self._stress(rows)
            shear = -side * stress[:, self._wall_axis] @ traction / wall_stresses[-1]
            columns = [np.linalg.norm(self._velocity(rows), axis=1), shear, *np.diagonal(stress, axis1=1, axis2=2).T]
            halves.append([np.interp(distances, own, column) for column in columns])
        speed, shear, *variances = np.mean(halves, axis=0)
        u_tau = given or np.sqrt(np.mean(wall_stresses))
        return {
            "y_plus": distances * u_tau / np.mean(viscosities),
            "velocity": speed / u_tau,
            "rms": np.sqrt(np.maximum(variances, 0)).T / u_tau,
            "shear_stress": shear / u_tau**2,
            "bulk_velocity": np.linalg.norm(self._velocity(means), axis=1) @ self._volume_shares() / u_tau,
            "friction_velocity": np.asarray(u_tau),
        }
