"""A solve, steps and checkpoints, with the garbage collector as the argument says. Run by test_parallel.py."""

import gc
import sys

import firedrake as fd
from problems import cavity

import firedrake_lps as lps

collector, t_end = sys.argv[1], float(sys.argv[2])
if collector == "off" or fd.COMM_WORLD.rank > 0:
    gc.disable()
else:
    gc.set_threshold(100, 5, 5)

mesh = lps.refine(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2)
flow = cavity(0, "1/1", mesh=mesh, stabilization=lps.NodalLPS(speed=1))
stepper = lps.TimeStepper(flow, lps.ImplicitEuler(), 0.1, preset="multigrid", iteration=lps.OseenIteration())
options = {"resume": True, "fields_every": 0, "progress": False, "checkpoint_every": 1}
lps.run(stepper, t_end, "run", initial=lambda: lps.solve_steady(flow), **options)
