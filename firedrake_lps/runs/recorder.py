"""What a run notes at each step: the history's row, the averages and the snapshots."""

import logging
import numbers
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_lps.backend import is_real
from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.models.model import by_distinct_names
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs.options import Records
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.plain import as_numbers
from firedrake_lps.runs.storage.series import FieldSeries
from firedrake_lps.runs.timetable import Timetable
from firedrake_lps.solvers.steady import Statistics

UNRESOLVED = "unresolved_share"


class Recorder:
    """Writes the history and the ParaView series."""

    def __init__(self, folder: RunFolder, timetable: Timetable, records: Records) -> None:
        self.folder, self.timetable, self.records, stepper = folder, timetable, records, timetable.stepper
        self._stepper, self._comm = stepper, stepper.model.mesh.comm
        self.last_recorded: int | None = None
        self._series = None
        is_asked_for = bool(timetable.fields_every or timetable.fields_interval)
        if timetable.fields_every != 0 and self._has_vtk(required=is_asked_for):
            means = [(f"mean_{name}", average.mean) for name, average in records.averages.items()]
            fields = [(name, f) for name, f in stepper.model.fields.items() if not is_real(f.function_space())]
            self._series = FieldSeries(folder, by_distinct_names([*fields, *means]), records.fields_format, self._comm)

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
        with stop_annotating():
            diagnostics = stepper.model.diagnostics()
        measured = [("step", stepper.step), ("t", stepper.t), *diagnostics.items()]
        extra = [(name, column()) for name, column in self.records.columns.items()]
        optional = self._optional_columns(diagnostics)
        work = [*vars(statistics).items(), ("seconds", time.perf_counter() - began)]
        row = [entry for name, value in (*measured, *work, *extra) for entry in _entries(str(name), value)]
        ((name, count),) = Counter(name for name, _ in row).most_common(1)
        if count > 1:
            raise InputError(f"the history already has a column {name!r}. Give yours another name.")
        on_root(self._comm, lambda: history.append_row(self.folder.history, dict(row), optional))
        self.last_recorded = stepper.step
        if self._series is not None and self.timetable.has_snapshot():
            self._series.write(stepper.step, stepper.t)

    def _optional_columns(self, diagnostics: Mapping[str, float]) -> dict[str, float]:
        """Return the columns that come last, and give way to a user's of the same name."""
        stepper, rate = self._stepper, self._stepper.model._courant_rate()
        dt = stepper.last_dt or stepper.dt
        columns = {"dt": dt, "courant": rate and dt * rate, UNRESOLVED: stepper.model._unresolved_share(diagnostics)}
        return {name: float(value) for name, value in columns.items() if value is not None}


def _entries(name: str, value: Any) -> list[tuple[str, float]]:
    """Return a number under its name, and an array's entries as ``name_0``, ``name_1``, ..."""
    if isinstance(value, numbers.Integral):
        return [(name, int(value))]
    try:
        values = as_numbers(value)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the column {name!r} must be a real number or an array of them, not {value!r}") from error
    return [("_".join([name, *map(str, index)]), float(values[index])) for index in np.ndindex(values.shape)]
