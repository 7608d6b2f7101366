"""How rough a solution in time is on each patch of one mesh, now and as a rule."""

import math

import firedrake as fd
import numpy as np

from firedrake_lps.adaptivity.fluctuations import SquaredErrors, degree_of
from firedrake_lps.meshes.adapted.meshing import AdaptedMesh
from firedrake_lps.models.model import Model

_RESOLVED = 1e-9  # a relative error that is not worth a finer mesh
_SMALL = 0.125  # of the mean size; in smaller patches the errors of a flow count as they would in L2
_MEMORY = 40  # checks


class Roughness:
    """The squared errors of this rank's patches. All methods are collective.

    A flow's are those of the gradients, from which its forces and heat fluxes come. Any other model's are in L2.

    Attributes
    ----------
    order
        A cut divides a patch's error by two to this power.
    logarithms
        For each cell, the mean logarithm of its patch's error over the last of the `checks`.
    """

    def __init__(self, model: Model, adapted: AdaptedMesh) -> None:
        is_flow = model.formulation.fluid is not None
        self.order = 1 + 2 * (degree_of(model) + (not is_flow)) / model.dimension
        self.logarithms = fd.Function(fd.FunctionSpace(model.mesh, "DG", 0))
        self.checks = 0
        self._comm = model.mesh.comm
        self._errors = SquaredErrors(model, of_gradient=is_flow)
        self._cells = adapted.patches.child_nodes(self.logarithms.function_space())[:, :, 0]
        volumes = adapted.forest.volumes
        shares = volumes[adapted.leaves] / volumes.sum()
        sizes = (shares * len(volumes)) ** (1 / model.dimension)  # over the mean one
        # At a driven lid's corner the gradient's error never falls, and would draw all cells there.
        self._weights = np.minimum(sizes / _SMALL, 1) ** 2 if is_flow else 1.0
        # Where there is nothing to see, as in a fluid at rest, the cells get equal sizes.
        self._least = _RESOLVED**2 * shares**self.order

    def present(self) -> np.ndarray:
        """Return those of the model's state."""
        return self._weights * self._errors() + self._least

    def usual(self) -> np.ndarray | None:
        """Return their geometric means over time, once there are any. A front that has passed leaves little trace."""
        return np.exp(self.logarithms.dat.data_ro[self._cells[:, 0]]) if self.checks > 1 else None

    def check(self) -> float:
        """Note the present errors, and return the whole one over that of the best mesh with as many cells."""
        errors, means = self.present(), self.logarithms.dat.data
        self.checks += 1
        means[self._cells] += (np.log(errors)[:, None] - means[self._cells]) / min(self.checks, _MEMORY)
        sums = np.array([len(errors), errors.sum(), np.sum(errors ** (1 / self.order))])
        count, total, roots = self._comm.allreduce(sums)
        return math.sqrt(total / count / (roots / count) ** self.order)
