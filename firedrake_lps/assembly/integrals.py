"""An integral as a coefficient of another form, which assembly keeps up to date."""

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.backend import Expr, Mesh
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection.fields import PatchField


class DomainIntegral(PatchField):
    """The operand's integral with the option `measure`, the same number in every cell."""

    def prepare(self) -> None:
        """Leave the kernel until it is needed: many fields are only templates for others."""
        self._by_cell: VectorAssembler | None = None

    def refresh(self) -> None:
        """Recompute the value."""
        if self._by_cell is None:
            test = fd.TestFunction(self.function_space())
            self._by_cell = VectorAssembler(self.operand * test * self.options["measure"])
        value = self.patches.comm.allreduce(self._by_cell(refresh=False).dat.data_ro.sum())
        self.fill(np.full(self.patches.count, value))


def domain_integral(mesh: Mesh, integrand: Expr, measure: ufl.Measure) -> Expr:
    """Return an integral that counts as given in a derivative. For multigrid to move it, the measure names no mesh."""
    if isinstance(integrand, ufl.classes.Zero):
        return integrand
    return DomainIntegral.of(Patches.of(mesh, "cell"), integrand, measure=measure)
