"""The manual builds, and its code and the examples run."""

import math
import re
import runpy
import shlex
import sys

import pytest
from commands import PYTHON, ROOT, run

import firedrake_lps as lps
from firedrake_lps.arguments import case_file_in, parser
from firedrake_lps.cases.case import FILE_MODULE
from firedrake_lps.cases.files import load_case

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
def test_sphinx_builds_without_warnings(folder):
    run(*PYTHON, "-m", "sphinx", "-W", "-q", ROOT / "docs", folder, cwd=folder)
    assert "Fluctuation" in (folder / "api.html").read_text()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_code_runs_from_top_to_bottom(page, folder):
    (folder / "page.py").write_text("\n".join(blocks(page, "python")))
    assert "Traceback" not in run(*PYTHON, "page.py", cwd=folder)


def test_the_manuals_commands_parse_and_name_files_that_exist(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setitem(sys.modules, FILE_MODULE, None)  # so that the loaded case goes with the test
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(r"firedrake-lps ((?:new|run|converge|resume|info|plot|list)\b.*)", text)
    assert len(commands) > 5
    words = [shlex.split(command.removesuffix("--help"), comments=True) for command in commands]
    own = {"pump.py": load_case(ROOT / "firedrake_lps/cases/template.txt")}
    assert all(parser(own if case_file_in(command) else None).parse_args(command).action for command in words)
    assert all((ROOT / path).exists() for path in re.findall(r"(?:examples|benchmarks)/[\w/]+\.\w+", text))


@pytest.mark.slow
def test_the_cavity_script_is_the_main_job(folder):
    run(*PYTHON, ROOT / "examples/cavity.py", cwd=folder, ranks=2)
    # On as many ranks, for the steps' solves stop early, and where they stop depends on the partition.
    command = "import firedrake_lps as lps; lps.Cavity.resolved(t_end=1).run('command', fields_every=0)"
    run(*PYTHON, "-c", command, cwd=folder, ranks=2)
    script, command = (lps.read_history(folder / name)["kinetic_energy"] for name in ("cavity-script", "command"))
    assert len(script) == 161
    assert script[:9] == pytest.approx(command, rel=1e-5)


@pytest.mark.slow
def test_the_heated_cavity_resumes_and_finds_the_nusselt_number(folder):
    script = ROOT / "examples/heated_cavity.py"
    assert len(script.read_text().splitlines()) < 80
    run(*PYTHON, script, 2, cwd=folder, ranks=2)
    run(*PYTHON, script, cwd=folder)
    assert lps.read_history(folder / "heated-cavity")["nusselt"][-1] == pytest.approx(4.519, rel=0.01)


@pytest.mark.slow
def test_the_own_form_example_beats_galerkin(folder, monkeypatch):
    monkeypatch.chdir(folder)
    errors = runpy.run_path(str(ROOT / "examples/own_form.py"))["errors"]
    assert errors["LPS"] < 0.05 * errors["Galerkin"]


@pytest.mark.slow
def test_the_pipe_example_needs_no_direct_solver_and_conserves_mass(folder):
    output = run(*PYTHON, ROOT / "examples/pipe_with_sphere.py", cwd=folder, ranks=2)
    assert "by the multigrid solver" in output
    assert "stalled" not in output
    history = lps.read_history(folder / "pipe")
    assert history["outflow"] == pytest.approx(history["inflow"], rel=1e-6)
    assert history["force_0"] == pytest.approx(history["force_0"][0], rel=1e-4)  # the flow is steady
    assert history["force_0"][0] > 6 * math.pi * 1e-6 * 2e-3 * 1e-2  # walls and inertia add to Stokes' drag


@pytest.mark.slow
def test_the_gmsh_tutorial_finds_the_drag(folder):
    run("gmsh", "-2", ROOT / "examples/channel.geo", "-o", "channel.msh", cwd=folder)
    output = run(*PYTHON, ROOT / "examples/cylinder_from_gmsh.py", cwd=folder, ranks=2)
    assert float(re.search(r"drag coefficient ([\d.]+)", output)[1]) == pytest.approx(5.5795, rel=2e-3)
    assert lps.read_history(folder / "channel")["outflow"] == pytest.approx(0.082, rel=1e-4)


@pytest.mark.slow
def test_the_inverse_example_recovers_its_viscosity_and_inflow(folder):
    output = run(*PYTHON, ROOT / "examples/recover_inflow.py", cwd=folder, ranks=2)
    found = re.search(r"viscosity and inflow: (.*)", output)[1].split()
    assert [*map(float, found)] == pytest.approx([1, 1, 0.3], abs=0.005)


@pytest.mark.slow
def test_the_fin_gives_off_the_heat_of_its_chip(folder):
    output = run(*PYTHON, ROOT / "examples/cooled_fin.py", cwd=folder, ranks=2)
    assert float(re.search(r"gives off ([\d.]+)", output)[1]) == pytest.approx(500 * 0.004, rel=1e-3)
