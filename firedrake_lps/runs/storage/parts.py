"""What a checkpoint is made of: parts that each save and restore one object."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import firedrake as fd
import numpy as np

Values = Mapping[str, Any]


@dataclass(frozen=True)
class Saved:
    """An object's present state: plain values, and by their names in the file, Functions and shared arrays."""

    values: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, fd.Function] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Restoration:
    """The Functions to fill from the file, and what to do once all parts have theirs."""

    functions: dict[str, fd.Function] = field(default_factory=dict)
    finish: Callable[[], None] = lambda: None


class Part(Protocol):
    """Saves and restores an object. All methods are collective."""

    def save(self) -> Saved:
        """Return its present state."""

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values, or raise `CheckpointError`. The object is not yet changed."""


def plain_parts(function: fd.Function | fd.Cofunction) -> list[fd.Function]:
    """Return the parts of a Function, or those of a Cofunction as Functions with the same data."""
    if isinstance(function, fd.Cofunction):
        return [fd.Function(part.function_space().dual(), val=part.dat) for part in function.subfunctions]
    return list(function.subfunctions)
