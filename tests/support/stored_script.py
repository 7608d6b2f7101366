"""The script whose runs are stored in data/script-format-N. Neither it nor they are ever changed."""

import sys

import firedrake as fd
from firedrake import dx, grad, inner

import firedrake_lps as lps


def growth_run(t_end, folder):
    coarse = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    coarse.coordinates.dat.data[:, 0] *= 1 + coarse.coordinates.dat.data_ro[:, 1] / 2
    mesh = lps.refine(coarse)
    space = fd.FunctionSpace(mesh, "CG", 1, name="c 100%") * fd.FunctionSpace(mesh, "RTCF", 1, name="flux")
    z, kappa, t = fd.Function(space), lps.Fluctuation(mesh, 0), fd.Constant(0.0)
    (c, flux), (v, w) = fd.split(z), fd.TestFunctions(space)
    inner_constant, real = fd.Constant(0.1), fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(2)
    rate, source = fd.Constant(1.0), fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates[0])
    form = ((lps.Dt(c) - rate * source * real) * v + inner(lps.Dt(flux) - grad(c), w)) * dx(degree=4)
    form += kappa.inner(grad(c), grad(v), kappa.max(inner_constant), quadrature_degree=4)
    model = lps.Model(z, form, bcs=fd.DirichletBC(space.sub(0), t, 3), time=t)
    return lps.run(
        lps.TimeStepper(model, lps.BDF2(), 0.1, rtol=1e-12),
        t_end,
        folder,
        resume=True,
        columns={"mass": lambda: fd.assemble(c * dx), "flux": lambda: fd.assemble(inner(flux, flux) * dx(degree=4))},
        averages={"c": lps.TimeAverage(z.subfunctions[0])},
        callbacks=[lambda _: rate.assign(2 * float(rate)), lambda _: source.assign(source + 1)],
        keep_checkpoints=1,
        fields_every=0,
        progress=False,
    )


if __name__ == "__main__":
    growth_run(0.2, sys.argv[1])
