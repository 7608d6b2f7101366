"""The cavity at Re = 10^4 until it is periodic, in several restarted legs.

It starts from the steady flow at Re = 9000, which saves the several hundred time units that the
main vortex would take to spin up from Re = 1000.
"""

import dataclasses

import numpy as np
import published
import reporting

import firedrake_lps as lps


def experiment(report):
    cells, ends, window = (32, (15, 30), 15) if report.quick else (64, (200, 400, 600), 100)
    start, folder = report.folder / "periodic-start", report.folder / "periodic"
    case = lps.Cavity(cells=cells, grading=0.6)
    options = {"resume": True, "fields_every": 0, "progress": False}
    dataclasses.replace(case, re=9000, steady=True, solver="direct").run(start, **options)
    reached = lps.read_history(folder)["t"][-1] if (folder / "history.csv").exists() else 0
    for t_end in [end for end in ends if end > reached] or ends[-1:]:
        summary = dataclasses.replace(case, t_end=t_end, start_from=str(start)).run(folder, **options)
    history = lps.read_history(folder)
    t, signal = history["t"], history["probe_0"]
    last, before = t > t[-1] - window, (t > t[-1] - 2 * window) & (t <= t[-1] - window)
    report.row("main frequency", lps.main_frequency(t[last], signal[last]), published.PERIODIC_FREQUENCY)
    report.row("main frequency, one window earlier", lps.main_frequency(t[before], signal[before]))
    report.row("amplitude over that one window earlier", np.std(signal[last]) / np.std(signal[before]))
    report.row("mean kinetic energy", history["kinetic_energy"][last].mean())
    report.row("seconds", summary["seconds"])
    figure, axes = report.figure(1, 3, size=(3.9, 3))
    axes[0].plot(t, signal, linewidth=0.3)
    axes[0].set(xlabel="t", title="u(0.125, 0.8125)")
    axes[1].plot(signal[last], history["probe_1"][last], linewidth=0.3)
    axes[1].set(xlabel="u", ylabel="v", title=f"the last {window} time units")
    axes[2].semilogy(*lps.spectrum(t[last], signal[last], padding=4), linewidth=0.8)
    axes[2].axvline(published.PERIODIC_FREQUENCY, color="k", linestyle=":", label="Bruneau and Saad")
    axes[2].set(xlabel="frequency", xlim=(0, 2), ylim=(1e-7, None), title="spectrum of u")
    axes[2].legend()
    report.save(figure, "periodic_cavity")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
