"""A user's own case file, from `new` to the pictures."""

import json
import sys

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, finish, rows_in, run, start, wait_for
from matplotlib.image import imread
from PIL import Image

import firedrake_lps as lps
from firedrake_lps.cases.case import FILE_MODULE
from firedrake_lps.cli import main


@pytest.fixture
def command(folder, monkeypatch, capsys):
    """Run a command in this process, and return its status and what it has printed."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as end:
            status = end.code
        return status, "".join(capsys.readouterr())

    yield call
    sys.modules.pop(FILE_MODULE, None)


@pytest.mark.slow
def test_the_whole_way_from_a_new_file_to_a_comparison(folder):
    run(*CLI, "new", "pump", cwd=folder)
    options = ("--t-end", 4, "--dt", 0.05, "--fields-interval", 1, "--speed", 0.005)
    job = start(*CLI, "run", "pump.py", *options, "--cells", 4, "--checkpoint-every", 5, cwd=folder)
    wait_for(lambda: rows_in(folder / "pump") > 22, job)
    job.kill()
    finish(job, -9)
    assert "--case pump.py" in run(*CLI, "resume", "pump", cwd=folder, status=2)
    run(*CLI, "resume", "pump", "--case", "pump.py", cwd=folder, ranks=2)
    run(*CLI, "run", "pump.py", *options, "--cells", 4, "--output", "whole", cwd=folder)
    job = start(*CLI, "run", "pump.py", *options, "--cells", 6, "--output", "fine", cwd=folder)
    wait_for(lambda: rows_in(folder / "fine") > 1, job)
    assert lps.open_run(folder / "fine").field("velocity", 0).ufl_shape == (2,)
    assert "step 80: t = 4" in run(*CLI, "info", "fine", "--follow", cwd=folder)
    finish(job)

    resumed, whole, fine = (lps.open_run(folder / name) for name in ("pump", "whole", "fine"))
    assert resumed.history["wall_force_0"] == pytest.approx(whole.history["wall_force_0"], rel=1e-4)
    assert {0, 1, 2, 3, 4} <= set(resumed.times.round(9))
    for t in (1, 3):
        u = resumed.field("velocity", t)
        same, finer = (fd.errornorm(u, other.field("velocity", t, space=u.function_space())) for other in (whole, fine))
        assert same < 1e-5 * fd.norm(u) < finer < 0.05 * fd.norm(u)
    run(*CLI, "plot", "pump", "fine", cwd=folder)
    run(*CLI, "plot", "pump", "--field", "pressure", "--time", 2, "--mesh", "--file", "p.png", cwd=folder)
    run(*CLI, "plot", "whole", "--movie", cwd=folder)
    assert all(imread(folder / name)[..., :3].std() > 0.05 for name in ("comparison.png", "p.png"))
    assert Image.open(folder / "whole/flow.gif").n_frames == 5


@pytest.mark.slow
def test_a_new_file_runs_as_it_is_and_is_never_replaced(folder, command):
    assert command("new pump")[0] == 0
    assert "exists already" in command("new pump")[1]
    assert "would hide" in command("new random")[1]
    status, text = command("run pump.py --help")
    assert (status, "--speed X" in text, "--re " in text) == (0, True, False)
    assert command("run pump.py --cells 2 --t-end 0.2 --fields-every 0")[0] == 0
    assert command("resume pump --case pump.py --t-end 0.3")[0] == 0
    assert command("run pump.py --output pump --resume --t-end 0.4")[0] == 0
    assert lps.read_history(folder / "pump")["t"] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])
    assert "Name its file: --case pump.py" in command("run cavity --output pump --resume")[1]
    assert "cannot overwrite" in command("run pump.py --output pump --overwrite --start-from pump")[1]
    assert command("run pump.py --cells 2 --t-end 0.1 --fields-every 0 --output pump --overwrite")[0] == 0
    assert rows_in(folder / "pump") == 2


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("HEIGHT / 4", "HIGHT / 4", "NameError"),
        ("outflow=outlet", "outflow=7", "no boundary tag 7"),
        ("def model(self):", "def model(self)", "SyntaxError"),
        ("0.08, 0.02", "0.08, 1 / 0", "ZeroDivisionError"),
    ],
)
def test_an_error_shows_the_users_line_and_none_of_the_package(folder, command, right, wrong, words):
    command("new pump")
    source = (folder / "pump.py").read_text()
    (folder / "pump.py").write_text(source.replace(right, wrong))
    status, text = command("run pump.py --cells 2")
    line = source[: source.index(right)].count("\n") + 1
    assert (status, text.count('File "')) == (2, 1)
    assert f'pump.py", line {line}' in text
    assert words in text


HEADER = "from __future__ import annotations\nfrom pathlib import Path\nimport typing\nimport firedrake_lps as lps\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("open('ran', 'w')", "defines no subclass of lps.Case"),
        ("class A(lps.Cavity): pass\nclass B(lps.Cavity): pass", "defines the cases A and B"),
        ("class A(lps.Cavity):\n    dt = 0.5", "Write: dt: float = 0.5"),
        ("class A(lps.Cavity):\n    output: str = 'a'", "has --output itself"),
        ("class A(lps.Cavity):\n    table: dict = None", "the option table must be"),
        ("class A(lps.Cavity):\n    size: float", "--size has no default"),
    ],
)
def test_a_file_that_is_no_usable_case_is_refused(folder, command, source, words):
    (folder / "a.py").write_text(HEADER + source)
    status, text = command("run a.py")
    assert (status, (folder / "ran").exists()) == (2, False)
    assert words in text


OPTIONS = """
class Own(lps.Cavity):
    cells: int = 4
    share: float = lps.option(5.0, "in %")
    centre: tuple[float, float] = (0.5, 0.5)
    table: Path | None = None
    kind: typing.Literal["a", "b"] = "a"

    def report(self, flow, folder):
        return {"seen": repr((self.cells, self.centre, self.table.suffix, self.kind))}
