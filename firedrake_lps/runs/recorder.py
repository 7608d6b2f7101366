"""What a run notes at each step: the history's row, the averages and the snapshots."""

import logging
import numbers
import time
from collections import Counter
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.models.model import by_distinct_names
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs.options import Records
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.plain import as_numbers
from firedrake_lps.runs.storage.series import FieldSeries
from firedrake_lps.solvers.steady import Statistics
from firedrake_lps.timestepping.stepper import TimeStepper

_DEFAULT_SNAPSHOTS = 20


class Recorder:
    """Writes the history and the ParaView series."""

    def __init__(self, folder: RunFolder, stepper: TimeStepper, records: Records, last_step: int) -> None:
        self.folder, self.records, self._stepper, fields_every = folder, records, stepper, records.fields_every
        self._comm, self._last_step = stepper.model.mesh.comm, last_step
        self._every = max(last_step // _DEFAULT_SNAPSHOTS, 1) if fields_every is None else fields_every
        self.last_recorded: int | None = None
        self._series = None
        if self._every and self._has_vtk(required=fields_every is not None):
            means = [(f"mean_{name}", average.mean) for name, average in records.averages.items()]
            self._series = FieldSeries(folder, by_distinct_names([*stepper.model.fields.items(), *means]), self._comm)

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
        on_root(self._comm, lambda: history.rewind(self.folder, last_step))
        if self._series is not None:
            self._series.rewind(last_step)

    @PETSc.Log.EventDecorator("LPSRecord")
    def record(self, statistics: Statistics, began: float) -> None:
        """Note the present step, whose work `began` at that `time.perf_counter`."""
        stepper = self._stepper
        for average in self.records.averages.values():
            average.update(stepper.t)
        measured = [("step", stepper.step), ("t", stepper.t), *stepper.model.diagnostics().items()]
        extra = [(name, column()) for name, column in self.records.columns.items()]
        work = [*vars(statistics).items(), ("seconds", time.perf_counter() - began)]
        row = [entry for name, value in (*measured, *work, *extra) for entry in _entries(str(name), value)]
        ((name, count),) = Counter(name for name, _ in row).most_common(1)
        if count > 1:
            raise InputError(f"the history already has a column {name!r}. Give yours another name.")
        on_root(self._comm, lambda: history.append_row(self.folder.history, dict(row)))
        self.last_recorded = stepper.step
        if self._series is not None and (stepper.step % self._every == 0 or stepper.step == self._last_step):
            self._series.write(stepper.step, stepper.t)


def _entries(name: str, value: Any) -> list[tuple[str, float]]:
    """Return a number under its name, and an array's entries as ``name_0``, ``name_1``, ..."""
    if isinstance(value, numbers.Integral):
        return [(name, int(value))]
    try:
        values = as_numbers(value)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the column {name!r} must be a real number or an array of them, not {value!r}") from error
    return [("_".join([name, *map(str, index)]), float(values[index])) for index in np.ndindex(values.shape)]
