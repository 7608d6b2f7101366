"""A run with every kind of statistic: FOLDER T_END [HOMOGENEOUS DIRECTION]."""

import sys

name, t_end, over = [*sys.argv[1:], "x"][:3]
sys.argv[1:] = []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import firedrake_lps as lps  # noqa: E402

mesh = fd.PeriodicRectangleMesh(4, 5, 1, 1, direction="x", quadrilateral=True)
space = fd.VectorFunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "CG", 2)
z, (x, y) = fd.Function(space), fd.SpatialCoordinate(mesh)
bcs = fd.DirichletBC(space.sub(0), 0, "on_boundary")
nu = 1e-3 + lps.smagorinsky(fd.split(z)[0])
flow = lps.NavierStokes(z, nu=nu, stress="symmetric", bcs=bcs, stabilization=lps.OneLevelLPS())
first = y * (1 - y) * fd.as_vector([4, fd.sin(2 * fd.pi * x)])
stepper = lps.TimeStepper(flow, lps.SemiImplicitCrankNicolson(), 0.01, rtol=1e-10, preset="split")
averages = {
    "profiles": lps.FlowStatistics(flow, over=over, start=0.05),
    "fields": lps.FlowStatistics(flow, start=0.05),
    "pressure": lps.Mean(flow.pressure),
    "long": lps.Mean(fd.as_vector([*z, x])),
    "force": lps.Mean(lps.BoundaryForce(stepper, "on_boundary"), start=0.1),
    "inverse": lps.Mean(lambda: 1 / flow.diagnostics()["divergence"], start=0.01),
    "spectrum": lps.Mean(lps.EnergySpectrum(flow.velocity, at={"y": 0.3})),
}
fields = {"Q": lps.q_criterion(flow.velocity)}
lps.run(
    stepper,
    float(t_end),
    name,
    resume=True,
    initial=lambda: flow.velocity.interpolate(first),
    averages=averages,
    fields=fields,
    fields_every=25,
    progress=False,
)
if mesh.comm.size == 1:
    results = {
        "rms": averages["profiles"].in_wall_units().rms,
        "stress": [lps.Probe(part, (0.3, 0.3))() for part in averages["fields"].reynolds_stress],
        **{key: averages[key].estimate() for key in ("force", "inverse", "spectrum")},
    }
    np.savez(name, **results)
