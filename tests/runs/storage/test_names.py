"""Any name and any kind of number give valid files, and no resume deletes history."""

import csv
import json
import shutil
from fractions import Fraction
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedrake_lps as lps
from firedrake_lps.runs.storage import history
from firedrake_lps.runs.storage.folder import RunFolder

NAMES = ["θ", "温度", 'a<b & "c"', "u(0,0)", "=1+1", "kg/m^3", "$\\nope$", "earlier", "field", "100%", "."]


def growth(name=None, diagnostics=lambda u: {}):
    class Growth(lps.Model):
        def diagnostics(self):
            return diagnostics(self.state)

    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2, quadrilateral=True), "CG", 1, name=name)
    u = fd.Function(space)
    return lps.TimeStepper(Growth(u, (lps.Dt(u) - 1) * fd.TestFunction(space) * fd.dx(degree=4)), lps.BDF2(), 0.1)


def run(stepper, t_end, folder, **keywords):
    return lps.run(stepper, t_end, folder, **{"resume": True, "progress": False, "fields_every": 0} | keywords)


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_every_file(folder, name):
    for t_end in (0.1, 0.2):
        stepper = growth(name, lambda u: {name: fd.assemble(u * fd.dx)})
        averages = {name: lps.TimeAverage(stepper.model.state)}
        run(stepper, t_end, folder, columns={f"{name}!": lambda: 1}, averages=averages, fields_every=1)
    assert lps.read_history(folder)[name] == pytest.approx([0, 0.1, 0.2])
    assert strict_json(folder / "summary.json")["last"][f"{name}!"] == 1
    with (folder / "history.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert ({len(row) for row in rows}, rows[0][2]) == ({8}, f"'{name}" if name[0] == "=" else name)

    snapshot = folder / list(ElementTree.parse(folder / "fields.pvd").iter("DataSet"))[-1].get("file")
    ElementTree.fromstring(snapshot.read_bytes().split(b"<AppendedData")[0] + b"</VTKFile>")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(snapshot))
    reader.Update()
    arrays = reader.GetOutput().GetPointData()
    assert [arrays.GetArray(n).GetValue(0) for n in (name, f"mean_{name}")] == pytest.approx([0.2, 0.1])

    assert lps.plot_run(folder).stat().st_size > 10_000
    other = growth(name).model
    lps.start_from(other, folder)
    assert other.state.dat.data_ro == pytest.approx(0.2)


@settings(max_examples=200)
@given(st.lists(st.text(st.sampled_from("a,\"'=-\n\r θ\u2028"), max_size=4), unique=True, max_size=3))
def test_any_columns_read_back(tmp_path_factory, names):
    folder = RunFolder(tmp_path_factory.mktemp("history"))
    for step in range(3):
        history.append_row(folder.history, {"step": step} | dict.fromkeys(names, np.inf))
    history.rewind(folder, 1)
    assert {name: len(values) for name, values in lps.read_history(folder.path).items()} == dict.fromkeys(
        ["step", *names], 2
    )


@pytest.mark.mpi
def test_any_kind_of_number(folder):
    stepper = growth(diagnostics=lambda u: values)
    real = fd.Function(fd.FunctionSpace(stepper.model.mesh, "R", 0)).assign(0.5)
    halves = [np.float32(0.5), np.longdouble(0.5), np.array(0.5), Fraction(1, 2), fd.Constant(0.5), real]
    values = {f"half {i}": half for i, half in enumerate(halves)} | {"count": np.int8(3), "is": np.True_}
    values |= {"pair": fd.Constant((1, 2)), "ratio": np.nan}
    extra = {"profile": np.zeros(2), np.int64(7): lps.Extremum(np.inf, (0.0, 1.0))}
    run(stepper, np.float32(0.2), folder, report=lambda: values | extra, command={"cells": np.int64(2)})
    summary = strict_json(folder / "summary.json")
    for part in (summary["last"], summary["results"]):
        assert [part[name] for name in values if name != "pair"] == [*[0.5] * len(halves), 3, 1, None]
    assert (summary["last"]["pair_1"], summary["results"]["profile"]) == (2, [0, 0])
    assert summary["results"]["7"] == {"value": None, "point": [0, 1]}


@pytest.mark.mpi
@pytest.mark.parametrize(("value", "cause"), [({"t": 1.0}, "already has a column 't'"), ({"a": "b"}, "real number")])
def test_a_column_that_cannot_be_recorded_is_named(folder, value, cause):
    with pytest.raises(lps.InputError, match=cause):
        run(growth(diagnostics=lambda u: value), 0.1, folder)


def all_rows(folder):
    return {line.rstrip() for path in folder.glob("history*.csv") for line in path.read_text().splitlines()[1:]}


def test_a_history_with_no_checkpoint_is_not_overwritten(folder):
    run(growth(), 0.3, folder)
    before = all_rows(folder)
    shutil.rmtree(folder / "checkpoints")
    with pytest.raises(lps.CheckpointError, match="history of 4 rows, but no checkpoint"):
        run(growth(), 0.4, folder)
    assert all_rows(folder) == before


def test_rows_beyond_the_checkpoint_are_set_aside(folder):
    run(growth(), 0.3, folder, checkpoint_every=2)
    before = all_rows(folder)
    (folder / "checkpoints/step_00000003.h5").unlink()
    run(growth(), 0.2, folder)
    assert (len(lps.read_history(folder)["t"]), all_rows(folder)) == (3, before)


EDITS = {
    "spreadsheet": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
    "a remark": lambda text: text.replace("\n1,", "\n# looks right\n1,").encode(),
    "format 1": lambda text: text.replace('"', "").replace(",7.0,", ",np.float64(7.0),").encode(),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_history_that_was_written_otherwise_stays_whole(folder, edit):
    def diagnostics(u):
        return {"mass": 1.0, "u(0,0)": 7.0, "last": 1.0}

    run(growth(diagnostics=diagnostics), 0.2, folder)
    path = folder / "history.csv"
    path.write_bytes(EDITS[edit](path.read_text()))
    run(growth(diagnostics=diagnostics), 0.4, folder)
    assert lps.read_history(folder)["u(0,0)"].tolist() == [7] * 5
    assert ("looks right" in path.read_text()) == (edit == "a remark")
