"""Braack and Burman's Table 7.2 and Figs. 7.4 to 7.7, with delta0 = alpha0 = 1.

The runs are resumable: a second call continues them, or only redraws.
"""

import firedrake as fd
import numpy as np
import reporting
import setups

import firedrake_lps as lps

PHYSICAL = {8: 0.0407, 16: 0.0536, 32: 0.0677, 64: 0.0782, 128: 0.0868, 256: 0.0934}
ARTIFICIAL = {8: 0.299, 16: 0.162, 32: 0.0810, 64: 0.04278, 128: 0.0243, 256: 0.0149}


def simulate(report, cells):
    """Return the run's summary, its final velocity and its mean velocity."""
    case = lps.Cavity(cells=cells, delta0=1.0, alpha0=1.0)
    flow = case.model()
    stepper = case.stepper(flow)
    records = case.records(stepper)
    options = {"resume": True, "initial": lambda: case.initialize(flow), "fields_every": 0, "progress": False}
    summary = lps.run(stepper, case.t_end, report.folder / f"dissipation-{cells}", **options, **records)
    return summary, flow.velocity, records["averages"]["velocity"].mean


def experiment(report):
    sizes = [8, 16] if report.quick else list(PHYSICAL)
    figure, (left, right) = report.figure(1, 2)
    means = {}
    for cells in sizes:
        summary, velocity, means[cells] = simulate(report, cells)
        physical, artificial = (summary["mean"][f"{kind}_dissipation"] for kind in ("physical", "artificial"))
        report.row(f"{cells}^2 mean physical dissipation", physical, PHYSICAL[cells], within=0.08)
        report.row(f"{cells}^2 mean artificial dissipation", artificial, ARTIFICIAL[cells])
        report.row(f"{cells}^2 ratio", artificial / physical, ARTIFICIAL[cells] / PHYSICAL[cells])
        report.row(f"{cells}^2 seconds", summary["seconds"])
        history = lps.read_history(report.folder / f"dissipation-{cells}")
        left.plot(history["t"], history["physical_dissipation"], label=f"${cells}^2$")
        right.plot(history["t"], history["artificial_dissipation"])
    left.set(xlabel="t", title="physical dissipation (Fig. 7.5)")
    right.set(xlabel="t", title="artificial dissipation", ylim=(0, None))
    figure.legend(loc="outside right center")
    report.save(figure, "cavity_dissipation")

    finest, projected = sizes[-1], {}
    for cells in sizes[:-1]:
        projected[cells] = lps.coarse_projection(means[finest], (finest // cells).bit_length() - 1)
        reference = fd.Function(means[cells].function_space()).interpolate(projected[cells])
        report.row(
            f"{cells}^2 mean velocity: L2 distance from {finest}^2, relative",
            fd.errornorm(reference, means[cells]) / fd.norm(reference),
        )
    shown = min(32, sizes[-2])
    figure, axes = report.figure(1, 3, size=(3.8, 3.9))
    x, y, psi = setups.on_grid(lps.stream_function(velocity))
    levels = np.concatenate([np.linspace(-0.12, -0.01, 8), [-1e-3, 1e-5, 1e-4, 5e-4, 1e-3, 2e-3, 4e-3]])
    axes[0].contour(x, y, psi, levels, colors="k", linewidths=0.6, linestyles="solid")
    axes[0].set(title=f"t = 20, ${finest}^2$ cells (Fig. 7.4)", aspect=1)
    for field, colour in ((means[shown], "C0"), (projected[shown], "C3")):
        x, y, values = setups.on_grid(field)
        for component in (0, 1):
            axes[1 + component].contour(
                x,
                y,
                values[..., component],
                np.arange(-0.55, 0.6, 0.1),
                colors=colour,
                linewidths=0.7,
                linestyles="solid",
            )
            axes[1 + component].set(
                title=f"mean {'uv'[component]}: ${shown}^2$ blue, ${finest}^2$ projected red", aspect=1
            )
    report.save(figure, "cavity_averages")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
