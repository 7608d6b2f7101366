"""Braack and Burman's Table 7.1 and Figs. 7.1 to 7.3: Navier-Stokes at nu = 1e-6, quadratic elements.

Their printed solution is not free of divergence, so both components have one amplitude here.
Firedrake has no hanging nodes, so the locally refined meshes are conforming triangles.
"""

import firedrake as fd
import numpy as np
import reporting
import setups
from firedrake import as_vector, cos, div, dot, grad, pi, sin

import firedrake_lps as lps

THEORY = {"H1": 1.5, "L2": 2.5, "p": 1.5}
PAPER = {"uniform": {"H1": 2, "L2": 3, "p": 2}, "random": {"H1": 1.8, "L2": 2.6, "p": 1.9}}


def randomly_refined(cells):
    """Refine a seeded random half of the triangles, and then all once more for the patches."""
    mesh = fd.UnitSquareMesh(cells // 4, cells // 4)
    x, y = fd.SpatialCoordinate(mesh)
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(sin(12345.678 * x + 98765.4321 * y * (1 + x)))
    marks.dat.data[:] = marks.dat.data_ro > 0  # a hash of the position, which no partition changes
    return lps.refine(mesh.refine_marked_elements(marks))


def errors(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    u, p = 2 * pi**2 * as_vector([-cos(x) * sin(y), sin(x) * cos(y)]), 2 * (cos(x) + cos(y))
    z, nu = setups.flow_state(mesh, (2, 2)), 1e-6
    forcing = -nu * div(grad(u)) + dot(grad(u), u) + grad(p)
    flow = lps.NavierStokes(z, nu=nu, forcing=forcing, bcs=fd.DirichletBC(z.function_space().sub(0), u, "on_boundary"))
    flow.velocity.interpolate(u)
    lps.solve_steady(flow, preset="direct")
    return setups.flow_errors(flow, (u, p))


def experiment(report):
    figure, axes = report.figure(1, 3)
    sizes = (8, 16, 32) if report.quick else (8, 16, 32, 64, 128)
    for plot, (kind, make) in zip(
        axes, {"uniform": setups.uniform_square, "random": randomly_refined}.items(), strict=False
    ):
        meshes = [make(cells) for cells in sizes]
        h = np.array([setups.mean_size(mesh) for mesh in meshes])
        found = [errors(mesh) for mesh in meshes]
        for norm, order in THEORY.items():
            values = [e[norm] for e in found]
            report.row(
                f"{kind} meshes, order in {norm}", lps.fitted_order(h, values), PAPER[kind][norm], at_least=order
            )
            plot.loglog(h**-2, values, "o-", label=norm)
        plot.set(xlabel="cells", title=f"errors on {kind} meshes")
        plot.legend()
    corners = meshes[2].coordinates.dat.data_ro_with_halos
    axes[2].triplot(*corners.T, meshes[2].coordinates.function_space().cell_node_list, color="k", linewidth=0.3)
    axes[2].set(aspect=1, title="a randomly refined mesh")
    report.save(figure, "convergence_orders")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
