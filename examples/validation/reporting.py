"""What the validation scripts share: their command line, their table and their figures."""

import argparse
import sys
import time
from pathlib import Path

from firedrake import PETSc
from matplotlib.figure import Figure
from mpi4py import MPI


class Report:
    """Prints computed values beside published ones, and remembers them in `values`."""

    def __init__(self, folder, quick):
        self.folder, self.quick, self.values = Path(folder), quick, {}
        self.folder.mkdir(parents=True, exist_ok=True)

    def say(self, text):
        if MPI.COMM_WORLD.rank == 0:
            print(text, flush=True)

    def row(self, name, computed, published=None, *, within=None, absolute=None, at_least=None, between=None):
        """Print one value. A relative or absolute tolerance, a lower bound or an interval flags a disagreement."""
        self.values[name] = computed
        text, is_met = f"{name:58}{computed:14.6g}", True
        if published is not None:
            text += f"{published:14.6g}" + (f"{computed / published - 1:+10.2%}" if published else "")
            is_met = abs(computed - published) <= (
                absolute or (within or float("inf")) * abs(published) or float("inf")
            )
        if at_least is not None:
            text, is_met = text + f"   at least {at_least:g}", is_met and computed >= at_least
        if between is not None:
            text, is_met = text + f"   {between[0]:g} to {between[1]:g}", between[0] <= computed <= between[1]
        self.say(text + ("" if is_met or self.quick else "   DISAGREES"))

    def figure(self, rows, columns, size=(4.2, 3.4), **keywords):
        """Return a figure and its flat array of axes."""
        figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **keywords).ravel()

    def save(self, figure, name):
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(self.folder / f"{name}.png", dpi=80)


def main(experiment, description):
    """Run `experiment(report)` as a script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="coarse meshes, as in the tests")
    parser.add_argument("--output", default="validation", help="the folder for figures and runs")
    options, began = parser.parse_args(sys.argv[1:]), time.perf_counter()
    PETSc.Options().setValue("options_left", False)  # PETSc has seen these arguments too
    report = Report(options.output, options.quick)
    report.say(f"{'':58}{'computed':>14}{'published':>14}")
    experiment(report)
    report.say(f"took {time.perf_counter() - began:.0f} s")
