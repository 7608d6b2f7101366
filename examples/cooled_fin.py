"""Conjugate heat transfer in SI units: a chip heats an aluminium fin, and air carries the heat away."""

from pathlib import Path

from firedrake import *

import firedrake_lps as lps

mesh = lps.refine(lps.read_mesh(Path(__file__).with_name("fin.geo"), scale=1e-3))
tags, y = lps.tags(mesh), SpatialCoordinate(mesh)[1]
W = FunctionSpace(mesh, "CG", 2)
Z = VectorFunctionSpace(mesh, "CG", 2) * W * W  # velocity, pressure, temperature

heat = lps.Scalar(
    "temperature",
    diffusivity=lps.by_region(mesh, {"fin": 200, "air": 0.026}),  # W / (m K)
    capacity=lps.by_region(mesh, {"fin": 2.4e6, "air": 1.2e3}),  # J / (m^3 K)
    buoyancy=(0, 9.81 / 293),
    reference=293,
    neumann={"chip": 500},  # W / m^2
    robin={"case": (10, 293)},
)
bcs = [
    DirichletBC(Z.sub(0), as_vector([0.4 * y * (0.03 - y) / 0.03**2, 0]), tags["inlet"]),
    DirichletBC(Z.sub(0), 0, (tags["floor"], tags["case"])),
    DirichletBC(Z.sub(2), 293, tags["inlet"]),
]
flow = lps.NavierStokes(Function(Z), nu=1.5e-5, scalars=[heat], solid="fin", bcs=bcs, outflow="outlet")
flow.fields["temperature"].assign(293)
lps.solve_steady(flow)

given_off = lps.BoundaryFlux(flow, "fin", "temperature")()
tip = lps.Probe(flow.fields["temperature"], (0.032, 0.015))()
PETSc.Sys.Print(f"the fin gives off {given_off:.4f} W/m, and its tip is at {tip:.1f} K")
VTKFile("fin.pvd").write(*(field for field in flow.fields.values()))
