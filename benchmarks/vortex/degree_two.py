"""The eighth of the Taylor-Green vortex with Q2/Q2, two-level LPS and coupled Crank-Nicolson steps.

It runs with any release on the PYTHONPATH, and prints its seconds last.
"""

import sys
import time

output, cells, dt = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
sys.argv[1:] = []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import firedrake_lps as lps  # noqa: E402

mesh = lps.refine(fd.BoxMesh(*[cells // 4] * 3, *[np.pi] * 3, hexahedral=True), 2)
space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2)
mirrors = [fd.DirichletBC(space.sub(0).sub(axis), 0, (2 * axis + 1, 2 * axis + 2)) for axis in range(3)]
flow = lps.NavierStokes(fd.Function(space), nu=1 / 1600, bcs=mirrors, stabilization=lps.GradientLPS(speed=1, length=1))
x, y, z = fd.SpatialCoordinate(mesh)
flow.velocity.interpolate(fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y), 0]) * fd.cos(z))
stepper, rows = lps.TimeStepper(flow, lps.CrankNicolson(), dt, rtol=1e-3), [(0, 0.125)]
while stepper.t < 12 - dt / 2:
    stepper.advance()
    rows.append((stepper.t, flow.diagnostics()["kinetic_energy"] / np.pi**3))
np.savetxt(output, rows, "%.8g", ",", header="t,kinetic_energy", comments="")
print(time.process_time())
