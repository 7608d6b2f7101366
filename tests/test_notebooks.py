"""The tutorials' notebooks, and a run that is interrupted in a cell."""

import base64
import os
import re
import signal
import threading

import pytest
from commands import ENVIRONMENT, PATIENCE, ROOT, rows_in

nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
pytestmark = pytest.mark.slow


def client_for(notebook, folder, **keywords):
    return nbclient.NotebookClient(notebook, timeout=4 * PATIENCE, resources={"metadata": {"path": folder}}, **keywords)


def text_of(cell):
    return "".join(output.get("text", "") for output in cell.get("outputs", []))


@pytest.mark.parametrize(
    ("name", "pattern", "value", "tolerance"),
    [
        ("first_flow", r"u = (\S+)", -0.3886, 0.02),
        ("heat", r"Nu = (\S+)", 4.519 * 1.055**0.29, 0.01),  # from Ra = 1e5 to 1.055e5, by the power law there
        ("adaptive_drag", r"drag = (\S+)", 5.579535, 1e-4),
    ],
)
def test_a_tutorial_runs_finds_its_value_and_shows_its_pictures(folder, name, pattern, value, tolerance):
    notebook = nbformat.read(ROOT / f"examples/notebooks/{name}.ipynb", as_version=4)
    client_for(notebook, folder).execute(env=ENVIRONMENT)
    text = "".join(map(text_of, notebook.cells))
    assert float(re.search(pattern, text)[1]) == pytest.approx(value, rel=tolerance)
    assert text.count("\n") < 25
    assert "under-resolved" not in text
    for cell in (cell for cell in notebook.cells if cell.source.startswith("lps.plot")):
        (output,) = cell.outputs
        assert base64.b64decode(output.data["image/png"]).startswith(b"\x89PNG")


SET_UP = """
import os, firedrake_lps as lps
case = lps.Cavity(cells=4, re=100)
stepper = case.stepper(case.model())
open("kernel", "w").write(str(os.getpid()))
"""


def test_an_interrupted_cell_leaves_a_run_that_resumes_and_a_living_kernel(folder):
    sources = [
        SET_UP,
        "lps.run(stepper, 1e4, 'run', fields_every=0, resume=True)",
        "print(lps.open_run('run').summary['status'])",
        "print(lps.run(stepper, stepper.t + 1, 'run', fields_every=0, resume=True, progress=False)['status'])",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    has_ended = threading.Event()

    def interrupt():
        while not has_ended.wait(0.05):
            if rows_in(folder / "run") > 5:
                os.killpg(int((folder / "kernel").read_text()), signal.SIGINT)  # as Jupyter's button does
                return

    threading.Thread(target=interrupt).start()
    try:
        client_for(notebook, folder, allow_errors=True).execute(env=ENVIRONMENT)
    finally:
        has_ended.set()
    _, interrupted, status, resumed = map(text_of, notebook.cells)
    assert "can be resumed" in interrupted
    assert "\r" in interrupted
    assert "To exit" not in interrupted
    assert (status, resumed.splitlines()[-1]) == ("stopped\n", "finished")
