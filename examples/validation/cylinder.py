"""Schaefer and Turek's flow round a cylinder: 2D-1, steady, and 2D-2, periodic."""

import published
import reporting

import firedrake_lps as lps

TOLERANCES = {"drag": 0.001, "lift": 0.02, "pressure_difference": 0.005}


def experiment(report):
    options = {"resume": True, "fields_every": 0, "progress": False}
    steady = lps.Cylinder(re=20, steady=True, levels=2 if report.quick else 4).run(
        report.folder / "cylinder-steady", **options
    )
    for name, value in published.CYLINDER_STEADY.items():
        report.row(f"2D-1 {name}", steady["results"][name], value, within=TOLERANCES[name])
    case, folder = (
        lps.Cylinder(levels=2, dt=0.02, t_end=8) if report.quick else lps.Cylinder(),
        report.folder / "cylinder-periodic",
    )
    results = case.run(folder, **options)["results"]
    report.row("2D-2 maximum drag", results["max_drag"], between=(3.22, 3.24))
    report.row("2D-2 Strouhal number", results["strouhal"], between=(0.295, 0.305))
    report.row("2D-2 maximum lift", results["max_lift"], 0.987)
    history = lps.read_history(folder)
    late = history["t"] > case.t_end - 1
    figure, axes = report.figure(1, 2, size=(4.5, 2.6))
    for component, (plot, name) in enumerate(zip(axes, ("drag", "lift"), strict=True)):
        plot.plot(history["t"][late], history[f"force_{component}"][late])
        plot.set(xlabel="t", title=f"2D-2 {name} coefficient")
    report.save(figure, "cylinder")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
