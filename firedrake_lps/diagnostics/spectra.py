"""The spectrum of a signal, such as a probe's column of the history."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from firedrake_lps.errors import InputError

_PADDING = 64  # samples the spectrum finely enough to place a peak between the natural frequencies
_MOST_RESAMPLING = 8
_LEAKAGE = 10.0
_ROUNDING = 1e-13  # of the signal


def spectrum(t: ArrayLike, signal: ArrayLike, *, padding: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and amplitudes of a signal, less its linear trend, in a Hann window.

    A sine of amplitude A shows as a peak of height A. `padding` samples the spectrum that many times more finely.
    Unequal steps are first made equal by a cubic spline.
    """
    t, signal = np.asarray(t, dtype=float), np.asarray(signal, dtype=float)
    if t.shape != signal.shape or t.ndim != 1 or len(t) < 8 or not (np.diff(t) > 0).all():
        raise InputError("a spectrum needs a signal at eight or more increasing times")
    if not np.isfinite(signal).all():
        raise InputError(f"the signal is not finite at t = {t[~np.isfinite(signal)][0]:g}. Leave those times out.")
    if not np.allclose(np.diff(t), t[1] - t[0], rtol=1e-6, atol=4 * np.spacing(np.abs(t).max())):
        steps = np.clip(round((t[-1] - t[0]) / np.median(np.diff(t))), len(t) - 1, _MOST_RESAMPLING * len(t))
        even = np.linspace(t[0], t[-1], steps + 1)
        return spectrum(even, CubicSpline(t, signal)(even), padding=padding)
    window, count = np.hanning(len(t)), padding * len(t)
    fluctuation = signal - np.polynomial.Polynomial.fit(t, signal, 1)(t)
    return np.fft.rfftfreq(count, t[1] - t[0]), 2 * np.abs(np.fft.rfft(window * fluctuation, count)) / window.sum()


def main_frequency(t: ArrayLike, signal: ArrayLike) -> float:
    """Return the frequency of the highest peak with at least two periods in the signal. Without one, raise."""
    frequencies, amplitudes = spectrum(t, signal, padding=_PADDING)
    periods = np.arange(len(amplitudes)) / _PADDING
    # The window lets what is slower leak into all frequencies, with a share that falls like their third power.
    leakage = _LEAKAGE * amplitudes[periods < 2].max() / np.maximum(periods, 2) ** 3
    floor = np.maximum(leakage, _ROUNDING * np.abs(np.asarray(signal, dtype=float)).max())
    mirrored = np.pad(amplitudes, 1, mode="reflect")
    is_peak = (amplitudes >= np.maximum(mirrored[:-2], mirrored[2:])) & (periods >= 2)
    candidates = np.flatnonzero(is_peak & ((amplitudes > floor) | (amplitudes == amplitudes.max())))
    if not len(candidates) or amplitudes[candidates].max() <= floor[-1]:
        raise InputError(
            "the signal has no oscillation with two or more periods. Run for longer, or leave out its start."
        )
    return float(frequencies[candidates[np.argmax(amplitudes[candidates])]])
