"""Runs commands as a user would, in processes of their own."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Copied before MPI starts: its variables would make a child mpiexec think that it is a rank.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PMIX_", "ORTE_", "OMPI_MCA_orte", "OMPI_MCA_ess", "OMPI_MCA_pmix", "OMPI_APP", "PYTEST_"))
} | {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",  # the same for Open MPI 5
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PYTHONFAULTHANDLER": "1",
}
PYTHON = (sys.executable,)
CLI = (*PYTHON, "-m", "firedrake_lps")
PATIENCE = 180  # seconds without a sign of life; a guard against hangs, not a measure of speed


def start(*command, cwd, ranks=1, env=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0, patience=PATIENCE):
    """Wait for a process, check its exit status, and return all that it printed."""
    printed = None
    try:
        while True:
            try:
                output = process.communicate(timeout=patience)[0]
                break
            except subprocess.TimeoutExpired as waiting:
                if (waiting.output or b"") == (printed or b""):
                    raise AssertionError(f"silent for {patience} s:\n{stacks_of(process)}") from None
                printed = waiting.output
    finally:
        process.terminate()
    assert process.returncode == status, output[-6000:]
    return re.sub(r"^compiling the kernels.*\n", "", output, flags=re.MULTILINE)  # it depends on the cache


def stacks_of(process):
    """End a process and its ranks, each of which prints its stack, and return the end of their output."""
    members = subprocess.run(["pgrep", "-s", str(process.pid)], capture_output=True, text=True).stdout.split()
    is_launcher = Path(process.args[0]).name == "mpiexec"
    if is_launcher:
        process.send_signal(signal.SIGSTOP)  # or it would kill the other ranks as soon as one has ended
    for member in set(map(int, members)) - ({process.pid} if is_launcher else set()):
        with contextlib.suppress(ProcessLookupError):
            os.kill(member, signal.SIGABRT)
        time.sleep(0.5)  # keeps the stacks apart
    process.send_signal(signal.SIGCONT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(10)
    process.kill()
    return process.communicate()[0][-20_000:]


def run(*command, status=0, **keywords):
    return finish(start(*command, **keywords), status)


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, stacks_of(process)
        time.sleep(0.01)


def rows_in(folder):
    history = Path(folder, "history.csv")
    return history.read_text().count("\n") - 1 if history.exists() else 0
