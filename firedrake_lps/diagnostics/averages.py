"""Running time averages."""

import firedrake as fd

from firedrake_lps.backend import taped
from firedrake_lps.errors import InputError


class TimeAverage:
    """The trapezoidal mean of a Function over time. `run` updates it and keeps it in checkpoints.

    Parameters
    ----------
    function
        A Function that changes in time, such as ``flow.velocity``.
    start
        The average begins with the first step at or after this time.

    Attributes
    ----------
    mean
        The average so far.
    duration
        The time that it covers.
    """

    def __init__(self, function: fd.Function, start: float = 0.0) -> None:
        if not isinstance(function, fd.Function) or len(function.function_space()) > 1:
            raise InputError("a time average needs a Function on a plain space, such as z.subfunctions[0]")
        self.function, self.start, self.duration = function, float(start), 0.0
        space = fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
        self.mean, self.previous = fd.Function(space, name=f"mean_{function.name()}"), fd.Function(space)
        self.previous_time: float | None = None

    def update(self, t: float) -> None:
        """Take in the Function's value at time `t`."""
        if t < self.start - 1e-12 * abs(self.start):
            return
        elapsed = None if self.previous_time is None else max(t - self.previous_time, 0.0)
        self.duration, self.previous_time = self.duration + (elapsed or 0.0), t
        self._take_in(elapsed and elapsed / self.duration)

    @taped("readings:averaged")
    def _take_in(self, share: float | None) -> None:
        """Add the interval since the last update, with its share of the duration, or begin."""
        values, mean = self.function.dat.data_ro, self.mean.dat.data
        if share is None:
            mean[...] = values
        else:
            mean += ((values + self.previous.dat.data_ro) / 2 - mean) * share
        self.previous.dat.data_wo[...] = values
