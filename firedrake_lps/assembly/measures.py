"""What the diagnostics are made of. The tape follows these, unlike the assemblers that the solvers call."""

from typing import Any

import numpy as np

from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.backend import taped


@taped("assemblies:measure")
def measure(assembler: FunctionalAssembler | VectorAssembler) -> Any:
    """Run an assembler."""
    return assembler()


@taped("readings:sums")
def weighted_sums(weights: Any, source: Any) -> np.ndarray:
    """Return, on all ranks, the sum of each rank's sparse matrix times its owned values of a Function or Cofunction."""
    return source.comm.allreduce(weights @ values_of(source))


@taped("readings:root")
def root(square: float) -> float:
    """Return the root of a square that rounding may have made negative."""
    return max(square, 0.0) ** 0.5
