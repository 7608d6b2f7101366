"""The script whose run is stored in data/extra-format-2. Neither is ever changed.

It has what the first revision of the discretization took otherwise: a drag that SUPG did not see, a mass source with
the skew form, and an unknown in the Real space with a time derivative under Crank-Nicolson.
"""

import sys

import firedrake as fd

import firedrake_lps as lps


def extra_run(t_end, folder):
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    z, dx, outlet = fd.Function(space), fd.dx(degree=3), fd.ds(2, degree=3)
    (u, _, level), (v, _, w) = fd.split(z), fd.TestFunctions(space)
    extra = (5 * fd.dot(u, v) + (lps.Dt(level) + level) * w) * dx + (level * v[0] - u[0] * w) * outlet
    walls = fd.DirichletBC(space.sub(0), 0, (1, 3, 4))
    flow = lps.NavierStokes(z, nu=0.05, bcs=walls, divergence=1, convection="skew", extra=extra)
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.1, rtol=1e-12)
    keywords = {"keep_checkpoints": 1, "fields_every": 0, "progress": False}
    columns = {"level": lambda: z.subfunctions[2]}
    return lps.run(stepper, t_end, folder, resume=True, columns=columns, **keywords)


if __name__ == "__main__":
    print(extra_run(float(sys.argv[2]), sys.argv[1])["last"])
