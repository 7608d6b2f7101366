"""The spectrum of a signal, such as a probe's column of the history."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from firedrake_lps.errors import InputError

_PADDING = 64  # samples the spectrum finely enough to place a peak between the natural frequencies
_MOST_RESAMPLING = 8


def spectrum(t: ArrayLike, signal: ArrayLike, *, padding: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and amplitudes of a signal, less its linear trend, in a Hann window.

    A sine of amplitude A shows as a peak of height A. `padding` samples the spectrum that many times more finely.
    Unequal steps are first made equal by a cubic spline.
    """
    t, signal = np.asarray(t, dtype=float), np.asarray(signal, dtype=float)
    if t.shape != signal.shape or t.ndim != 1 or len(t) < 8 or not (np.diff(t) > 0).all():
        raise InputError("a spectrum needs a signal at eight or more increasing times")
    if not np.allclose(np.diff(t), t[1] - t[0], rtol=1e-6, atol=4 * np.spacing(np.abs(t).max())):
        steps = np.clip(round((t[-1] - t[0]) / np.median(np.diff(t))), len(t) - 1, _MOST_RESAMPLING * len(t))
        even = np.linspace(t[0], t[-1], steps + 1)
        return spectrum(even, CubicSpline(t, signal)(even), padding=padding)
    window, count = np.hanning(len(t)), padding * len(t)
    fluctuation = signal - np.polynomial.Polynomial.fit(t, signal, 1)(t)
    return np.fft.rfftfreq(count, t[1] - t[0]), 2 * np.abs(np.fft.rfft(window * fluctuation, count)) / window.sum()


def main_frequency(t: ArrayLike, signal: ArrayLike) -> float:
    """Return the frequency of the highest peak with at least two periods in the signal."""
    frequencies, amplitudes = spectrum(t, signal, padding=_PADDING)
    return float(frequencies[2 * _PADDING + np.argmax(amplitudes[2 * _PADDING :])])
