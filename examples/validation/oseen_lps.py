"""Lube, Rapin and Loewe's Table 4.1 and Figs. 4.1 and 4.2: the Oseen problem with the three-term LPS."""

import reporting
import setups

import firedrake_lps as lps

NORMS = ("H1", "L2", "div", "p")
# (pressure degree, tau0, mu0, alpha0): the errors on their unstructured mesh with h = 1/64
TABLE = {
    (1, 0, 0, 0): (2.56e-1, 5.42e-4, 2.02e-1, 2.31e-4),
    (1, 0.056, 0.562, 0.010): (1.91e-3, 6.21e-6, 1.82e-4, 9.08e-5),
    (1, 0.056, 0.562, 0): (1.91e-3, 6.20e-6, 1.66e-4, 8.06e-5),
    (1, 0, 0.562, 0): (2.61e-3, 7.42e-6, 1.72e-4, 8.05e-5),
    (1, 3.162, 0, 0): (1.87e-2, 7.50e-5, 1.56e-2, 1.08e-4),
    (2, 0, 0, 0): (2.38e1, 5.35e-2, 1.45e1, 1.66e3),
    (2, 0, 0, 0.018): (1.65e-2, 3.48e-5, 9.37e-3, 6.96e-6),
    (2, 0.056, 1, 0.018): (9.30e-4, 2.85e-6, 2.14e-4, 4.31e-6),
    (2, 0.056, 0, 0.018): (1.77e-3, 4.18e-6, 1.46e-3, 3.25e-6),
    (2, 0, 5.623, 0.018): (3.26e-3, 7.20e-6, 2.00e-4, 7.56e-6),
}
# On 64^2 uniform cells, from a separate NumPy implementation of the method.
UNIFORM = {
    (1, 0.056, 0.562, 0): (2.29e-3, 5.08e-6, 2.02e-4, 6.35e-5),
    (2, 0.056, 1, 0.018): (3.30e-3, 8.34e-6, 2.18e-4, 5.96e-6),
}


def errors(mesh, row, nu=1e-6, degree=2):
    pressure_degree, tau0, mu0, alpha0 = row
    method = lps.ThreeTermLPS(tau0=tau0, mu0=mu0, alpha0=alpha0, speed=1, length=1)
    exact, degrees = setups.smooth_solution(mesh), (degree, degree - 2 + pressure_degree)
    return setups.flow_errors(setups.solve_oseen(mesh, degrees, exact, method, nu=nu, reaction=1.0), exact)


def label(row):
    return f"Q2/Q{row[0]} ({row[1]:g}, {row[2]:g}, {row[3]:g})"


def compare(report, kind, mesh, table, within=None):
    for row, values in table.items():
        try:
            found = errors(mesh, row)
        except lps.InputError:
            report.say(f"{kind} {label(row)}: refused, since its pressure is not determined")
            continue
        for norm, value in zip(NORMS, values, strict=True):
            report.row(f"{kind} {label(row)} {norm}", found[norm], value, within=within)


def unstructured(cells):
    return lps.refine(setups.unstructured_square(2 / cells, quadrilateral=True))


def experiment(report):
    compare(report, "uniform", setups.uniform_square(64), UNIFORM, within=0.05)
    if not report.quick:
        compare(report, "unstructured", unstructured(64), TABLE)
    figure, axes = report.figure(1, 3)
    sizes = (8, 16) if report.quick else (8, 16, 32, 64)
    meshes = [unstructured(cells) for cells in sizes]
    h = [setups.mean_size(mesh) for mesh in meshes]
    for plot, nu in zip(axes, (1, 1e-6), strict=False):
        for row, style in zip(UNIFORM, ("o-", "s--"), strict=True):
            found = [errors(mesh, row, nu) for mesh in meshes]
            for colour, norm in enumerate(NORMS):
                values = [e[norm] for e in found]
                report.row(f"nu = {nu:g} Q2/Q{row[0]} order in {norm}", lps.fitted_order(h, values))
                plot.loglog(sizes, values, style, color=f"C{colour}", label=f"Q2/Q{row[0]} {norm}")
        plot.set(xlabel="1 / h", title=f"errors, nu = {nu:g} (Fig. 4.1)", xticks=sizes, xticklabels=sizes)
        plot.tick_params(which="minor", labelbottom=False)
    axes[0].legend(fontsize=7, ncols=2)
    degrees = (2, 3) if report.quick else (2, 3, 4, 5)
    for cells, mesh in list(zip(sizes, meshes, strict=True))[: 1 if report.quick else 2]:
        values = [errors(mesh, next(iter(UNIFORM)), degree=degree)["H1"] for degree in degrees]
        for degree, value in zip(degrees, values, strict=True):
            report.row(f"h = 1/{cells} Q{degree}/Q{degree - 1} H1", value)
        axes[2].semilogy(degrees, values, "o-", label=f"h = 1/{cells}")
    axes[2].set(xlabel="velocity degree", xticks=degrees, title="H1 error, Taylor-Hood (Fig. 4.2)")
    axes[2].legend()
    report.save(figure, "oseen_lps")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
