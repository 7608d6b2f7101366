"""All the state of a stepper, at one moment."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_lps.timestepping.clock import Clock
from firedrake_lps.timestepping.record import StepRecord
from firedrake_lps.timestepping.step import Past


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a failed step goes back to, what a checkpoint stores, and what the tape follows.

    Attributes
    ----------
    must_start
        Whether a consistent start is still due.
    control
        What steps that adapt know of the earlier ones.
    last_step
        The step that has led here, for forces and fluxes. It is not stored.
    mesh_number
        Which of the stepper's meshes the states live on. Nor is this.
    """

    past: Past
    clock: Clock
    must_start: bool
    control: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    last_step: StepRecord | None = None
    mesh_number: int = 0

    def earlier_arrays(self) -> list[np.ndarray]:
        """Return the arrays besides the present state: the states before it, and then any rate."""
        rates = [] if self.past.rate is None else [self.past.rate]
        return [*self.past.states[1:], *rates]

    def plain_values(self) -> dict[str, Any]:
        """Return all else."""
        return {
            "clock": dataclasses.asdict(self.clock),
            "steps": self.past.steps,
            "smooth": self.past.smooth,
            "must_start": self.must_start,
            **self.control,
        }

    def with_contents(self, values: Mapping[str, Any], arrays: Sequence[np.ndarray], *, has_rate: bool) -> "Snapshot":
        """Return one of `plain_values`, and of the present state and the `earlier_arrays`. This one fills any gaps."""
        rate = arrays[-1] if has_rate and len(arrays) > 1 else None
        states = tuple(arrays if rate is None else arrays[:-1])
        past = Past(states, tuple(values["steps"]), values.get("smooth", 0), rate).newest(len(states))
        control = {name: values[name] for name in ("controller", "largest_sizes", "levels") if name in values}
        must_start = values.get("must_start", self.must_start)
        return Snapshot(past, Clock(**values["clock"]), must_start, control, mesh_number=self.mesh_number)
