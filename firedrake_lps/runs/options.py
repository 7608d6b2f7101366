"""The keywords of `run`, checked and grouped by who needs them. Nothing here needs Firedrake."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

from firedrake_lps.errors import InputError, choose, require_integer, require_positive
from firedrake_lps.runs.stopping import walltime_seconds

if TYPE_CHECKING:
    from firedrake_lps.backend import Expr
    from firedrake_lps.diagnostics.averages import Average
    from firedrake_lps.timestepping.stepper import TimeStepper

FIELD_FORMATS = ("vtu", "vtkhdf")
REFINEMENTS = {"both": (True, True), "mesh": (True, False), "step": (False, True)}  # of the mesh, and of the step
Column = Callable[[], object]


@dataclass(frozen=True)
class CheckpointPolicy:
    """When to write checkpoints, how many to keep, and when to stop."""

    checkpoint_every: int | None
    checkpoint_minutes: float
    keep_checkpoints: int
    walltime: float | str | None

    def __post_init__(self) -> None:
        if self.checkpoint_every is not None:
            require_integer("checkpoint_every", self.checkpoint_every, minimum=1)
        require_positive("checkpoint_minutes", self.checkpoint_minutes)
        require_integer("keep_checkpoints", self.keep_checkpoints, minimum=1)
        _ = self.seconds_allowed

    @property
    def seconds_allowed(self) -> float | None:
        """The wall time, if there is one."""
        return None if self.walltime is None else walltime_seconds(self.walltime)

    def is_due(self, step: int, seconds_since_last: float) -> bool:
        """Return whether a checkpoint is to be written."""
        is_late = seconds_since_last > 60 * float(self.checkpoint_minutes)
        return is_late or (self.checkpoint_every is not None and step % self.checkpoint_every == 0)


@dataclass(frozen=True)
class Records:
    """What a run notes besides the model's own diagnostics."""

    columns: Mapping[str, Column]
    averages: Mapping[str, Average]
    fields: Mapping[str, Expr]
    fields_format: str
    command: Mapping[str, object] | None

    def __post_init__(self) -> None:
        choose("fields_format", self.fields_format, dict.fromkeys(FIELD_FORMATS))
        if not all(map(callable, self.columns.values())):
            raise InputError("each column must be a function of no arguments, such as a Probe or a BoundaryForce")


@dataclass(frozen=True)
class Hooks:
    """The user's code that runs before the first step, after each, and at the end."""

    initial: Callable[[], object] | None
    callbacks: Sequence[Callable[[TimeStepper], object]]
    report: Callable[[], Mapping[str, object]] | None


class CaseKeywords(TypedDict, total=False):
    """The keywords of `run` that a case leaves to its caller."""

    resume: bool
    overwrite: bool
    columns: Mapping[str, Column] | None
    averages: Mapping[str, Average] | None
    callbacks: Sequence[Callable[[TimeStepper], object]]
    keep: Mapping[str, object] | None
    fields: Mapping[str, Expr] | None
    fields_every: int | None
    fields_interval: float | None
    fields_format: str
    checkpoint_every: int | None
    checkpoint_minutes: float
    keep_checkpoints: int
    walltime: float | str | None
    progress: bool
