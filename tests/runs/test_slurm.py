"""The job script under a real Slurm."""

import json

import pytest
from commands import CLI, ROOT, rows_in, run
from slurm import GRACE, running_slurm
from test_stopping import assert_resumable

import firedrake_lps as lps

pytestmark = pytest.mark.slow
SCRIPT = ROOT / "tests/support/slow_script.py"


@pytest.fixture
def slurm(folder):
    (folder / "slurm").mkdir()
    with running_slurm(folder / "slurm") as running:
        yield running


def summary_of(folder):
    return json.loads((folder / "run/summary.json").read_text())


def wait_for_steps(slurm, folder, count=3):
    before = rows_in(folder / "run")
    slurm.wait_until(lambda: rows_in(folder / "run") >= before + count)


def test_a_chain_goes_on_until_it_is_done_and_obeys_a_stop_file_in_the_queue(slurm, folder):
    job = slurm.submit(folder, "run", "cavity", "--cells", 4, "--t-end", 50, "--fields-every", 0)
    for _ in range(2):
        wait_for_steps(slurm, folder)
        slurm("scancel", "--batch", "--signal=USR1", job)
        slurm.wait_for_state(job, "PENDING")
        assert_resumable(folder / "run")
    rows = rows_in(folder / "run")
    (folder / "run/STOP").touch()
    slurm.wait_for_state(job, "FAILED")
    assert (slurm.job(job)["ExitCode"], slurm.job(job)["Restarts"], rows_in(folder / "run")) == ("75:0", "2", rows)
    slurm.wait_for_state(slurm.submit(folder, "run", "cavity", "--t-end", 51, options=["--time=10"]), "COMPLETED")
    assert lps.read_history(folder / "run")["step"].tolist() == list(range(1021))


def test_each_task_of_an_array_has_its_own_limit_and_requeues_itself_alone(slurm, folder):
    options = ("cavity", "--cells", 4, "--re", "%a00", "--t-end", 1e4, "--fields-every", 0)
    array = slurm.submit(folder, "run-%a", *options, ranks=1, options=["--array=1-2", "--hold", "--time=60"])
    slurm("scontrol", "update", f"JobId={array}_1", "TimeLimit=0:01")  # one minute
    slurm("scontrol", "release", array)
    slurm.wait_until(lambda: min(rows_in(folder / "run-1"), rows_in(folder / "run-2")) > 3)
    assert slurm.job(f"{array}_2")["JobId"] == str(array)
    slurm.wait_until(lambda: slurm.job(f"{array}_1")["Restarts"] == "1")
    assert slurm.job(f"{array}_2")["Restarts"] == "0"
    (folder / "run-1/STOP").touch()
    slurm.wait_for_state(f"{array}_1", "FAILED")
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_2")
    slurm.wait_until(lambda: slurm.job(f"{array}_2")["Restarts"] == "1")
    assert [slurm.job(f"{array}_1")[key] for key in ("JobState", "Restarts")] == ["FAILED", "1"]
    assert json.loads((folder / "run-2/summary.json").read_text())["settings"]["nu"] == 1 / 200


def test_a_chain_that_gains_no_step_ends(slurm, folder):
    job = slurm.submit(folder, "run", "cavity", "--cells", 4, "--walltime", "00:01", ranks=1)
    slurm.wait_for_state(job, "FAILED")
    assert slurm.job(job)["Restarts"] == "1"
    assert "two jobs in a row gained no step" in (folder / "log").read_text()


def test_scancel_in_a_long_solve_keeps_the_last_step(slurm, folder):
    job = slurm.submit(folder, "run", SCRIPT, 1e4, 0)
    wait_for_steps(slurm, folder)
    (folder / "slow-solver").touch()
    slurm.wait_until((folder / "lingering").exists)
    assert "status: running (process" in run(*CLI, "info", "run", cwd=folder)
    slurm("scancel", job)
    slurm.wait_for_state(job, "CANCELLED")
    assert "stopped by SIGTERM" in (folder / "log").read_text()
    assert (summary_of(folder)["status"], slurm.job(job)["Restarts"]) == ("stopped", "0")
    assert_resumable(folder / "run")


def test_a_preempted_job_keeps_its_last_step_and_comes_back(slurm, folder):
    job = slurm.submit(folder, "run", SCRIPT, 1e4, 0)
    wait_for_steps(slurm, folder)
    (folder / "slow-solver").touch()
    slurm.wait_until((folder / "lingering").exists)
    urgent = slurm("sbatch", "--parsable", "--partition=urgent", "--ntasks=4", "--wrap=sleep 100", cwd=folder)
    slurm.wait_for_state(urgent, "RUNNING")
    assert (summary_of(folder)["status"], slurm.job(job)["Restarts"]) == ("stopped", "1")
    assert_resumable(folder / "run")
    (folder / "slow-solver").unlink()
    slurm("scancel", urgent)
    wait_for_steps(slurm, folder)


def test_scancel_in_a_callback_that_outlasts_the_grace_keeps_the_last_step(slurm, folder):
    job = slurm.submit(folder, "run", SCRIPT, 1e4, GRACE + 4)
    wait_for_steps(slurm, folder)
    (folder / "slow-callback").touch()
    slurm.wait_until((folder / "lingering").exists)
    (folder / "lingering").unlink()
    slurm.wait_until((folder / "lingering").exists)
    slurm("scancel", job)
    slurm.wait_for_state(job, "CANCELLED")
    assert (summary_of(folder)["status"], summary_of(folder)["step"]) == ("stopped", rows_in(folder / "run") - 1)
    assert_resumable(folder / "run")


def test_the_time_limit_requeues_a_job_that_sees_it_coming_and_one_that_is_killed(slurm, folder):
    jobs = {}
    for name in ("in time", "too late"):
        (folder / name).mkdir()
        jobs[name] = slurm.submit(folder / name, "run", SCRIPT, 1e4, 500, ranks=1, options=["--time=1"])
        if name == "too late":
            (folder / name / "slow-callback").touch()
    for name, reason in (("in time", "the wall time"), ("too late", "SIGTERM")):
        slurm.wait_until(lambda name=name: slurm.job(jobs[name])["Restarts"] == "1")
        slurm.wait_until(lambda name=name: summary_of(folder / name)["status"] == "stopped")
        assert summary_of(folder / name)["reason"] == reason
        slurm("scancel", jobs[name])


def test_a_case_file_and_its_study_are_requeued_and_finished(slurm, folder):
    run(*CLI, "new", "pump", cwd=folder)
    job = slurm.submit(folder, "run", "pump.py", "--cells", 2, "--t-end", 30, "--fields-every", 0)
    wait_for_steps(slurm, folder)
    slurm("scancel", "--batch", "--signal=USR1", job)
    slurm.wait_for_state(job, "COMPLETED")
    assert (slurm.job(job)["Restarts"], rows_in(folder / "run")) == ("1", 301)
    study = slurm.submit(folder, "study", "converge", "pump.py", "--cells", 2, "--t-end", 0.2, "--refine", "step")
    slurm.wait_for_state(study, "COMPLETED")
    assert "inlet_pressure" in lps.open_run(folder / "study").summary["results"]
