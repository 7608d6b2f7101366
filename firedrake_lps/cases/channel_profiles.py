"""The channel's profiles as a table and a picture, beside those of a direct simulation."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from firedrake_lps.diagnostics.statistics.flow_statistics import WallProfiles

# Moser, Kim and Mansour, "Direct numerical simulation of turbulent channel flow up to Re_tau = 590": y+, U+ and u_rms+.
_DIRECT = np.array([
    (1.3396, 1.3339, 0.484), (5.3381, 5.1133, 1.763), (10.412, 8.7741, 2.540), (15.281, 10.967, 2.658),
    (21.033, 12.520, 2.524), (30.019, 13.870, 2.216), (40.432, 14.750, 1.928), (58.503, 15.714, 1.612),
    (79.164, 16.515, 1.399), (101.97, 17.200, 1.233), (139.10, 17.981, 0.973), (178.12, 18.301, 0.814),
])  # fmt: skip
_REYNOLDS, _BULK_VELOCITY, _PEAK = 178.12, 15.68, 2.66
_NEAR = 0.03  # a Reynolds number that differs by less has the same profiles, within their sampling error


def report_profiles(profiles: WallProfiles, reynolds: float, title: str, folder: Path) -> dict[str, Any]:
    """Write ``profiles.csv`` and ``profiles.png``, and return the bulk velocity and the peak of u_rms."""
    rms = {f"{name}_rms": [part[:, axis] for part in profiles.rms] for axis, name in enumerate("uvw")}
    estimates = {"velocity": profiles.velocity, **rms, "shear_stress": profiles.shear_stress}
    names = ["y_plus", *(f"{name}{ending}" for name in estimates for ending in ("", "_error"))]
    table = np.column_stack([profiles.y_plus, *(part for estimate in estimates.values() for part in estimate)])
    np.savetxt(folder / "profiles.csv", table, "%.8g", ",", header=",".join(names), comments="")
    is_benchmark = abs(reynolds / _REYNOLDS - 1) < _NEAR
    _draw(profiles.y_plus, estimates, title, folder / "profiles.png", with_reference=is_benchmark)
    peak = rms["u_rms"][0].argmax()
    results = {
        "bulk_velocity": profiles.bulk_velocity.value,
        "bulk_velocity_sampling_error": profiles.bulk_velocity.error,
        "peak_u_rms": rms["u_rms"][0][peak],
        "peak_u_rms_sampling_error": rms["u_rms"][1][peak],
        "re_tau": reynolds * profiles.friction_velocity.value,
    }
    if is_benchmark:
        results["bulk_velocity_error"] = results["bulk_velocity"] / _BULK_VELOCITY - 1
        results["peak_u_rms_error"] = results["peak_u_rms"] / _PEAK - 1
    return results


def _draw(y_plus: np.ndarray, estimates: dict[str, Any], title: str, file: Path, *, with_reference: bool) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    labels = {"velocity": "U", "u_rms": "u rms", "v_rms": "v rms", "w_rms": "w rms", "shear_stress": "-u'v'"}
    for name, (value, error) in estimates.items():
        axes, rows = (left, slice(1, None)) if name == "velocity" else (right, slice(None))
        axes.plot(y_plus[rows], value[rows], label=labels[name])
        axes.fill_between(y_plus[rows], (value - 2 * error)[rows], (value + 2 * error)[rows], alpha=0.3)
    if with_reference:
        for axes, column in ((left, 1), (right, 2)):
            axes.plot(_DIRECT[:, 0], _DIRECT[:, column], "ko", markersize=4, label="Moser, Kim and Mansour")
    left.set(xscale="log", ylabel="mean velocity, in wall units")
    right.set(ylabel="fluctuations, in wall units")
    for axes in (left, right):
        axes.set(xlabel="y+")
        axes.grid(alpha=0.3)
        axes.legend()
    has_errors = np.isfinite(estimates["velocity"][1]).all()
    figure.suptitle(title + ", with twice the sampling error" * bool(has_errors), fontsize="medium")
    figure.savefig(file, dpi=100)
