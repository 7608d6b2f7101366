"""Seconds and memory of `info`, `plot` and `open_run` on a history of a million rows with 10,000 snapshots."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.history import read_history

ROWS, SNAPSHOTS = 1_000_000, 10_000
COMMAND = (sys.executable, "-m", "firedrake_lps")
OPEN = "import firedrake_lps as lps; run = lps.open_run('.'); assert len(run.times) > 9999; run.history['t'].max()"


def lengthen(run):
    """Repeat the last row, and copy the last snapshot."""
    history = read_history(run.path)
    steps = np.arange(ROWS)
    noise = 1 + 1e-3 * np.random.default_rng(0).random(ROWS)
    columns = {name: values[-1] * noise for name, values in history.items()} | {"step": steps, "t": 0.05 * steps}
    table = np.column_stack(list(columns.values()))
    np.savetxt(run.history, table, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
    last = run.snapshots()[0]
    for step in steps[:: ROWS // SNAPSHOTS][1:]:
        shutil.copy(last, run.snapshot(step))


def measure(command, folder):
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return f"{time.perf_counter() - began:.1f} | {usage.ru_maxrss / 1e3:.0f}"


def main():
    if sys.argv[1:]:  # in a process of its own, whose memory the measured ones do not inherit
        return lengthen(RunFolder(sys.argv[1]))
    with tempfile.TemporaryDirectory() as folder:
        case = ("cavity", "--cells", "8", "--re", "100", "--t-end", "0.1", "--quiet")
        subprocess.run([*COMMAND, "run", *case, "--output", folder], check=True)
        subprocess.run([sys.executable, __file__, folder], check=True)
        print(f"{Path(folder, 'history.csv').stat().st_size / 1e6:.0f} MB of history\n")
        print("| Use | Seconds | MB |\n|---|---|---|")
        uses = {
            "`info`": (*COMMAND, "info", "."),
            "`plot`": (*COMMAND, "plot", "."),
            "`open_run`, with the history and the times": (sys.executable, "-c", OPEN),
            "and a field, with Firedrake's import": (sys.executable, "-c", f"{OPEN}; run.field('velocity', 500)"),
        }
        for name, command in uses.items():
            print(f"| {name} | {measure(command, folder)} |", flush=True)


if __name__ == "__main__":
    main()
