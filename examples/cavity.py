"""The driven cavity at Re = 10^4, as `firedrake-lps run cavity` runs it. A second call resumes."""

import numpy as np
from firedrake import *

import firedrake_lps as lps

mesh = lps.refine(UnitSquareMesh(4, 4, quadrilateral=True), 3)
knots = np.linspace(0, 1, 17)  # the patches shrink towards the walls
graded = knots - 0.95 * np.sin(2 * np.pi * knots) / (2 * np.pi)
mesh.coordinates.dat.data[:] = np.interp(mesh.coordinates.dat.data_ro, knots, graded)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 2)
z = Function(Z)
# The walls come last, so that the lid's corners are at rest.
bcs = [DirichletBC(Z.sub(0), Constant((1, 0)), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
method = lps.GradientLPS(speed=1, delta0=0.025, alpha0=2)

start = lps.NavierStokes(z, nu=1e-3, bcs=bcs, stabilization=method)
flow = lps.NavierStokes(z, nu=1e-4, bcs=bcs, stabilization=method)
stepper = lps.TimeStepper(flow, lps.CrankNicolson(), dt=0.125, rtol=1e-2)
lps.run(stepper, t_end=20, output="cavity-script", resume=True, initial=lambda: lps.solve_steady(start))
if mesh.comm.rank == 0:
    print(lps.plot_run("cavity-script"))