"""


def test_options_keep_their_types_across_a_resume_and_a_file_may_have_a_built_in_name(folder, command):
    (folder / "cavity.py").write_text(HEADER + OPTIONS)
    assert "in % (default: 5.0)" in command("run cavity.py --help")[1]
    line = "run cavity.py --re 100 --t-end 0 --fields-every 0 --centre 0.1 0.2 --table a.csv --kind b --grading 0"
    assert command(line)[0] == 0
    assert "--case cavity.py" in command("resume cavity")[1]
    assert command("resume cavity --case cavity.py --t-end 0.05")[0] == 0
    results = json.loads((folder / "cavity/summary.json").read_text())["results"]
    assert results == {"seen": "(4, (0.1, 0.2), '.csv', 'b')"}
    assert np.isfinite(lps.read_history(folder / "cavity")["kinetic_energy"]).all()


ROOM = """
from firedrake import *
import firedrake_lps as lps

class Room(lps.AdaptiveCase):
    '''Air in a duct of tetrahedra with a warm floor, in SI units.'''

    def coarse_mesh(self):
        return BoxMesh(2, 1, 1, 0.02, 0.01, 0.01), {}

    def model_on(self, mesh):
        Q, (_, y, z) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh) / 0.01
        Z = VectorFunctionSpace(mesh, "CG", 2) * Q * Q
        inflow = as_vector([0.16 * y * (1 - y) * z * (1 - z), 0, 0])
        bcs = [DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, (3, 4, 5, 6)), DirichletBC(Z.sub(2), 0, 1)]
        heat = lps.Scalar("heat", diffusivity=0.026, capacity=1200, buoyancy=(0, 0, 0.033), neumann={5: 1})
        return lps.NavierStokes(Function(Z), nu=1.5e-5, density=1.2, scalars=[heat], bcs=bcs, outflow=2)

    def goal(self):
        return lambda flow: lps.BoundaryForce(flow, (3, 4, 5, 6))()[0]
"""


@pytest.mark.slow
def test_a_heated_case_in_3d_adapts_resumes_and_is_read_back(folder):
    (folder / "room.py").write_text(ROOM)
    options = ("--adapt", "--max-unknowns", 8000, "--adapt-every", 3, "--dt", 0.1, "--scheme", "bdf2")
    run(*CLI, "run", "room.py", *options, "--t-end", 0.4, cwd=folder, ranks=2)
    run(*CLI, "resume", "room", "--case", "room.py", "--t-end", 0.7, cwd=folder)
    run(*CLI, "plot", "room", "--field", "heat", "--slice", "y=0.005", "--movie", cwd=folder)
    stored = lps.open_run(folder / "room")
    energies = [fd.assemble(1.2 / 2 * stored.field("velocity", t) ** 2 * fd.dx) for t in stored.times]
    assert energies == pytest.approx(stored.history["kinetic_energy"], rel=1e-9, abs=0)
    assert len(set(stored.history["unknowns"])) > 1
