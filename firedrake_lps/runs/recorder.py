"""What a run notes at each step: the history's row, the averages and the snapshots."""

import logging
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs import history
from firedrake_lps.runs.folder import RunFolder
from firedrake_lps.runs.series import FieldSeries
from firedrake_lps.solvers.steady import Statistics
from firedrake_lps.timestepping.stepper import TimeStepper

Column = Callable[[], Any]
_DEFAULT_SNAPSHOTS = 20


class Recorder:
    """Writes the history and the ParaView series."""

    def __init__(
        self,
        folder: RunFolder,
        stepper: TimeStepper,
        columns: Mapping[str, Column],
        averages: Mapping[str, TimeAverage],
        fields_every: int | None,
        last_step: int,
    ) -> None:
        for name in (*columns, *averages):
            if not re.fullmatch(r"\w[\w.-]*", name):
                raise InputError(f"{name!r} cannot name a column or an average: use letters, digits and underscores")
        if not all(map(callable, columns.values())):
            raise InputError("each column must be a function of no arguments, such as a Probe or a BoundaryForce")
        self._folder, self._stepper, self._columns, self._averages = folder, stepper, columns, averages
        self._comm, self._last_step = stepper.model.mesh.comm, last_step
        self._every = max(last_step // _DEFAULT_SNAPSHOTS, 1) if fields_every is None else fields_every
        self.last_recorded: int | None = None
        self._series = None
        if self._every and self._has_vtk(required=fields_every is not None):
            means = {f"mean_{name}": average.mean for name, average in averages.items()}
            self._series = FieldSeries(folder, stepper.model.fields | means, self._comm)

    def _has_vtk(self, *, required: bool) -> bool:
        try:
            import_extra("vtkmodules.vtkCommonDataModel", "vtk")
        except InputError as error:
            if required:
                raise
            log(self._comm, logging.WARNING, f"no fields are written for ParaView: {error}")
            return False
        return True

    def rewind(self, last_step: int) -> None:
        """Forget the steps after `last_step`, which will be taken again."""
        on_root(self._comm, lambda: history.rewind(self._folder.history, last_step))
        if self._series is not None:
            self._series.rewind(last_step)

    @PETSc.Log.EventDecorator("LPSRecord")
    def record(self, statistics: Statistics, began: float) -> None:
        """Note the present step, whose work `began` at that `time.perf_counter`."""
        stepper = self._stepper
        for average in self._averages.values():
            average.update(stepper.t)
        measured = {"step": stepper.step, "t": stepper.t, **stepper.model.diagnostics()}
        extra = {key: value for name, column in self._columns.items() for key, value in _entries(name, column())}
        work = {**vars(statistics), "seconds": time.perf_counter() - began}
        if clash := extra.keys() & (measured.keys() | work.keys()):
            raise InputError(f"the history already has a column {clash.pop()!r}")
        on_root(self._comm, lambda: history.append_row(self._folder.history, measured | work | extra))
        self.last_recorded = stepper.step
        if self._series is not None and (stepper.step % self._every == 0 or stepper.step == self._last_step):
            self._series.write(stepper.step, stepper.t)


def _entries(name: str, value: Any) -> list[tuple[str, float]]:
    """Return a number under its name, and an array's entries as ``name_0``, ``name_1``, ..."""
    values = np.asarray(value, dtype=float)
    return [("_".join([name, *map(str, index)]), float(values[index])) for index in np.ndindex(values.shape)]
