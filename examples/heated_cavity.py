"""The differentially heated cavity at Ra = 10^5: the Boussinesq equations, as a Model of your own.

Usage: heated_cavity.py [T_END]. A second call resumes, on any number of ranks.
De Vahl Davis (1983) gives a steady Nusselt number of 4.519.
"""

import sys

from firedrake import *

import firedrake_lps as lps

rayleigh, prandtl = 1e5, 0.71
nu, diffusivity = sqrt(prandtl / rayleigh), 1 / sqrt(prandtl * rayleigh)  # in units of the free-fall speed

coarse = UnitSquareMesh(6, 6, quadrilateral=True)
coarse.coordinates.interpolate(as_vector([s - 0.1 * sin(2 * pi * s) for s in SpatialCoordinate(coarse)]))
mesh = lps.refine(coarse, 2)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 2)
z = Function(Z)
(u, p, T), (v, q, w) = split(z), TestFunctions(Z)
wind = lps.lagged(u)

F = (
    inner(lps.Dt(u) + dot(grad(u), wind), v) + nu * inner(grad(u), grad(v)) - p * div(v) - T * v[1]
    + q * div(u)
    + (lps.Dt(T) + dot(wind, grad(T))) * w + diffusivity * inner(grad(T), grad(w))
) * dx(degree=6)  # fmt: skip

kappa = lps.Fluctuation(mesh, degree=1)
for field, test in ((u, v), (p, q), (T, w)):
    F += kappa.inner(grad(field), grad(test), weight=0.02 * kappa.mesh_size, quadrature_degree=6)

bcs = [DirichletBC(Z.sub(0), 0, "on_boundary"), DirichletBC(Z.sub(2), 0.5, 1), DirichletBC(Z.sub(2), -0.5, 2)]
z.subfunctions[2].interpolate(0.5 - SpatialCoordinate(mesh)[0])

model = lps.Model(z, F, bcs=bcs, fields={"velocity": "velocity", "pressure": "pressure", "temperature": "scalar"})
stepper = lps.TimeStepper(model, lps.BDF2(), dt=0.25)
heat_flux = lps.BoundaryFlux(stepper, 2, "temperature")  # through the cold wall
summary = lps.run(
    stepper,
    t_end=float(sys.argv[1]) if len(sys.argv) > 1 else 60,
    output="heated-cavity",
    resume=True,
    columns={"nusselt": lambda: heat_flux() / diffusivity},
)
PETSc.Sys.Print(f"Nusselt number {summary['last']['nusselt']:.4f}")
