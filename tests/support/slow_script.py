"""A user's script whose steps can be made slow: while the file `slow-solver` or `slow-callback` exists."""

import sys
import time
from pathlib import Path

import firedrake as fd

import firedrake_lps as lps


def linger(name, seconds):
    if Path(name).exists():
        Path("lingering").touch()
        time.sleep(seconds)


class Sluggish:
    def apply(self, pc, x, y):
        linger("slow-solver", 1)
        x.copy(y)


space = fd.FunctionSpace(mesh := fd.UnitSquareMesh(8, 8), "CG", 1)
u = fd.Function(space)
model = lps.ConvectionDiffusion(u, nu=0.1, wind=(1, 0), forcing=fd.sin(20 * (t := fd.Constant(0))), time=t)
parameters = {"pc_type": "python", "pc_python_type": "__main__.Sluggish", "ksp_type": "fgmres", "ksp_max_it": 500}
stepper = lps.TimeStepper(model, lps.BDF2(), 0.1, solver_parameters=parameters | {"mat_type": "aij"})
callbacks = [lambda _: time.sleep(0.05), lambda _: linger("slow-callback", float(sys.argv[2]))]
lps.run(stepper, float(sys.argv[1]), "run", resume=True, callbacks=callbacks, fields_every=0, progress=False)
