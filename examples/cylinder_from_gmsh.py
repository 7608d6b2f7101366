"""Flow round a cylinder at Re = 20, from channel.msh. The steady drag coefficient is 5.5795."""

from firedrake import *

import firedrake_lps as lps

mesh = lps.refine(lps.read_mesh("channel.msh"))
tags, y = lps.tags(mesh), SpatialCoordinate(mesh)[1]
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
bcs = [
    DirichletBC(Z.sub(0), as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0]), tags["inlet"]),
    DirichletBC(Z.sub(0), 0, (tags["walls"], tags["cylinder"])),
]
flow = lps.NavierStokes(Function(Z), nu=1e-3, bcs=bcs, outflow="outlet")

stepper = lps.TimeStepper(flow, lps.CrankNicolson(), dt=0.01, tolerance=1e-3)
columns = {"force": lps.BoundaryForce(stepper, "cylinder"), "outflow": lps.BoundaryFlux(stepper, "outlet")}
summary = lps.run(stepper, t_end=15, output="channel", resume=True, columns=columns)
if mesh.comm.rank == 0:
    print(f"drag coefficient {summary['last']['force_0'] / (0.2**2 * 0.1 / 2):.4f}; see {lps.plot_run('channel')}")
