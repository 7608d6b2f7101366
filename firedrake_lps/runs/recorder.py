"""What a run notes at each step: the history's row, the averages and the snapshots."""

import logging
import numbers
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_lps.adaptivity.following import Following
from firedrake_lps.adaptivity.stepper import AdaptiveMeshStepper
from firedrake_lps.assembly.arrays import scaled
from firedrake_lps.backend import is_real, storage_of
from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.diagnostics.nodal_values import NodalField
from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.models.carried import UNRESOLVED
from firedrake_lps.models.fields import distinct_names
from firedrake_lps.parallel import log, on_root
from firedrake_lps.runs.options import Records
from firedrake_lps.runs.output_schedule import OutputSchedule
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.plain import as_numbers
from firedrake_lps.runs.storage.series import FieldSeries
from firedrake_lps.runs.storage.stored_fields import StoredFields
from firedrake_lps.solvers.model_solver import Statistics


class Recorder:
    """Writes the history and the ParaView series."""

    def __init__(self, folder: RunFolder, schedule: OutputSchedule, records: Records) -> None:
        self.folder = folder
        self.schedule = schedule
        self.records = records
        self.last_recorded: int | None = None
        self._stepper = schedule.stepper
        self._comm = self._stepper.model.mesh.comm
        self._derived = {
            str(name): Following(value, partial(NodalField, subject=f"the field {name!r}"))
            for name, value in records.fields.items()
        }
        self._stale_columns: set[str] = set()
        self._stored_fields = StoredFields(folder)
        self._series = None
        is_asked_for = bool(schedule.fields_every or schedule.fields_interval)
        if schedule.fields_every != 0 and self._has_vtk(required=is_asked_for):
            self._series = FieldSeries(folder, records.fields_format, self._comm)

    def _write_snapshot(self) -> None:
        """Write the present fields, their averages and those derived from them. ParaView gets none that is a number."""
        stepper = self._stepper
        own = [(name, self._as_shown(field, field)) for name, field in stepper.model.fields.items()]
        means = [
            (label, self._as_shown(mean, average.function) if isinstance(average, TimeAverage) else mean)
            for name, average in self.records.averages.items()
            for label, mean in average.fields(name).items()
        ]
        present = {name: following() for name, following in self._derived.items()}
        derived = [entry for name, field in present.items() for entry in field.for_paraview(name, field()).items()]
        entries = [*own, *means, *derived]
        names = distinct_names([name for name, _ in entries])
        fields = {name: function for name, (_, function) in zip(names, entries, strict=True)}
        with stop_annotating():
            self._stored_fields.write(stepper.step, stepper.t, stepper.model.mesh, fields)
        if self._series is not None:
            self._series.write(stepper.step, stepper.t, {name: f for name, f in fields.items() if not is_real(f)})

    def _as_shown(self, function: fd.Function, source: fd.Function) -> fd.Function:
        """Return a field, or its mean, in the units of the output."""
        model = self._stepper.model
        for name, factor in model.formulation.output_factors.items():
            if storage_of(source) == storage_of(model.fields[name]):
                return scaled(function, factor)
        return function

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
        on_root(self._comm, lambda: self._stored_fields.rewind(last_step))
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
        self._warn_of_stale_columns(row)
        ((name, count),) = Counter(name for name, _ in row).most_common(1)
        if count > 1:
            raise InputError(f"the history already has a column {name!r}. Give yours another name.")
        on_root(self._comm, lambda: history.append_row(self.folder.history, dict(row), optional))
        self.last_recorded = stepper.step
        if self.schedule.fields_every != 0 and self.schedule.has_snapshot():
            self._write_snapshot()

    def _warn_of_stale_columns(self, row: list[tuple[str, float]]) -> None:
        if not isinstance(self._stepper, AdaptiveMeshStepper):
            return
        for name in sorted({name for name, value in row if np.isnan(value)} - self._stale_columns):
            self._stale_columns.add(name)
            message = f"the column {name!r} is NaN, as it would be if it read the model on an earlier mesh"
            log(self._comm, logging.WARNING, f"{message}. Let its function take stepper.model at each call.")

    def _optional_columns(self, diagnostics: Mapping[str, float]) -> dict[str, float]:
        """Return the columns that come last, and give way to a user's of the same name."""
        formulation = self._stepper.model.formulation
        dt = self._stepper.last_dt or self._stepper.dt
        rate = formulation.courant_rate()
        fluid = formulation.fluid
        unknowns = self._stepper.model.state.function_space().dim()
        columns = {
            "unknowns": unknowns if isinstance(self._stepper, AdaptiveMeshStepper) else None,
            "dt": dt,
            "courant": None if rate is None else dt * rate,
            UNRESOLVED: None if fluid is None else fluid.unresolved_share(diagnostics, formulation.density),
        }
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
