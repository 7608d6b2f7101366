"""Kill a run with SIGKILL at seeded random moments, and compare its end with an uninterrupted run's."""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import firedrake_lps as lps

ENVIRONMENT = {
    k: v
    for k, v in os.environ.items()
    if not k.startswith(("PMIX_", "ORTE_", "OMPI_MCA_orte", "OMPI_MCA_ess", "OMPI_MCA_pmix"))
}
CASE = ["cavity", "--cells", "8", "--scheme", "bdf2", "--rtol", "1e-12", "--fields-every", "0"]
DT = 0.05


def launch(ranks, *arguments):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "firedrake_lps", *map(str, arguments), "--quiet"]
    return subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, start_new_session=True)


def wait_until(condition, job):
    while not condition():
        if job.poll() is not None:
            raise RuntimeError(f"the job ended by itself, with status {job.returncode}")
        time.sleep(0.001)


def kill(job):
    """Kill the launcher and every rank at once, as a scheduler does."""
    members = subprocess.check_output(["pgrep", "-s", str(job.pid)]).split()
    for pid in members:
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    job.wait()


def survive(root, kills, seed, ranks):
    """Return how many kills fell inside a write, and the largest relative difference in the history."""
    folder, moments, inside = root / "killed", random.Random(seed), 0

    def newest():
        return max((int(path.stem.removeprefix("step_")) for path in folder.glob("checkpoints/step_*.h5")), default=-1)

    def is_writing():
        return any(folder.glob("checkpoints/.*.tmp"))

    for number in range(kills):
        before = newest()
        arguments = ("resume", folder) if number else ("run", *CASE, "--t-end", 1e4, "--output", folder)
        job = launch(1 + number % ranks, *arguments, "--checkpoint-every", 2)
        wait_until(lambda before=before: newest() > before, job)  # so it did resume
        time.sleep(moments.uniform(0, 0.3))
        if number % 2:
            wait_until(is_writing, job)
        kill(job)
        inside += is_writing()

    t_end = DT * (newest() + 4)
    for arguments in (("resume", folder), ("run", *CASE, "--output", root / "whole")):
        if launch(1, *arguments, "--t-end", t_end).wait():
            raise RuntimeError(f"{arguments[0]} failed")
    killed, whole = lps.read_history(folder), lps.read_history(root / "whole")
    np.testing.assert_array_equal(killed["step"], whole["step"])
    difference = max(
        np.abs(killed[name] / whole[name] - 1).max() for name in ("kinetic_energy", "probe_0", "divergence")
    )
    return {"kills": kills, "inside a write": inside, "steps": len(whole["step"]) - 1, "difference": float(difference)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ranks", type=int, default=3, help="successive jobs use 1, 2, ... up to this many ranks")
    with tempfile.TemporaryDirectory() as scratch:
        print(survive(Path(scratch), **vars(parser.parse_args())))
