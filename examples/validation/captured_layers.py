"""Discontinuity capturing on Ganesan and Tobiska's Examples 2 and 3, and on LeVeque's rotating slotted cylinder."""

import itertools

import firedrake as fd
import layers
import numpy as np
import reporting
from firedrake import as_vector, conditional

import firedrake_lps as lps


def excess(u):
    """Return by how much the values at the nodes leave the range from 0 to 1."""
    return max(u.comm.allgather(np.abs(u.dat.data_ro - 0.5).max())) - 0.5


def solve(mesh, name, conditions, wind, capturing):
    degree = int(name[1])
    if name.endswith("bubble"):
        element = lps.enriched_element(mesh, degree)
        method = lps.ThreeTermLPS(tau=lambda s: layers.TAU0[degree][1] * s.h, capturing=capturing)
    else:
        element, method = fd.FiniteElement("CG", mesh.ufl_cell(), degree), lps.SUPG(capturing=capturing)
    u = fd.Function(fd.FunctionSpace(mesh, element))
    bcs = [fd.DirichletBC(u.function_space(), value, tags) for tags, value in conditions.items()]
    model = lps.ConvectionDiffusion(u, nu=layers.NU, wind=wind, bcs=bcs, stabilization=method)
    return u, lps.solve_steady(model, preset="direct", progress=False)


def steady_layers(report, axes):
    square, obstacle = fd.UnitSquareMesh(64, 64), layers.obstacle_mesh(0.14 if report.quick else 0.07, False)
    x, y = fd.SpatialCoordinate(square)
    step = {3: conditional(abs(x - 0.5) < 1 / 6, 1, 0), (2, 4): 0}
    examples = {
        2: (square, step, as_vector([-y, x]), ((0, 0.2), (0, 0.5))),
        3: (obstacle, {(1, 3, 4): 0, 5: 1}, (1, 0), ((4, -2), (4, 0))),
    }
    names = ("P1 bubble",) if report.quick else ("P1 bubble", "P2 bubble", "P1 SUPG", "P2 SUPG")
    for number, name in itertools.product(examples, names):
        (mesh, conditions, wind, line), title, widths = examples[number], f"Example {number}, {name}:", []
        for capturing in (False, True):
            u, statistics = solve(mesh, name, conditions, wind, capturing)
            linear, label = lps.linear_part(u), "captured" if capturing else "plain"
            widths.append(layers.rise(linear, *line))
            report.row(f"{title} {label} excess", excess(linear))
            if name == names[0]:
                across = lps.Probe.line(linear, line[0], np.add(line[0], np.subtract(*line[::-1]) * 2))
                axes[number - 2].plot(across.points[:, 1], across(), label=label, linewidth=1)
                axes[number - 2].set(xlabel="y", title=f"Example {number}, {name}, x = {line[0][0]}")
        report.row(f"{title} the same at all nodes", excess(u))
        report.row(f"{title} ratio of widths", widths[1] / widths[0])
        report.row(f"{title} iterations", statistics.nonlinear_iterations)


def slotted_cylinder(report, plot):
    cells = 32 if report.quick else 64
    mesh = lps.refine(fd.UnitSquareMesh(cells // 8, cells // 8, quadrilateral=True), 3)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    is_solid = fd.And((x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2, fd.Or(abs(x - 0.5) > 0.025, y > 0.85))
    for capturing in (False, True):
        u, label = fd.Function(space).interpolate(conditional(is_solid, 1, 0)), "captured" if capturing else "plain"
        model = lps.ConvectionDiffusion(
            u,
            nu=0,
            wind=as_vector([0.5 - y, x - 0.5]),
            bcs=fd.DirichletBC(space, 0, "on_boundary"),
            stabilization=lps.ThreeTermLPS(capturing=capturing),
        )
        stepper, worst, iterations = lps.TimeStepper(model, lps.CrankNicolson(), 2 * np.pi / (10 * cells)), [], 0
        for _ in range(10 * cells):
            stepper.advance()
            worst.append(excess(u))
            iterations += stepper.statistics.nonlinear_iterations
        report.row(f"slotted cylinder: {label} excess", worst[-1])
        report.row(f"slotted cylinder: {label} excess at any step", max(worst))
        report.row(f"slotted cylinder: {label} L2 error", lps.error_norm(conditional(is_solid, 1.0, 0.0), u))
        report.row(f"slotted cylinder: {label} iterations a step", iterations / stepper.step)
        across = lps.Probe.line(u, (0.25, 0.75), (0.75, 0.75))
        plot.plot(across.points[:, 0], across(), label=label, linewidth=1)
    plot.set(xlabel="x", title="The slotted cylinder after a turn, y = 0.75")


def experiment(report):
    figure, axes = report.figure(1, 3, size=(3.8, 3))
    steady_layers(report, axes)
    slotted_cylinder(report, axes[2])
    axes[0].legend(loc="center")
    report.save(figure, "layers_captured")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
