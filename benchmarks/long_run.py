"""Memory, checkpoint size and write time over 5,000 steps with 500 checkpoints. Run it under mpiexec."""

import os
import tempfile
from pathlib import Path

from firedrake import COMM_WORLD, PETSc

import firedrake_lps as lps

STEPS, EVERY, REPORT = 5000, 10, 500


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main(folder):
    PETSc.Log.begin()
    case, spent = lps.Cavity(cells=16, solver="multigrid"), [0.0]
    stepper = case.stepper(case.model())

    def report(stepper):
        if stepper.step % REPORT == 0:
            spent.append(PETSc.Log.Event("LPSCheckpoint").getPerfInfo()["time"])
            size, memory = (
                max(folder.glob("checkpoints/step_*")).stat().st_size,
                COMM_WORLD.allreduce(resident_megabytes()),
            )
            PETSc.Sys.Print(
                f"{stepper.step:6} {memory:12.1f} {size:16} {(spent[-1] - spent[-2]) * EVERY / REPORT:14.3f}"
            )

    PETSc.Sys.Print("  step   memory, MB   checkpoint, B   write time, s")
    options = {"checkpoint_every": EVERY, "callbacks": [report], "progress": False}
    lps.run(stepper, STEPS * case.dt, folder, **options, **case.records(stepper))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(COMM_WORLD.bcast(scratch)))
