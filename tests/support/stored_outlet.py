"""The script whose run is stored in data/outlet-format-2. Neither is ever changed.

It has what the first revision of the discretization took otherwise: a condition on the pressure, slip on a wall with a
condition, a callback that changes the state, and a domain that grows.
"""

import sys

import firedrake as fd

import firedrake_lps as lps


def outlet_run(t_end, folder):
    mesh = lps.refine(fd.UnitSquareMesh(2, 2, quadrilateral=True))
    space, y = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[1]
    bcs = [
        fd.DirichletBC(space.sub(0), fd.as_vector([y, 0]), 1),
        fd.DirichletBC(space.sub(0), 0, 3),
        fd.DirichletBC(space.sub(1), 0, 2),
    ]
    flow = lps.NavierStokes(fd.Function(space), nu=0.05, bcs=bcs, slip=(3, 4))

    def disturb(stepper):
        flow.velocity.dat.data[:] *= 0.99
        mesh.coordinates.dat.data[:] *= 1.05

    stepper = lps.TimeStepper(flow, lps.BDF2(), 0.1, rtol=1e-12)
    keywords = {"keep_checkpoints": 1, "fields_every": 0, "progress": False}
    return lps.run(stepper, t_end, folder, resume=True, callbacks=[disturb], **keywords)


if __name__ == "__main__":
    outlet_run(float(sys.argv[2]), sys.argv[1])
