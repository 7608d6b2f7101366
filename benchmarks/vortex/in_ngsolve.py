"""The eighth of the Taylor-Green vortex in NGSolve, in an environment of its own. Prints its seconds last.

Velocities are in H(div) and free of divergence. Upwind convection and the interior penalty viscosity are both explicit,
so a step's only solve is a projection, whose condensed factors serve the whole run.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh

T_END, VISCOSITY = 12.0, 1 / 1600
NORMAL = ng.specialcf.normal(3)


def transport(broken, size, order):
    """Return convection and viscosity on a discontinuous space. The mirror planes add nothing to them."""
    u, v = broken.TnT()
    form = ng.BilinearForm(broken, nonassemble=True)
    inside = ng.InnerProduct(VISCOSITY * ng.Grad(u) - ng.OuterProduct(u, u), ng.Grad(v))
    form += inside.Compile(True, wait=True) * ng.dx
    jump, test_jump, outward = u - u.Other(), v - v.Other(), u * NORMAL
    slope, test_slope = ((ng.Grad(w) + ng.Grad(w.Other())) * NORMAL / 2 for w in (u, v))
    viscous = ((order + 1) ** 2 / size * jump - slope) * test_jump - test_slope * jump
    between = outward * ng.IfPos(outward, u, u.Other()) * test_jump + VISCOSITY * viscous
    form += between.Compile(True, wait=True) * ng.dx(skeleton=True)
    return form


def projection(space):
    (u, p), (v, q) = space.TnT()
    saddle = (u * v - p * ng.div(v) - q * (ng.div(u) + 1e-9 * p)) * ng.dx
    form = ng.BilinearForm(saddle, symmetric=True, condense=True).Assemble()
    skeleton = form.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    identity = ng.IdentityMatrix(space.ndof)
    extend, gather = identity + form.harmonic_extension, identity + form.harmonic_extension_trans
    return extend @ skeleton @ gather + form.inner_solve


def run(cells, order, dt):
    mesh = MakeStructured3DMesh(hexes=True, nx=cells, mapping=lambda *x: tuple(np.pi * s for s in x))
    space = ng.HDiv(mesh, order=order, hodivfree=True, dirichlet=".*") * ng.L2(mesh, order=0)
    broken = ng.VectorL2(mesh, order=order + 1, tp=True, dgjumps=True)
    form, mass = transport(broken, np.pi / cells, order), broken.Mass(1)
    began = time.process_time()
    embed = ng.ConvertOperator(space.components[0], broken) @ space.Restriction(0)
    project = embed @ projection(space) @ embed.T
    velocity = ng.GridFunction(broken)
    velocity.Set(ng.CF((ng.sin(ng.x) * ng.cos(ng.y), -ng.cos(ng.x) * ng.sin(ng.y), 0)) * ng.cos(ng.z))
    state, (momentum, present, previous), rows = velocity.vec, (velocity.vec.CreateVector() for _ in range(3)), []
    for step in range(round(T_END / dt) + 1):
        momentum.data = mass * state
        rows.append((step * dt, momentum.InnerProduct(state) / 2 / np.pi**3))
        if not rows[-1][1] < 1:
            sys.exit(f"unstable at t = {step * dt:g}")
        form.Apply(state, present)
        momentum.data -= dt * (1.5 * present - 0.5 * previous) if step else dt * present
        previous.data = present
        state.data = project * momentum
    return rows, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="a CSV file for the kinetic energy per volume")
    for name, default in {"cells": 6, "order": 2, "dt": 0.02}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    options = parser.parse_args()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # for NGSolve's compiler
    ng.SetNumThreads(1)
    rows, seconds = run(options.cells, options.order, options.dt)
    np.savetxt(options.output, rows, "%.8g", ",", header="t,kinetic_energy", comments="")
    print(seconds)


if __name__ == "__main__":
    main()
