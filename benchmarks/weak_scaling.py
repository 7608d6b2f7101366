"""What grows with the number of ranks when each has the same work, through a run, a resume and a picture.

The ranks may share cores: this counts, and does not time. Memory and bytes are the most on a rank, above the imports.
Run it twice, since the first run compiles.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

COARSE_CELLS = {2: {1: (4, 4), 4: (8, 8), 16: (16, 16)}, 3: {1: (2, 2, 2), 4: (4, 2, 4), 16: (8, 4, 4)}}
LEVELS = {2: 3, 3: 2}
STEPS = 4


def used():
    read = int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, read


def measure(dimension, folder):
    import firedrake as fd
    import matplotlib.figure  # noqa: F401
    import numpy as np
    import vtkmodules.vtkCommonDataModel  # noqa: F401

    import firedrake_lps as lps

    comm, _ = fd.COMM_WORLD, (lps.run, lps.plot_run, lps.NavierStokes)
    fd.PETSc.Log.begin()
    before, cells = used(), COARSE_CELLS[dimension][comm.size]
    sides = np.array(cells) / max(cells)
    box = fd.RectangleMesh(*cells, *sides, quadrilateral=True) if dimension == 2 else None
    mesh = lps.refine(box or fd.BoxMesh(*cells, *sides, hexahedral=True), LEVELS[dimension])
    case = (lps.Cavity if dimension == 2 else lps.CubicCavity)(re=1000, dt=2 / (max(cells) << LEVELS[dimension]))
    walls = tuple(tag for tag in range(1, 2 * dimension + 1) if tag != 4)
    for steps in (STEPS // 2, STEPS):
        flow = case.flow(mesh, 1e-3, {4: fd.Constant(np.eye(dimension)[0]), walls: 0}, speed=1, length=1)
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), case.dt, preset="multigrid")
        lps.run(stepper, steps * case.dt, folder, resume=True, progress=False, fields_format="vtkhdf")
    lps.plot_run(folder, comm=comm)
    memory, read = np.max(comm.allgather(np.subtract(used(), before)), axis=0) / 1e6
    step, history = fd.PETSc.Log.Event("LPSStep").getPerfInfo(), lps.read_history(folder)
    iterations = history["linear_iterations"].sum() / STEPS
    counts = [max(comm.allgather(step[name])) / STEPS for name in ("numReductions", "numMessages")]
    fd.PETSc.Sys.Print(json.dumps([flow.state.function_space().dim(), memory, read, iterations, *counts]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, choices=LEVELS, default=list(LEVELS))
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    options, sys.argv[1:] = parser.parse_args(), []
    if options.case:
        measure(int(options.case[0]), options.case[1])
        return
    print("| Dimension | Ranks | Unknowns | MB | MB read | Iterations | Reductions | Messages |\n" + "|---" * 8 + "|")
    for dimension in options.dimensions:
        for ranks in COARSE_CELLS[dimension]:
            with tempfile.TemporaryDirectory() as folder:
                command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--case", str(dimension), folder]
                found = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
            print(
                f"| {dimension} | {ranks} | "
                + " | ".join(f"{x:,.4g}" if x < 1000 else f"{x:,.0f}" for x in found)
                + " |",
                flush=True,
            )


if __name__ == "__main__":
    main()
