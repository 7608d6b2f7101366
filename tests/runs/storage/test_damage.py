"""A run folder after a power cut, a spreadsheet or a file manager."""

import json
import re
import shutil
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from problems import unit_mesh

import firedrake_lps as lps
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.info import describe
from firedrake_lps.runs.storage.folder import RunFolder

pytestmark = pytest.mark.mpi
COMM = fd.COMM_WORLD


def run(folder, t_end, **keywords):
    u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1))
    model = lps.Model(u, (lps.Dt(u) - 1) * fd.TestFunction(u.function_space()) * fd.dx(degree=2))
    stepper = lps.TimeStepper(model, lps.BDF2(), 0.1)
    columns = {"größe, 1": lambda: 1234.5 - 1e3 * stepper.t, "gap": lambda: np.nan}
    return lps.run(
        stepper, t_end, folder, resume=True, progress=False, columns=columns, **{"fields_every": 1} | keywords
    )


def edit(path, change):
    """Apply a change to a file's text, and return the new bytes."""

    def write():
        changed = change(path.read_text())
        path.write_bytes(changed if isinstance(changed, bytes) else changed.encode())
        return path.read_bytes()

    return on_root(COMM, write)


def rows(change):
    def edited(text):
        header, *lines = text.splitlines()
        return "\n".join(change(header, lines)) + "\n"

    return edited


def german(line):
    return line.replace(",", ";").replace(".", ",")


SAVED = {
    "newest first": rows(lambda header, lines: [header, *lines[::-1]]),
    "sorted with its header": rows(lambda header, lines: [*lines[::-1], header]),
    "sorted, with no last line end": lambda text: rows(lambda header, lines: [header, *lines[::-1]])(text).rstrip(),
    "semicolons and decimal commas": lambda text: (
        rows(lambda header, lines: [header.replace(",", ";").replace("; ", ", "), *map(german, lines)])(text)
    ).encode("cp1252"),
    "tabs": lambda text: re.sub(",(?! )", "\t", text).encode("utf-16"),
    "a title and empty cells": rows(lambda header, lines: ["My run,,", ",,", *(f"{x},," for x in (header, *lines))]),
    "quotes and grouped digits": rows(
        lambda header, lines: [header, *(",".join(f'"{float(x):,}"' for x in line.split(",")) for line in lines)]
    ),
    "an index": rows(lambda header, lines: [f",{header}", *(f"{n},{line}" for n, line in enumerate(lines))]),
    "its own word for NaN": lambda text: text.replace("nan", "#NUM!"),
    "rows twice": rows(lambda header, lines: [header, *lines, *lines]),
    "zeros at the end": lambda text: text + "\0" * 200_000 + "\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_history_that_was_saved_otherwise_goes_on_and_is_kept(folder, way):
    run(folder, 0.3, fields_every=0)
    saved = edit(folder / "history.csv", SAVED[way])
    for count in (4, 6):
        history = lps.read_history(folder)
        assert history["step"].tolist() == list(range(count))
        assert history["größe, 1"] == pytest.approx(1234.5 - 100 * np.arange(count))
        assert run(folder, 0.5, fields_every=0)["mean"]["größe, 1"] == pytest.approx(984.5)
    assert [path.read_bytes() for path in folder.glob("history.*.csv")] == [saved]


@pytest.mark.parametrize(
    ("damage", "left"),
    [
        (lambda text: bytes(200_000), []),
        (lambda text: b"PK\x03\x04" + np.random.default_rng(0).bytes(5000), []),
        (lambda text: re.sub(r"(?<=\n1,0\.)(?s:.*)\n(?=2,)", "\0" * 4096, text), [0, 3]),
    ],
)
def test_a_damaged_history_keeps_what_is_left(folder, damage, left):
    run(folder, 0.3, fields_every=0)
    damaged = edit(folder / "history.csv", damage)
    assert "status: finished" in on_root(COMM, lambda: list(describe(RunFolder(folder))))
    if not left:
        with pytest.raises(lps.InputError, match=r"history\.csv is damaged"):
            lps.read_history(folder)
    COMM.barrier()
    run(folder, 0.5, fields_every=0)
    assert lps.read_history(folder)["step"].tolist() == [*left, 4, 5]
    assert (folder / "history.original-1.csv").read_bytes() == damaged


def test_a_history_may_be_saved_while_the_job_runs(folder):
    def save(stepper):
        if stepper.step == 3:
            edit(folder / "history.csv", SAVED["semicolons and decimal commas"])

    run(folder, 0.5, fields_every=0, callbacks=[save])
    assert lps.read_history(folder)["t"] == pytest.approx(np.arange(6) / 10)


def listed_times(folder):
    entries = list(ElementTree.parse(folder / "fields.pvd").iter("DataSet"))
    assert all((folder / entry.attrib["file"]).exists() for entry in entries)
    return [float(entry.attrib["timestep"]) for entry in entries]


def test_a_file_managers_copies_are_left_alone(folder):
    def copy_everything():
        for path in [path for path in folder.rglob("*") if path.name.startswith(("step_", "history", "summary"))]:
            for name in (f"{path.stem} copy{path.suffix}", f"{path.stem} (1){path.suffix}", f"._{path.name}"):
                (shutil.copytree if path.is_dir() else shutil.copy)(path, path.with_name(name))
        (folder / "checkpoints/step_00000003.h5").unlink()
        return [path for path in folder.glob("*/*") if " " in path.name or path.name.startswith("._")]

    run(folder, 0.3, checkpoint_every=2)
    copies = on_root(COMM, copy_everything)
    run(folder, 0.5)
    assert listed_times(folder) == pytest.approx(np.arange(6) / 10)
    assert all(path.exists() for path in copies)


def test_a_lost_index_is_rebuilt_without_the_lost_snapshots(folder):
    def cut_power():
        for path in (folder / "fields.pvd", folder / "summary.json", *folder.glob("fields/**/step_00000002*.*")):
            path.write_bytes(bytes(path.stat().st_size))

    run(folder, 0.3)
    on_root(COMM, cut_power)
    run(folder, 0.4)
    assert listed_times(folder) == pytest.approx([0, 0.1, 0.3, 0.4])


@pytest.mark.parametrize("value", [None, "text", [1]])
def test_info_reads_a_summary_with_any_values(folder, value):
    run(folder, 0.1, fields_every=0)
    edit(folder / "summary.json", lambda text: json.dumps(dict.fromkeys(json.loads(text), value)))
    assert "progress: step 1, t = 0.1, in " in "\n".join(describe(RunFolder(folder)))
