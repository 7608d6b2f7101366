"""Error against core seconds for the eighth of the Taylor-Green vortex, to t = 12, here and in other codes.

Our seconds are those of the whole command, with cached kernels. Results are kept in a file, so that a second call goes
on where the first has ended.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import firedrake_lps as lps
from firedrake_lps.cases.taylor_green import energy_error

HERE = Path(__file__).parent
# The cheapest settings found for each code, from coarse to fine.
SETTINGS = {
    "firedrake_lps": (
        "--nodes 32",
        "--nodes 48",
        "--nodes 64",
        "--nodes 96",
    ),
    "firedrake_lps, coupled": ("--nodes 48 --pair 4/4 --scheme crank-nicolson --solver multigrid --dt 0.16",),
    "NGSolve": ("--cells 6 --order 2 --dt 0.02", "--cells 6 --order 3 --dt 0.0125"),
    "Nektar++": ("--cells 3 --degree 4 --dt 0.04",),
    "Fourier": ("--nodes 32 --dt 0.15", "--nodes 48 --dt 0.1", "--nodes 64 --dt 0.075"),
}


def measured(*command):
    """Return a process's output, its processor seconds and its peak memory in GB."""
    process = subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def ours(options, folder):
    command = [sys.executable, "-m", "firedrake_lps", "run", "taylor-green", "--symmetric", "--quiet", *options]
    measured(*command, "--fields-every", 0, "--t-end", 0.01, "--output", folder / "warm")
    _, seconds, memory = measured(*command, "--fields-every", 0, "--t-end", 12, "--output", folder / "run")
    history = lps.read_history(folder / "run")
    return energy_error(history["t"], history["kinetic_energy"] / np.pi**3), seconds, memory


def theirs(python, script, options, folder):
    output, _, memory = measured(python, HERE / script, folder / "energy.csv", *options)
    curve = np.loadtxt(folder / "energy.csv", delimiter=",", skiprows=1).T
    return energy_error(*curve), float(output.split()[-1]), memory


def draw(results, picture):
    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    for code, rows in results.items():
        errors, seconds, _ = np.transpose(sorted(rows.values(), key=lambda row: row[1]))
        axes.loglog(seconds, 100 * errors, "o--" if code == "Fourier" else "o-", label=code)
    axes.set(xlabel="core seconds", ylabel="largest error of the energy, % of its start")
    axes.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes.set_yticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    axes.figure.savefig(picture, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment with NGSolve")
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=SETTINGS, help="the codes to run")
    parser.add_argument("--results", type=Path, default=Path("vortex_race.json"))
    parser.add_argument("--picture", default="vortex_race.png")
    given = parser.parse_args()
    peers = {
        "NGSolve": (given.python, "in_ngsolve.py"),
        "Nektar++": (sys.executable, "in_nektar.py"),
        "Fourier": (sys.executable, "fourier.py"),
    }
    results = json.loads(given.results.read_text()) if given.results.exists() else {}
    print("| Code | Options | Error | Seconds | Peak GB |\n|---|---|---|---|---|")
    for code in given.only:
        for setting in SETTINGS[code]:
            if setting not in results.setdefault(code, {}):
                with tempfile.TemporaryDirectory() as folder:
                    arguments = setting.split(), Path(folder)
                    results[code][setting] = theirs(*peers[code], *arguments) if code in peers else ours(*arguments)
                given.results.write_text(json.dumps(results))
            error, seconds, memory = results[code][setting]
            print(f"| {code} | `{setting}` | {error:.1%} | {seconds:.3g} | {memory:.2f} |", flush=True)
    draw(results, given.picture)


if __name__ == "__main__":
    main()
