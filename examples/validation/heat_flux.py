"""De Vahl Davis's heated cavity: the Nusselt number by `BoundaryFlux`, against his benchmark of 1983."""

import firedrake as fd
import reporting
from firedrake import div, dot, grad, inner

import firedrake_lps as lps

NUSSELT, PRANDTL = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519, 1e6: 8.800}, 0.71


def experiment(report):
    coarse = fd.UnitSquareMesh(6, 6, quadrilateral=True)
    coarse.coordinates.interpolate(
        fd.as_vector([s - 0.1 * fd.sin(2 * fd.pi * s) for s in fd.SpatialCoordinate(coarse)])
    )
    mesh, nu = lps.refine(coarse, 2 if report.quick else 3), fd.Constant(1.0)
    scalar = fd.FunctionSpace(mesh, "CG", 2, name="temperature")
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2) * scalar
    (u, p, heat), (v, q, w), kappa = (
        fd.split(z := fd.Function(space)),
        fd.TestFunctions(space),
        lps.Fluctuation(mesh, 1),
    )
    momentum = inner(dot(grad(u), u), v) + nu * inner(grad(u), grad(v)) - p * div(v) - heat * v[1]
    form = (momentum + q * div(u) + dot(u, grad(heat)) * w + nu / PRANDTL * dot(grad(heat), grad(w))) * fd.dx(degree=6)
    for field, test in ((u, v), (p, q), (heat, w)):
        form += kappa.inner(grad(field), grad(test), 0.005 * kappa.mesh_size, quadrature_degree=6)
    bcs = [fd.DirichletBC(space.sub(i), *given) for i, *given in ((0, 0, "on_boundary"), (2, 0.5, 1), (2, -0.5, 2))]
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    model = lps.Model(
        z, form, bcs=bcs, nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), constant, space.sub(2)])
    )
    for rayleigh in (1e3, 1e4, 3e4, 1e5, 3e5, 1e6):
        nu.assign((PRANDTL / rayleigh) ** 0.5)  # in units of the free-fall speed
        lps.solve_steady(model, preset="direct", progress=False)
        if rayleigh in NUSSELT:
            nusselt = lps.BoundaryFlux(model, 2, "temperature")() * PRANDTL / float(nu)
            report.row(f"Nusselt number at Ra = {rayleigh:.0e}", nusselt, NUSSELT[rayleigh], within=0.005)


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
