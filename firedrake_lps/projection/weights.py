"""The check that a term's weight is constant on each patch."""

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_lps.backend import Expr, is_real
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.fields import PatchField, PatchMaximum

_ROUNDING = 1e-8


class WeightCheck:
    """Samples a weight inside the cells, unless its ingredients make it constant on each patch."""

    def __init__(self, weight: Expr, patches: Patches) -> None:
        self._patches, self._bounds = patches, []
        self.samples = not all(_is_constant(terminal, patches) for terminal in traverse_unique_terminals(weight))
        if self.samples:
            rule = reference.quadrature(patches.cell, 4)
            self._bounds = [PatchMaximum.of(patches, sign * weight, rule=rule) for sign in (1, -1)]

    def __call__(self) -> None:
        """Raise on all ranks if the weight varies within a patch."""
        if not self.samples:
            return
        for bound in self._bounds:
            bound.refresh()
        high, low = self._bounds[0].values, -self._bounds[1].values
        if on_any_rank(self._patches.comm, (high - low > _ROUNDING * np.maximum(abs(high), abs(low))).any()):
            raise InputError(
                "the weight varies within a patch, but must be constant on each. "
                "Build it from Constants, kappa.diameter and kappa.max(expression)."
            )


def _is_constant(terminal: Expr, patches: Patches) -> bool:
    if isinstance(terminal, PatchField) and terminal.patches is patches:
        return True
    if isinstance(terminal, fd.Function | ufl.Argument):
        return is_real(terminal) or (patches.children == 1 and terminal.ufl_element().embedded_superdegree == 0)
    return not isinstance(terminal, ufl.classes.GeometricQuantity)
