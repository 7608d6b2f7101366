"""What a long steady solve says while it works."""

import time

from firedrake_lps.models.model import Model
from firedrake_lps.parallel import show

_QUIET_SECONDS = 5.0  # before the first line, and between two


class SteadyProgress:
    """Prints on rank 0 each stage of a continuation, and else a line every few seconds."""

    def __init__(self, model: Model, *, enabled: bool) -> None:
        self._model = model
        self._enabled = enabled
        self._shown = time.monotonic()
        self._line = ""

    def __call__(self, iteration: int, reduction: float) -> None:
        """Note an iterate, and its residual over the first one. Collective."""
        fluid = self._model.formulation.fluid
        reynolds = None if fluid is None else fluid.reynolds_number()
        factor = _factor(self._model)
        where = f" at {factor:.3g} times the viscosity" if factor > 1 else ""
        if reynolds:
            where = f" at Re = {reynolds:.5g}" + (f" of {reynolds * factor:.5g}" if factor > 1 else "")
        self._line = f"steady solve{where}: iteration {iteration}, residual {reduction:.1e}"
        if time.monotonic() > self._shown + _QUIET_SECONDS:
            self.show()

    def show(self, note: str = "") -> None:
        """Show the newest line, unless that is done."""
        if self._line:
            show(self._model.mesh.comm, self._line + note, enabled=self._enabled)
        self._line = ""
        self._shown = time.monotonic()


def _factor(model: Model) -> float:
    return 1.0 if model.viscosity_factor is None else float(model.viscosity_factor)
