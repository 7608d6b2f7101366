"""Gelhard et al.'s Table 3 and Fig. 10: the backward-facing step at Re = 800, by semi-implicit Euler."""

import numpy as np
import reporting
import setups

import firedrake_lps as lps

LENGTHS = {"lower_reattachment": 6.10, "upper_separation": 4.85, "upper_reattachment": 10.48}
CENTRE = (3.40, 0.30)


def experiment(report):
    figure, axes = report.figure(2, 1, size=(11, 1.9))
    for plot, method in zip(axes, ("reduced-supg", "three-term")[: 1 if report.quick else 2], strict=False):
        case = lps.BackwardFacingStep(
            stabilization=method, **({"cells": 8, "dt": 1.0, "t_end": 150} if report.quick else {})
        )
        folder = report.folder / f"step-{method}"
        summary = case.run(folder, resume=True, fields_every=0, progress=False)
        for name, length in LENGTHS.items():
            report.row(f"{method} {name}", max(summary["results"][name], default=np.nan), length, within=0.01)
        for axis, computed, value in zip("xy", summary["results"]["vortex_centre"], CENTRE, strict=True):
            report.row(f"{method} {axis} of the vortex centre", computed, value)
        energy = lps.read_history(folder)["kinetic_energy"]
        report.row(f"{method} relative change of energy in the last step", abs(energy[-1] / energy[-2] - 1))
        flow = case.model()
        lps.start_from(flow, folder)
        levels = [-0.03, -0.02, -0.01, -0.002, 0.02, *np.arange(0.1, 0.45, 0.1), 0.48, 0.5005, 0.502, 0.504, 0.506]
        x, y, psi = setups.on_grid(lps.stream_function(flow.velocity, wall=3), (0, 0), (14, 1), (281, 41))
        plot.contour(x, y, psi, levels, colors="k", linewidths=0.6, linestyles="solid")
        plot.set(title=f"stream function, {method}")
    report.save(figure, "backward_step")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
