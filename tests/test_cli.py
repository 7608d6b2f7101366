"""The command line, and the main job's figures."""

import json

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, PYTHON, ROOT, run
from matplotlib.image import imread

import firedrake_lps as lps
from firedrake_lps.cases import all_cases
from firedrake_lps.cli import main
from firedrake_lps.runs.stopping import walltime_seconds

COLUMNS = (
    "step,t,kinetic_energy,physical_dissipation,artificial_dissipation,divergence,"
    "nonlinear_iterations,linear_iterations,seconds"
)
# From a separate NumPy implementation: the first and the mean physical dissipation, the first and
# the last kinetic energy, and the mean artificial dissipation.
REFERENCE = {
    8: (0.03927, 0.04086, 0.03689, 0.03832, 0.4263),
    16: (0.04826, 0.05522, 0.04916, 0.07146, 0.3041),
    32: (0.05478, 0.07072, 0.04502, 0.05847, 0.2145),
}


@pytest.mark.parametrize(
    ("cells", "ranks"), [(32, 1), *(pytest.param(*job, marks=pytest.mark.slow) for job in ((8, 2), (16, 1)))]
)
def test_the_main_job(folder, cells, ranks):
    options = ("--cells", cells, "--delta0", 1, "--alpha0", 1, "--convection", "convective")
    output = run(*CLI, "run", "cavity", *options, cwd=folder, ranks=ranks)
    assert output.count("step 400/400") == 1
    assert "\r" not in output
    assert output.count("under-resolved") == 1
    job = folder / "cavity"
    history, summary = lps.read_history(job), json.loads((job / "summary.json").read_text())
    assert ",".join(history).startswith(COLUMNS)
    assert history["t"] == pytest.approx(0.05 * np.arange(401))
    physical, energy = history["physical_dissipation"], history["kinetic_energy"]
    found = physical[0], summary["mean"]["physical_dissipation"], energy[0], energy[-1]
    assert found == pytest.approx(REFERENCE[cells][:4], rel=0.01)
    assert summary["mean"]["artificial_dissipation"] == pytest.approx(REFERENCE[cells][4], rel=0.05)
    lines = np.genfromtxt(job / "centerlines.csv", delimiter=",", names=True)
    assert (lines.dtype.names, len(lines), lines["u"][-1]) == (("s", "u", "v"), 1001, pytest.approx(1))
    assert all((job / name).stat().st_size for name in ("flow.png", "fields.pvd", "checkpoints/step_00000400.h5"))


@pytest.mark.slow
@pytest.mark.parametrize("re", [10_000, 5000, 7500])
def test_the_default_run_is_within_one_percent_and_does_not_warn(folder, re):
    assert "under-resolved" not in run(*CLI, "run", "cavity", "--re", re, "--fields-every", 0, cwd=folder)
    history, (t, energy) = lps.read_history(folder / "cavity"), reference_energy(re)
    assert np.interp(t, history["t"], history["kinetic_energy"]) == pytest.approx(energy, rel=0.01)


