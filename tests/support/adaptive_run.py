"""A warm blob in a flow through a duct, in SI units, on a mesh that adapts: FOLDER T_END [SECONDS A STEP]."""

import sys
import time

name, t_end, pause = [*sys.argv[1:], 0][:3]
sys.argv[1:] = []

import firedrake as fd  # noqa: E402

import firedrake_lps as lps  # noqa: E402


def build(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2)
    x, y = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([100 * y * (0.02 - y), 0])
    bcs = [fd.DirichletBC(space.sub(0), inflow, 1), fd.DirichletBC(space.sub(0), 0, (3, 4))]
    heat = lps.Scalar("heat", 1e-6, buoyancy=(0, 2e-3), reference=293)
    flow = lps.NavierStokes(fd.Function(space), nu=1e-5, scalars=heat, bcs=bcs, outflow=2)
    flow.velocity.interpolate(inflow)
    flow.fields["heat"].interpolate(293 + fd.exp(-((x - 0.012) ** 2 + (y - 0.009) ** 2) / 0.003**2))
    return flow


coarse = fd.RectangleMesh(4, 2, 0.04, 0.02)
stepper = lps.AdaptiveMeshStepper(build, coarse, lps.BDF2(), 0.04, max_unknowns=3000, adapt_every=6, rtol=1e-10)
first = stepper.model
averages = {"heat": lps.TimeAverage(first.fields["heat"]), "flow": lps.FlowStatistics(first, start=0.1)}
averages["profile"] = lps.Mean(first.fields["heat"], over="x")
columns = {"force": lps.BoundaryForce(stepper, 3), "probe": lps.Probe(first.fields["heat"], (0.018, 0.01))}
columns["mean"] = lambda: lps.Probe(averages["heat"].mean, (0.018, 0.01))()
columns["profile"] = lambda: averages["profile"].value[1]
lps.run(
    stepper,
    float(t_end),
    name,
    resume=True,
    columns=columns,
    averages=averages,
    fields={"Q": lps.q_criterion(first.velocity)},
    fields_every=10,
    checkpoint_every=4,
    callbacks=[lambda _: time.sleep(float(pause))],
    progress=False,
)
