"""Advance one run for each time scheme in the current folder to the time given. Run by test_stopping.py."""

import sys

import firedrake as fd
from problems import cavity

import firedrake_lps as lps


def advance(scheme, t_end, folder):
    coarse = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    coarse.coordinates.dat.data[:] **= 1.3
    flow = cavity(0, nu=1e-3, mesh=lps.refine(coarse, 2))
    stepper, mean = lps.TimeStepper(flow, scheme(), 0.1, rtol=1e-12, preset="multigrid"), lps.TimeAverage(flow.velocity)
    points = [(0.3, 0.9), (0.8, 0.4)]
    columns = {"z": lps.Probe(flow.state, points), "mean": lps.Probe(mean.mean, points)}
    options = {"columns": columns, "averages": {"u": mean}, "fields_every": 0, "progress": False}
    lps.run(stepper, t_end, folder, resume=True, **options)


SCHEMES = (lps.ImplicitEuler, lps.SemiImplicitEuler, lps.CrankNicolson, lps.BDF2)

if __name__ == "__main__":
    for scheme in SCHEMES:
        advance(scheme, float(sys.argv[1]), scheme.name)
