"""Drag and lift by the volume formula."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.tags import require_tags
from firedrake_lps.models.model import Model
from firedrake_lps.timestepping.stepper import TimeStepper


class BoundaryForce:
    """The force of the fluid on a no-slip boundary, at each call.

    It is minus the momentum residual, stabilization included, tested with a function that is one on
    that boundary. This converges at about twice the order of the surface integral.

    Parameters
    ----------
    source
        A steady model, or a stepper. A stepper's force includes the inertia, and belongs to the same
        time as its pressure.
    tags
        The boundary. It should touch no other boundary with a Dirichlet condition.
    """

    def __init__(self, source: Model | TimeStepper, tags: int | Sequence[int]) -> None:
        self._stepper = source if isinstance(source, TimeStepper) else None
        self._model = model = source.model if isinstance(source, TimeStepper) else source
        space = model.state.function_space()[0]
        if not space.value_shape:
            raise InputError("a force needs a model whose first field is the velocity")
        require_tags(model.mesh, tags)
        boundary = fd.DirichletBC(space, 0, tags)
        self._nodes = np.unique(boundary.nodes[boundary.nodes < space.node_set.size])

    @cached_property
    def _steady(self) -> VectorAssembler:
        return VectorAssembler(self._model.residual)

    @cached_property
    def _unsteady(self) -> VectorAssembler:
        return VectorAssembler(self._stepper.residual)  # type: ignore[union-attr]

    def __call__(self) -> np.ndarray:
        """Return the force vector, per unit density."""
        has_stepped = self._stepper is not None and self._stepper.has_stepped
        residual = (self._unsteady if has_stepped else self._steady)()
        return -self._model.mesh.comm.allreduce(residual.dat[0].data_ro[self._nodes].sum(axis=0))
