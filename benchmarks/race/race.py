"""Error against seconds of stepping for the unsteady cavity, here and in NGSolve. It needs an idle machine.

The error is the largest relative distance of the kinetic energy from energy_10000.csv over 0 <= t <= 20.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import firedrake_lps as lps

HERE = Path(__file__).parent
# The cheapest settings found for each code, from coarse to fine.
OURS = (
    "--cells 16 --pair 3/3 --grading 0.96 --delta0 0.01 --alpha0 1 --dt 0.125 --rtol 1e-2",
    "",
    "--cells 24 --pair 3/3 --grading 0.96 --delta0 0.0003 --alpha0 1 --dt 0.036 --rtol 5e-2",
    "--cells 48 --grading 0.95 --delta0 0.001 --alpha0 1 --dt 0.025 --rtol 1e-2",
)
THEIRS = (
    "--cells 10 --order 3 --dt 0.00625",
    "--cells 12 --order 3 --dt 0.00625",
    "--cells 12 --order 4 --dt 0.003125",
)


def error_of(t, energy):
    times, reference = np.loadtxt(HERE / "energy_10000.csv", delimiter=",", skiprows=1).T
    return np.abs(np.interp(times, t, energy) / reference - 1).max()


def ours(options, folder):
    command = [sys.executable, "-m", "firedrake_lps", "run", "cavity", "--quiet", "--fields-every", "0"]
    subprocess.run([*command, *options.split(), "--t-end", "0.2", "--output", folder / "warm"], check=True)
    subprocess.run([*command, *options.split(), "--output", folder / "run"], check=True)
    history = lps.read_history(folder / "run")
    return history["seconds"][1:].sum(), error_of(history["t"], history["kinetic_energy"])


def theirs(python, options, folder):
    output = subprocess.check_output([python, HERE / "peer.py", folder / "peer.csv", *options.split()], text=True)
    return float(output.split()[-1]), error_of(*np.loadtxt(folder / "peer.csv", delimiter=",", skiprows=1).T)


def median_run(solve, setting, repeats):
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(solve(setting, Path(folder)))
    return np.median(runs, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment with NGSolve")
    parser.add_argument("--picture", default="race.png")
    parser.add_argument("--repeats", type=int, default=3, help="the runs of each setting, whose median counts")
    options = parser.parse_args()
    codes = {"firedrake_lps": (ours, OURS), "NGSolve": (lambda *rest: theirs(options.python, *rest), THEIRS)}
    axes = Figure(figsize=(5.5, 3.8), layout="constrained").subplots()
    print("| Code | Options | Error | Seconds |\n|---|---|---|---|")
    for name, (solve, settings) in codes.items():
        points = []
        for setting in settings:
            seconds, error = median_run(solve, setting, options.repeats)
            print(f"| {name} | {f'`{setting}`' if setting else 'none'} | {error:.2%} | {seconds:.2f} |", flush=True)
            points.append((seconds, 100 * error))
            if not setting:
                axes.annotate("default", points[-1], xytext=(6, 4), textcoords="offset points")
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.set(xlabel="seconds of stepping on one core", ylabel="largest error of the energy, %")
    for axis, ticks in ((axes.xaxis, [0.5, 1, 2, 5, 10, 20]), (axes.yaxis, [0.2, 0.4, 1, 2])):
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_ticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
