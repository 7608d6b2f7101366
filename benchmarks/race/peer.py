"""The unsteady cavity in NGSolve. It needs an environment of its own, with `pip install ngsolve numpy`.

The method is the fastest found there, that of Lehrenfeld and Schoeberl, "High order exactly divergence-free Hybrid
Discontinuous Galerkin Methods for unsteady incompressible flows": H(div) velocities, upwind convection taken
explicitly by SBDF2, and condensed Stokes factors that serve the whole run. Prints the seconds of stepping last.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

T_END, SAMPLING, START_REYNOLDS = 20.0, 0.05, 1000.0
NORMAL = ng.specialcf.normal(2)


def tangential(vector):
    return vector - (vector * NORMAL) * NORMAL


class Cavity:
    def __init__(self, cells, order, grading):
        def squeeze(s):
            return s - grading / (2 * np.pi) * np.sin(2 * np.pi * s)

        mesh = MakeStructured2DMesh(nx=cells, ny=cells, quads=True, mapping=lambda x, y: (squeeze(x), squeeze(y)))
        self.mesh, self.order = mesh, order
        # Without the high-order functions that have a divergence, one pressure for each cell is enough.
        parts = [
            ng.HDiv(mesh, order=order, hodivfree=True, dirichlet=".*"),
            ng.TangentialFacetFESpace(mesh, order=order, dirichlet=".*"),
            ng.L2(mesh, order=0),
        ]
        self.space = ng.ProductSpace(*parts)
        self.lid = ng.GridFunction(self.space)
        self.lid.components[1].Set(ng.CF((1, 0)), definedon=mesh.Boundaries("top"))

    def stokes(self, reynolds):
        (u, u_facet, p), (v, v_facet, q) = self.space.TnT()
        slip, test_slip = tangential(u - u_facet), tangential(v - v_facet)
        penalty = 2 * (self.order + 1) ** 2 / ng.specialcf.mesh_size
        inside = ng.InnerProduct(ng.Grad(u), ng.Grad(v)) / reynolds - p * ng.div(v) - q * (ng.div(u) + 1e-9 * p)
        around = penalty * slip * test_slip - (ng.Grad(u) * NORMAL) * test_slip - (ng.Grad(v) * NORMAL) * slip
        return inside * ng.dx + around / reynolds * ng.dx(element_boundary=True)

    def steady_flow(self):
        """Return the flow to start from, by the Oseen iteration."""
        state, (u, u_facet, _), (v, v_facet, _) = ng.GridFunction(self.space), *self.space.TnT()
        state.vec.data = self.lid.vec
        wind = state.components[0]
        outward = wind * NORMAL
        slip = tangential(u - u_facet)
        upwinding = outward * (u - ng.IfPos(outward, 0, 1) * slip) * v - ng.IfPos(outward, outward, 0) * slip * v_facet
        form = ng.BilinearForm(self.space)
        form += self.stokes(START_REYNOLDS) - (ng.Grad(v) * wind) * u * ng.dx(bonus_intorder=self.order)
        form += upwinding * ng.dx(element_boundary=True, bonus_intorder=self.order)
        change = state.vec.CreateVector()
        for _ in range(100):
            matrix = form.Assemble().mat
            change.data = matrix.Inverse(self.space.FreeDofs(), inverse="umfpack") * (matrix * state.vec).Evaluate()
            state.vec.data -= change
            if change.Norm() < 1e-6 * state.vec.Norm():
                return state.vec
        sys.exit("the steady solve did not converge")

    def convection(self, broken):
        """Return the explicit term on a discontinuous space, in which its evaluation is fastest."""
        (u, v), extra = broken.TnT(), max(self.order - 2, 0)
        form, outward = ng.BilinearForm(broken, nonassemble=True), u * NORMAL
        form += (-(ng.Grad(v) * u) * u).Compile(True, wait=True) * ng.dx(bonus_intorder=extra)
        flux = outward * ng.IfPos(outward, u, u.Other()) * v
        form += flux.Compile(True, wait=True) * ng.dx(element_boundary=True, bonus_intorder=extra)
        return form

    def step_inverse(self, reynolds, rate):
        (u, _, _), (v, _, _) = self.space.TnT()
        form = ng.BilinearForm(rate * u * v * ng.dx + self.stokes(reynolds), symmetric=True, condense=True).Assemble()
        skeleton = form.mat.Inverse(self.space.FreeDofs(coupling=True), inverse="sparsecholesky")
        extend, gather = (
            ng.IdentityMatrix(self.space.ndof) + m for m in (form.harmonic_extension, form.harmonic_extension_trans)
        )
        return extend @ skeleton @ gather + form.inner_solve

    def run(self, reynolds, dt):
        """Return rows of the time and the kinetic energy, and the seconds that the steps took."""
        state, broken = self.steady_flow(), ng.VectorL2(self.mesh, order=self.order + 1, piola=True)
        embed = ng.ConvertOperator(self.space.components[0], broken, geom_free=True) @ self.space.Restriction(0)
        convection, mass, load = self.convection(broken), broken.Mass(1), state.CreateVector()
        lid_load = (ng.BilinearForm(self.stokes(reynolds)).Assemble().mat * self.lid.vec).Evaluate()
        velocity, momentum, transport, known, carried = (ng.GridFunction(broken).vec for _ in range(5))
        rows, began, test = [], time.process_time(), embed.T
        euler, bdf2 = (self.step_inverse(reynolds, weight / dt) for weight in (1.0, 1.5))
        for step in range(round(T_END / dt) + 1):
            velocity.data = embed * state
            momentum.data = mass * velocity
            if step % max(round(SAMPLING / dt), 1) == 0:
                rows.append((step * dt, momentum.InnerProduct(velocity) / 2))
                if not rows[-1][1] < 1:
                    sys.exit(f"unstable at t = {step * dt:g}")
            convection.Apply(velocity, transport)
            known.data = (2 / dt) * momentum - 2 * transport + carried if step else (1 / dt) * momentum - transport
            carried.data = transport - (0.5 / dt) * momentum
            load.data = test * known - lid_load
            state.data = self.lid.vec + (bdf2 if step else euler) * load
        return rows, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="a CSV file for the kinetic energy")
    for name, default in {"cells": 32, "order": 4, "grading": 0.6, "dt": 0.001, "re": 1e4}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    options = parser.parse_args()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # for NGSolve's compiler
    ng.SetNumThreads(1)
    rows, seconds = Cavity(options.cells, options.order, options.grading).run(options.re, options.dt)
    np.savetxt(options.output, rows, "%.8g", ",", header="t,kinetic_energy", comments="")
    print(seconds)


if __name__ == "__main__":
    main()
