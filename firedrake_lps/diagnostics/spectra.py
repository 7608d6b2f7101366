"""The spectrum of a signal, such as a probe's column of the history."""

import numpy as np
from numpy.typing import ArrayLike

from firedrake_lps.errors import InputError

_PADDING = 64  # samples the spectrum finely enough to place a peak between the natural frequencies


def spectrum(t: ArrayLike, signal: ArrayLike, *, padding: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and amplitudes of an evenly sampled signal, less its linear trend, in a Hann window.

    A sine of amplitude A shows as a peak of height A. `padding` samples the spectrum that many times more finely.
    """
    t, signal = np.asarray(t, dtype=float), np.asarray(signal, dtype=float)
    if (
        t.shape != signal.shape
        or t.ndim != 1
        or len(t) < 8
        or not np.allclose(np.diff(t), t[1] - t[0], rtol=1e-6, atol=0)
    ):
        raise InputError("a spectrum needs a signal at eight or more evenly spaced times")
    window, count = np.hanning(len(t)), padding * len(t)
    fluctuation = signal - np.polynomial.Polynomial.fit(t, signal, 1)(t)
    return np.fft.rfftfreq(count, t[1] - t[0]), 2 * np.abs(np.fft.rfft(window * fluctuation, count)) / window.sum()


def main_frequency(t: ArrayLike, signal: ArrayLike) -> float:
    """Return the frequency of the highest peak with at least two periods in the signal."""
    frequencies, amplitudes = spectrum(t, signal, padding=_PADDING)
    return float(frequencies[2 * _PADDING + np.argmax(amplitudes[2 * _PADDING :])])
