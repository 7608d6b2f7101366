"""Recover the viscosity and the inflow of a water channel from the velocity at a few probes."""

import numpy as np
from firedrake import *
from firedrake.adjoint import *

import firedrake_lps as lps

LENGTH, HEIGHT = 0.03, 0.01  # metres
mesh = lps.refine(RectangleMesh(12, 4, LENGTH, HEIGHT))
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
probes = VertexOnlyMesh(mesh, [(x * LENGTH, y * HEIGHT) for x in (0.1, 0.4, 0.8) for y in (0.2, 0.5, 0.8)])

# The optimizer wants numbers near one: the viscosity in mm^2/s, and two sine coefficients of the inflow in cm/s.
viscosity, first, second = unknowns = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(3)]
angle = pi * SpatialCoordinate(mesh)[1] / HEIGHT
inflow = 0.01 * as_vector([first * sin(angle) + second * sin(2 * angle), 0])
bcs = [DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, (3, 4))]
flow = lps.NavierStokes(Function(Z), nu=1e-6 * viscosity, bcs=bcs, outflow=2)


def simulate(values):
    """Return the velocity at the probes, in cm/s."""
    for unknown, value in zip(unknowns, values, strict=True):
        unknown.dat.data[:] = value
    lps.solve_steady(flow, progress=False)
    return assemble(interpolate(100 * split(flow.state)[0], VectorFunctionSpace(probes, "DG", 0)))


measured = simulate([1.0, 1.0, 0.3])

continue_annotation()
misfit = simulate([2.0, 0.7, 0.0]) - measured
controls = [Control(unknown, riesz_map="l2") for unknown in unknowns]  # by default SciPy's gradient is over the area
reduced = ReducedFunctional(assemble(inner(misfit, misfit) * dx), controls)
pause_annotation()

found = minimize(reduced, bounds=[[0.2, 0.1, -1], [10, 5, 1]])
PETSc.Sys.Print("viscosity and inflow:", *np.round([float(value) for value in found], 3))
