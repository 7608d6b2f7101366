"""Ganesan and Tobiska's Examples 1 to 3: boundary and inner layers at nu = 1e-8, with one-level LPS.

As in the paper, all numbers and pictures are of the solution's piecewise linear part.
"""

import firedrake as fd
import numpy as np
import reporting
import setups
from firedrake import as_vector, conditional, exp

import firedrake_lps as lps

NU = 1e-8
TAU0 = {1: (0.00045, 0.0045, 0.045), 2: (0.003, 0.006, 0.012)}  # by degree: small, their best, large


def solve(mesh, degree, tau0, conditions, **data):
    u = fd.Function(fd.FunctionSpace(mesh, lps.enriched_element(mesh, degree)))
    bcs = [fd.DirichletBC(u.function_space(), value, tags) for tags, value in conditions.items()]
    lps.solve_steady(
        lps.ConvectionDiffusion(u, nu=NU, bcs=bcs, stabilization=lps.ThreeTermLPS(tau=lambda s: tau0 * s.h), **data)
    )
    return lps.linear_part(u)


def bounds(report, title, excess_above, excess_below):
    comm = excess_above.comm
    report.row(f"{title} overshoot", max(0, *comm.allgather(excess_above.dat.data_ro.max())))
    report.row(f"{title} undershoot", max(0, *comm.allgather(excess_below.dat.data_ro.max())))


def rise(u, start, end):
    """Return the distance over which u first climbs from 0.1 to 0.9."""
    probe = lps.Probe.line(u, start, end, 4001)
    values = probe()
    return np.linalg.norm(probe.points[np.argmax(values > 0.9)] - probe.points[np.argmax(values > 0.1)])


def between_zero_and_one(report, title, u):
    bounds(report, title, fd.Function(u).assign(u - 1), fd.Function(u).assign(-u))


def draw(plot, u, title, limits):
    mesh = u.function_space().mesh()
    cells, (x, y) = u.function_space().cell_node_list, mesh.coordinates.dat.data_ro_with_halos.T
    picture = plot.tripcolor(
        x, y, cells, u.dat.data_ro_with_halos, shading="gouraud", cmap="turbo", vmin=limits[0], vmax=limits[1]
    )
    plot.set(aspect=1, title=title)
    return picture


def outflow_layers(report, mesh, choices):
    x, y = fd.SpatialCoordinate(mesh)
    smooth, (right, top) = x * y**2, (exp(2 * (x - 1) / NU), exp(3 * (y - 1) / NU))
    exact = smooth - y**2 * right - x * top + right * top
    figure, axes = report.figure(2, 3, size=(3.2, 3))
    for plot, (degree, tau0) in zip(axes, choices, strict=False):
        # No quadrature point lies within the layers, so the forcing is that of the smooth part.
        u = solve(
            mesh,
            degree,
            tau0,
            {"on_boundary": exact},
            wind=(2, 3),
            reaction=1.0,
            forcing=2 * y**2 + 6 * x * y + smooth - 2 * NU * x,
        )
        title = f"P{degree} bubble, tau0 = {tau0}"
        bounds(report, f"Example 1, {title}:", fd.Function(u).interpolate(u - smooth), fd.Function(u).assign(-u))
        report.row(f"Example 1, {title}: layer width", rise(u / smooth, (1, 0.5), (0.5, 0.5)))
        picture = draw(plot, u, title, (0, 1.2))
    figure.colorbar(picture, ax=axes, shrink=0.7)
    report.save(figure, "layers_outflow")


def rotating_step(report, mesh, choices):
    x, y = fd.SpatialCoordinate(mesh)
    inflow = conditional(abs(x - 0.5) < 1 / 6, 1, 0)
    figure, axes = report.figure(1, 3, size=(3.8, 3.2))
    for degree, tau0 in choices:
        u = solve(mesh, degree, tau0, {3: inflow, (2, 4): 0}, wind=as_vector([-y, x]))
        title = f"P{degree} bubble, tau0 = {tau0}"
        between_zero_and_one(report, f"Example 2, {title}:", u)
        report.row(f"Example 2, {title}: layer width", rise(u, (0, 0.2), (0, 0.5)))
        axes[degree].plot(
            np.linspace(0, 1, 1001), lps.Probe.line(u, (0, 0), (0, 1))(), label=f"tau0 = {tau0}", linewidth=1
        )
        axes[degree].set(xlabel="y", title=f"outflow, P{degree} bubble (Fig. 4)")
        axes[degree].legend(fontsize=7, loc="upper left")
        if (degree, tau0) == (1, TAU0[1][1]):
            draw(axes[0], u, title, (-0.1, 1.1))
    report.save(figure, "layers_rotating")


def obstacle_mesh(size, resolves_layers):
    def draw_domain(gmsh):
        occ = gmsh.model.occ
        corners = [occ.addPoint(x, y, 0) for x, y in ((-3, -3), (9, -3), (9, 3), (-3, 3))]
        outer = occ.addCurveLoop([occ.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)])
        occ.addPlaneSurface([outer, occ.addCurveLoop([occ.addCircle(0, 0, 0, 1)])])
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)

        def near_features(dimension, tag, x, y, z, default):
            distance = min(np.hypot(x, y) - 1, abs(abs(y) - 1) if x > 0 else 9)
            return size * min(0.29 + 2 * max(distance, 0), 3)

        gmsh.model.mesh.setSizeCallback(near_features if resolves_layers else lambda *_: size)

    return setups.gmsh_mesh(draw_domain)


def obstacle(report):
    figure, axes = report.figure(2, 2, size=(4.8, 2.6))
    runs = [(1, False)] if report.quick else [(1, False), (1, True), (2, False), (2, True)]
    for plot, (degree, resolves_layers) in zip(axes, runs, strict=False):
        mesh = obstacle_mesh(0.25 if report.quick else 0.07, resolves_layers)
        u = solve(mesh, degree, TAU0[degree][1], {(1, 3, 4): 0, 5: 1}, wind=(1, 0))
        title = f"P{degree} bubble, layers {'resolved' if resolves_layers else 'unresolved'}"
        report.row(
            f"Example 3, {title}: triangles", fd.FunctionSpace(mesh, "DG", 0).dim(), 31344 if resolves_layers else 32944
        )
        between_zero_and_one(report, f"Example 3, {title}:", u)
        across = lps.Probe.line(u, (4, -3), (4, 3))()
        report.row(
            f"Example 3, {title}: oscillation at x = 4",
            max(across.max() - 1, -across.min()),
            0.05 if degree == 1 else None,
        )
        report.row(f"Example 3, {title}: layer width", rise(u, (4, -2), (4, 0)))
        picture = draw(plot, u, title, (-0.1, 1.1))
    figure.colorbar(picture, ax=axes, shrink=0.7)
    report.save(figure, "layers_obstacle")


def experiment(report):
    mesh = fd.UnitSquareMesh(64, 64)
    choices = [(degree, tau0) for degree in ((1,) if report.quick else (1, 2)) for tau0 in TAU0[degree]]
    outflow_layers(report, mesh, choices)
    rotating_step(report, mesh, choices)
    obstacle(report)


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
