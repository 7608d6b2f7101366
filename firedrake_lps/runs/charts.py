"""Columns of histories against the time. Nothing here needs Firedrake."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firedrake_lps.runs.storage.history import main_columns

History = Mapping[str, np.ndarray]

_FIRST_ROWS = 3  # BDF2 has the impulse in two steps
_STRETCHES = 2000  # of a long curve, each of which is drawn by its lowest and its highest point


def default_charts(history: History) -> dict[str, list[str]]:
    """Return the columns of each chart: the dissipations, and the first other columns."""
    if len(history.get("t", ())) < 2:
        return {}
    dissipations = [name for name in history if name.endswith("_dissipation")]
    others = [name for name in main_columns(history) if name not in dissipations]
    charts = {"dissipation": dissipations} if dissipations else {}
    return charts | {name.replace("_", " "): [name] for name in others[: 2 - len(charts)]}


def draw_chart(axes: Any, title: str, curves: Sequence[tuple[str, np.ndarray, np.ndarray]]) -> None:
    """Draw curves, each given by its label, its times and its values."""
    lines = [axes.plot(*_thinned(t, values), marker="o" if len(t) == 1 else None)[0] for _, t, values in curves]
    axes.set(xlabel="t", ylabel=title)
    _leave_out_first_spike(axes, [values for _, _, values in curves])
    axes.grid(alpha=0.3)
    if len(curves) > 1:
        axes.legend(lines, [label for label, _, _ in curves])


def _thinned(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = len(t) // _STRETCHES
    if length < 4:
        return t, values
    stretches = values[: len(t) // length * length].reshape(-1, length)
    starts = length * np.arange(len(stretches))
    extremes = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    rows = np.unique(np.concatenate([[0], *extremes, np.arange(stretches.size, len(t))]))
    return t[rows], values[rows]


def _leave_out_first_spike(axes: Any, curves: Sequence[np.ndarray]) -> None:
    """Scale to the later steps if the first ones hold the impulse that made the initial data consistent."""
    if min(map(len, curves)) < 2 * _FIRST_ROWS:
        return
    whole, later = np.concatenate(curves), np.concatenate([curve[_FIRST_ROWS:] for curve in curves])
    if np.isfinite(whole).all() and np.ptp(whole) > 10 * np.abs(later).max() > 0:
        margin = 0.05 * (np.ptp(later) or np.abs(later).max())
        axes.set_ylim(later.min() - margin, later.max() + margin)
