"""One LPS term, added to a form of your own, keeps a boundary layer from polluting the domain."""

from firedrake import *

import firedrake_lps as lps

mesh = MeshHierarchy(UnitSquareMesh(8, 8, quadrilateral=True), 2)[-1]
V = FunctionSpace(mesh, "CG", 2)
u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
b = as_vector([1, 0])
a, L = (1e-4 * inner(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx, v * dx

kappa = lps.Fluctuation(mesh, degree=1)
tau = 0.05 * kappa.diameter / kappa.max(sqrt(dot(b, b)))
S = kappa.inner(dot(b, grad(u)), dot(b, grad(v)), weight=tau)

errors, solution = {}, Function(V)
for name, form in {"Galerkin": a, "LPS": a + S}.items():
    lps.solve(form == L, solution, bcs=DirichletBC(V, 0, (1, 2)))
    errors[name] = norm(conditional(x < 0.75, solution - x, 0))
    PETSc.Sys.Print(f"{name}: error away from the layer {errors[name]:.1e}")
