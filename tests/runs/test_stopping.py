"""Real processes, real signals: stopping, killing, and resuming on other numbers of ranks."""

import os
import signal
import subprocess

import kills
import pytest
import rank_changes
import test_restart
from commands import CLI, PYTHON, ROOT, finish, rows_in, run, start, wait_for

import firedrake_lps as lps

pytestmark = pytest.mark.slow
ENDLESS = ("run", "cavity", "--cells", 4, "--t-end", 1e5, "--output", "run", "--fields-every", 0)


def assert_resumable(folder):
    steps = lps.read_history(folder)["step"]
    assert steps.tolist() == list(range(len(steps)))
    assert (folder / f"checkpoints/step_{len(steps) - 1:08d}.h5").exists()


def wait_for_steps(folder, process):
    before = rows_in(folder)
    wait_for(lambda: rows_in(folder) > before + 2, process)


def test_one_two_three_and_one_ranks_match_the_uninterrupted_run(folder):
    for ranks, t_end in ((1, 0.2), (2, 0.4), (3, 0.6), (1, 0.8)):
        run(*PYTHON, ROOT / "tests/support/rank_changes.py", t_end, cwd=folder, ranks=ranks)
    for scheme in rank_changes.SCHEMES:
        rank_changes.advance(scheme, 0.8, folder / f"whole-{scheme.name}")
        whole, parts = (lps.read_history(folder / f"{prefix}{scheme.name}") for prefix in ("whole-", ""))
        for column in whole.keys() - {"seconds", "nonlinear_iterations", "linear_iterations"}:
            assert parts[column] == pytest.approx(whole[column], rel=1e-8, abs=1e-11), (scheme.name, column)


EVERY_MESH = """
import firedrake_lps as lps, test_restart
for setup in test_restart.SETUPS:
    stepper, averages = test_restart.stirred(setup)
    lps.run(stepper, 0.4, setup, resume=True, averages=averages, **test_restart.QUIET)
"""


def test_every_kind_of_mesh_and_element_resumes_on_other_ranks(folder):
    expected = {}
    for setup in test_restart.SETUPS:
        stepper, averages = test_restart.stirred(setup)
        lps.run(stepper, 0.2, folder / setup, averages=averages, **test_restart.QUIET)
        stepper.advance()
        stepper.advance()
        expected[setup] = pytest.approx(stepper.model.diagnostics()["kinetic_energy"], rel=1e-8)
    run(
        *PYTHON,
        "-c",
        EVERY_MESH,
        cwd=folder,
        ranks=2,
        env={"PYTHONPATH": f"{ROOT}:{ROOT / 'tests/support'}:{ROOT / 'tests/runs'}"},
    )
    assert {setup: lps.read_history(folder / setup)["kinetic_energy"][-1] for setup in expected} == expected


def test_each_request_to_stop_leaves_a_resumable_run(folder):
    requests = {
        "SIGTERM": lambda job: job.send_signal(signal.SIGTERM),
        "SIGINT": lambda job: job.send_signal(signal.SIGINT),
        "the STOP file": lambda job: (folder / "run/STOP").touch(),
    }
    for index, (reason, request) in enumerate(requests.items()):
        job = start(*CLI, *(("resume", "run") if index else ENDLESS), cwd=folder)
        wait_for_steps(folder / "run", job)
        if index == 0:
            assert "in use by another job" in run(*CLI, "resume", "run", cwd=folder, status=2)
            assert "status: running" in run(*CLI, "info", "run", cwd=folder)
        request(job)
        assert f"stopped by {reason}" in finish(job, 75)
        assert_resumable(folder / "run")
    assert "stopped by the wall time" in run(*CLI, "resume", "run", "--walltime", "00:00:05", cwd=folder, status=75)
    assert_resumable(folder / "run")


def test_a_signal_to_one_rank_stops_all(folder):
    job = start(*CLI, *ENDLESS, cwd=folder, ranks=2)
    wait_for_steps(folder / "run", job)
    os.kill(max(map(int, subprocess.check_output(["pgrep", "-P", str(job.pid)]).split())), signal.SIGUSR1)
    assert finish(job, 75).count("stopped by SIGUSR1") == 1
    assert_resumable(folder / "run")


def test_killed_jobs_resume(folder):
    outcome = kills.survive(folder, kills=4, seed=1, ranks=1)
    assert outcome["inside a write"] >= 1
    assert outcome["difference"] < 1e-8


def with_trouble(statement):
    """Return a script whose callback runs a statement after step 3."""
    return f"""
import resource, firedrake as fd, firedrake_lps as lps
def trouble(stepper):
    if stepper.step == 3:
        {statement}
case = lps.Cavity(cells=4)
lps.run(case.stepper(case.model()), 1, "run", callbacks=[trouble], checkpoint_every=2, fields_every=0)
"""


DISK_FILLS = with_trouble("resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))")  # less than a checkpoint
ONE_RANK_FAILS = with_trouble("assert fd.COMM_WORLD.rank != 1, 'only here'")


def test_a_full_disk_ends_the_job_and_spares_the_checkpoints(folder):
    assert "cannot write a checkpoint" in run(*PYTHON, "-c", DISK_FILLS, cwd=folder, ranks=2, status=1)
    assert "step_00000002.h5  usable" in run(*CLI, "info", "run", cwd=folder)


def test_an_unwritable_folder_is_named_once(folder):
    (folder / "file").touch()
    output = run(*CLI, "run", "cavity", "--cells", 4, "--output", "file/run", cwd=folder, ranks=2, status=1)
    assert output.count("cannot write to file/run") == 1


def test_an_error_on_one_rank_ends_the_job(folder):
    assert "only here" in run(*PYTHON, "-c", ONE_RANK_FAILS, cwd=folder, ranks=2, status=1)
    assert "step_00000002.h5  usable" in run(*CLI, "info", "run", cwd=folder)
