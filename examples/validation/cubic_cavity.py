"""The cubic cavity at Re = 1000, against Albensoeder and Kuhlmann (2005)."""

import numpy as np
import reporting

import firedrake_lps as lps

EXTREMA = {"u_min": (-0.2803833, 0.12419), "v_max": (0.2466511, 0.10913), "v_min": (-0.4350186, 0.90957)}


def experiment(report):
    case = lps.CubicCavity(steady=True, cells=8 if report.quick else 16, grading=0.6)
    folder = report.folder / "cubic-cavity"
    results = case.run(folder, resume=True, fields_every=0, progress=False)["results"]
    for name, (value, _) in EXTREMA.items():
        report.row(name, results[name], value, within=0.03)
    s, u, v = np.loadtxt(folder / "centerlines.csv", delimiter=",", skiprows=1).T
    figure, (plot,) = report.figure(1, 1, size=(5, 3.4))
    plot.plot(s, u, label="u(0.5, s, 0.5)")
    plot.plot(s, v, label="v(s, 0.5, 0.5)")
    plot.plot(*np.array(list(EXTREMA.values())).T[::-1], "ko", label="Albensoeder and Kuhlmann")
    plot.set(xlabel="s", title=f"Q2/Q2 on ${case.cells}^3$ graded cells")
    plot.legend()
    report.save(figure, "cubic_cavity")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