def reference_energy(re):
    return np.loadtxt(ROOT / f"benchmarks/race/energy_{re}.csv", delimiter=",", skiprows=1).T


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--cells 7", "--cells must be even"),
        ("--dt 0", "--dt must be"),
        ("--dt nan", "--dt must be"),
        ("--tolerance 5", "relative error"),
        ("--keep-time", "needs --start-from"),
        ("--re -5", "--re must be"),
        ("--re inf", "--re must be"),
        ("--alpha0 0", "no pressure stabilization"),
        ("--cells 65536", "GB of memory"),
        ("--scheme leapfrog", "--scheme must be one of"),
        ("--walltime soon", "HH:MM:SS"),
        ("--checkpoint-every 0", "--checkpoint-every must be"),
        ("--start-from nowhere", "nowhere"),
    ],
)
def test_bad_input_gives_status_2_and_leaves_nothing(folder, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(folder)
    assert main(["run", "cavity", *options.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_runs_are_never_overwritten_and_can_be_extended_and_drawn(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    short = ["run", "cavity", "--cells", "4", "--t-end", "0.1", "--fields-every", "0"]
    assert [main(short), main(short), main([*short, "--output", "cavity"])] == [0, 0, 2]
    assert "already holds a run" in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["cavity", "cavity-2"]
    assert [main(["resume", "cavity", "--t-end", t_end]) for t_end in ("0.2", "0.1")] == [0, 2]
    assert len(lps.read_history("cavity")["t"]) == 5
    assert [main(["plot", "cavity", "--file", "a.png"]), main(["resume", "absent"]), main(["info", "."])] == [0, 2, 2]
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_same_command_with_resume_goes_on_with_its_options(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    job = ["run", "cavity", "--output", "job", "--resume"]
    assert main([*job, "--cells", "4", "--t-end", "0.1", "--fields-every", "0"]) == 0
    assert main([*job, "--t-end", "0.2", "--dt", "0.025", "--walltime", "2-12:00"]) == 0
    assert lps.read_history("job")["t"] == pytest.approx([0, 0.05, 0.1, 0.125, 0.15, 0.175, 0.2])
    refused = {
        "nu was": [*job, "--re", "5"],
        "holds a run of cavity": ["run", "step", *job[2:]],
        "did not start from": [*job, "--start-from", "other"],
        "needs --output": ["run", "cavity", "--resume"],
    }
    for cause, command in refused.items():
        assert main(command) == 2
        assert cause in capsys.readouterr().err
    summary = json.loads((folder / "job/summary.json").read_text())
    summary["command"]["options"]["re"] = None
    (folder / "job/summary.json").write_text(json.dumps(summary))
    (folder / "job/history.csv").write_bytes(bytes(100))
    assert [main(["plot", "job"]), main(["info", "job"]), main(["resume", "job", "--t-end", "0.25"])] == [0, 0, 0]


@pytest.mark.parametrize(
    ("text", "seconds"),
    {"90": 5400, "30:00": 1800, "1:02:03": 3723, "2-12": 216000, "2-12:30": 217800, "1-0:0:1": 86401}.items(),
)
def test_a_wall_time_is_read_as_slurm_reads_it(text, seconds):
    assert walltime_seconds(text) == seconds


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(1e6, 1), (1e-3, 1e3), (1, 1)])
def test_a_domain_of_any_proportions_is_drawn(folder, sides):
    mesh = fd.RectangleMesh(12, 40, *sides, quadrilateral=True)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates / fd.Constant(max(sides)))
    model = lps.Model(u, fd.inner(lps.Dt(u) + u, fd.TestFunction(u.function_space())) * fd.dx(degree=2))
    lps.run(lps.TimeStepper(model, lps.BDF2(), 0.1), 0.1, folder, fields_every=0, progress=False)
    picture = imread(lps.plot_run(folder))[..., :3]
    assert (np.ptp(picture, axis=2) > 0.1).mean() > 0.15  # the share of pixels with a colour


def test_every_case_is_exported():
    assert all(getattr(lps, case.__name__) is case for case in all_cases().values())


@pytest.mark.slow
def test_questions_are_answered_without_firedrake(folder):
    lps.Cavity(cells=4, re=100, steady=True).run(folder / "run", fields_every=0)
    script = "from firedrake_lps.cli import *; main(['info', 'run']); main(['list']); print('firedrake' in sys.modules)"
    output = run(*PYTHON, "-c", script, cwd=folder)
    assert all(text in output for text in ("status: finished", "re: 100", "step_00000000.h5  usable", "cylinder"))
    assert output.endswith("False\n")
    assert run(*CLI, "--version", cwd=folder) == f"firedrake-lps {lps.__version__}\n"


@pytest.mark.slow
def test_the_taylor_green_vortex_begins_as_the_spectral_run_does(folder):
    assert main(["run", "taylor-green", "--cells", "12", "--t-end", "2", "--dt", "0.2", "--output", str(folder)]) == 0
    assert json.loads((folder / "summary.json").read_text())["results"]["energy_error"] < 0.02
    assert (folder / "energy.png").exists()


@pytest.mark.slow
def test_the_check_tries_an_installation_and_leaves_nothing(folder):
    output = run(*CLI, "check", cwd=folder, ranks=2)
    assert "2 rank(s) on 1 node(s)" in output
    assert output.count("with a resume as without") == 1
    assert not list(folder.iterdir())
    mismatch = run(*CLI, "check", cwd=folder, env={"SLURM_STEP_NUM_TASKS": "4"}, status=1)
    assert "started 4 ranks, but each sees 1" in mismatch


@pytest.mark.slow
def test_a_steady_case_reports_and_draws_its_leading_modes(folder):
    options = ("--re", 55, "--steady", "--levels", 2, "--eigenmodes", 2, "--output", "run")
    assert "growth rate" in run(*CLI, "run", "cylinder", *options, cwd=folder, ranks=2)
    results = json.loads((folder / "run/summary.json").read_text())["results"]
    assert results["growth_rates"][0] > 0 > results["growth_rates"][1]  # it sheds, by one mode
    assert 0.25 < results["angular_frequencies"][0] / (2 * np.pi) * 0.1 / 0.55 < 0.3
    assert (folder / "run/modes.png").stat().st_size > 10_000
    assert "--eigenmodes needs --steady" in run(*CLI, "run", "cylinder", "--eigenmodes", 2, cwd=folder, status=2)
