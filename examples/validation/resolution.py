"""The share of unresolved dissipation beside the true error, for three flows."""

import tempfile
from pathlib import Path

import numpy as np
import reporting
from firedrake import COMM_WORLD

import firedrake_lps as lps
from firedrake_lps.cases.taylor_green import TaylorGreen

CAVITY_ENERGY = Path(__file__).parents[2] / "benchmarks/race/energy_10000.csv"
MOST_DRAG = 3.23  # the middle of Schaefer and Turek's interval


def cavity_error(summary, history):
    times, energy = np.loadtxt(CAVITY_ENERGY, delimiter=",", skiprows=1).T
    return np.abs(np.interp(times, history["t"], history["kinetic_energy"]) / energy - 1).max()


def runs(quick):
    """Yield each run's name, its case, and the function that gives its error."""
    for cells, grading in ((16, 0), (16, 0.85), (32, 0.85)) if quick else ((32, 0), (64, 0), (16, 0.85), (32, 0.85)):
        yield (
            f"cavity {cells}^2, grading {grading}",
            lps.Cavity(cells=cells, grading=grading, dt=0.1, rtol=1e-3),
            cavity_error,
        )
    if quick:
        return
    yield "cavity, the command's default", lps.Cavity.resolved(), cavity_error
    for levels in (1, 2):
        case = lps.Cylinder(levels=levels, dt=0.01, t_end=6, rtol=1e-3)
        yield (
            f"cylinder, {levels} level(s)",
            case,
            lambda summary, _: abs(summary["results"]["max_drag"] / MOST_DRAG - 1),
        )
    for cells in (8, 16):
        case = TaylorGreen(cells=cells, dt=0.2, t_end=12)
        yield f"Taylor-Green {cells}^3", case, lambda summary, _: summary["results"]["energy_error"]


def experiment(report):
    for name, case, error_of in runs(report.quick):
        with tempfile.TemporaryDirectory() as scratch:
            summary = case.run(folder := COMM_WORLD.bcast(scratch), fields_every=0, progress=False)
            report.row(f"{name}: unresolved share", summary["mean"]["unresolved_share"])
            report.row(f"{name}: error", error_of(summary, lps.read_history(folder)))
            COMM_WORLD.barrier()


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
