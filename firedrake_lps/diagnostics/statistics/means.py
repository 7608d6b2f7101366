"""The mean of any expression over time and over homogeneous directions, with its sampling error."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_lps.adaptivity.following import Following
from firedrake_lps.backend import Expr
from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.diagnostics.statistics.batches import Batches, Estimate, require_no_tape
from firedrake_lps.diagnostics.statistics.homogeneous import HomogeneousMean
from firedrake_lps.diagnostics.statistics.samples import FieldSamples, Samples, samples_of
from firedrake_lps.errors import InputError, require_finite
from firedrake_lps.parallel import Comm


class Mean(Average):
    """The trapezoidal mean over time. `run` updates it, keeps it in checkpoints, and shows a field in ParaView.

    Parameters
    ----------
    quantity
        A UFL expression. Or a function that returns the same numbers on all ranks, such as a `BoundaryForce`, a
        `Probe` or an `EnergySpectrum`.
    over
        An expression's homogeneous directions, such as ``"xz"``. The results are then arrays, with a row for each of
        the `points`. Without any they are Functions.
    start
        The mean begins with the first step at or after this time.
    bins
        How many slices each other direction has. By default a layered mesh has its own planes or lines of nodes.
    comm
        The ranks that share a function's numbers; by default all.

    Attributes
    ----------
    duration
        The time that it covers.
    """

    def __init__(
        self,
        quantity: Expr | Callable[[], Any],
        *,
        over: str = "",
        start: float = 0.0,
        bins: int | None = None,
        comm: Comm | None = None,
    ) -> None:
        comm = fd.COMM_WORLD if comm is None else comm
        self._following = Following(quantity, lambda present: samples_of(present, over, bins, comm))
        self._last_samples = self._following()
        super().__init__(require_finite("start", start), self._samples.comm)
        self._batches = Batches(self._samples.batch_count)

    @property
    def _samples(self) -> Samples:
        """Those on the present mesh."""
        samples = self._following()
        if samples is not self._last_samples:
            samples.take_over(self._last_samples)
            self._last_samples = samples
        return samples

    @property
    def points(self) -> np.ndarray:
        """The coordinates other than those in `over`: a number for each row of a profile, or else a pair."""
        layers = self._layers()
        return layers.points[:, 0] if len(layers.kept) == 1 else layers.points

    def _volume_shares(self) -> np.ndarray:
        volumes = self._layers().volumes
        return volumes / volumes.sum()

    def _layers(self) -> HomogeneousMean:
        if self._samples.layers is None:
            raise InputError("only a mean with `over` has points. Without, it is a Function or has its own shape.")
        return self._samples.layers

    def update(self, t: float) -> None:
        """Take in the value at time `t`. Collective."""
        if t < self.start - 1e-12 * abs(self.start):
            return
        with stop_annotating():
            present = self._samples.present()
        previous, integrals = self._samples.records()
        if self.previous_time is None:
            self._batches.durations[:] = integrals[:] = 0
        elif t > self.previous_time:
            self._batches.add(integrals, (previous + present) / 2, t - self.previous_time)
            self.duration += t - self.previous_time
        previous[...] = present
        self.previous_time = t

    def estimate(self, statistic: Callable[[np.ndarray], Any] | None = None) -> Estimate:
        """Return the mean, or a function of it such as a variance or a ratio, with the sampling error.

        The function gets an array with a row for each point, or for each of a field's nodes, which it has to keep.
        """
        require_no_tape(type(self).__name__)
        return Estimate(*map(self._samples.result, self._estimate(statistic or np.asarray)))

    def _estimate(self, statistic: Callable[[np.ndarray], Any]) -> Estimate:
        if self.previous_time is None:
            raise InputError(f"the mean begins at t = {self.start:g}, and has no values yet. Run to a later time.")
        previous, integrals = self._samples.records()
        if self.duration == 0:
            value = np.array(statistic(previous), dtype=float)
            return Estimate(value[()], np.full_like(value, np.nan)[()])
        return self._batches.estimate(integrals, statistic)

    @property
    def value(self) -> Any:
        """The mean so far."""
        return self.estimate().value

    @property
    def error(self) -> Any:
        """One standard deviation of its sampling error."""
        return self.estimate().error

    def stored(self) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
        """Return the Functions and the arrays that a checkpoint keeps."""
        functions, arrays = self._samples.stored()
        return functions, arrays | {"durations": self._batches.durations}

    def accepts(self, arrays: Mapping[str, np.ndarray]) -> bool:
        """Return whether stored arrays can be its own."""
        if "durations" not in arrays or len(arrays["durations"]) != self._samples.batch_count:
            return False
        return "records" not in arrays or self._samples.shape in (None, arrays["records"].shape[1:])

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from such arrays."""
        self._batches.durations[:] = arrays["durations"]
        self._samples.storage = arrays.get("records")

    def _statistics_shown(self, name: str) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {f"mean_{name}": np.asarray}

    def fields(self, name: str) -> dict[str, fd.Function]:
        """Return the present means for ParaView, if they are fields. They are zero before the start."""
        if not isinstance(self._samples, FieldSamples):
            return {}
        previous, integrals = self._samples.records()
        means = integrals.sum(axis=0) / self.duration if self.duration else previous
        shown: dict[str, fd.Function] = {}
        for label, statistic in self._statistics_shown(name).items():
            shown |= self._samples.field.for_paraview(label, self._samples.result(statistic(means)))
        return shown
