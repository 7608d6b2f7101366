"""Running time averages."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from firedrake_lps.adaptivity.following import carried, followed, is_replaced
from firedrake_lps.backend import mesh_of, taped
from firedrake_lps.errors import InputError
from firedrake_lps.parallel import Comm


class Average:
    """What `run` needs of a mean over time.

    Attributes
    ----------
    duration
        The time that it covers.
    previous_time
        That of the last value which it holds.
    """

    def __init__(self, start: float, comm: Comm) -> None:
        self.start = start
        self.comm = comm
        self.duration = 0.0
        self.previous_time: float | None = None

    def update(self, t: float) -> None:
        """Take in the value at time `t`."""
        raise NotImplementedError

    def stored(self) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
        """Return the Functions, and the arrays that all ranks share, which a checkpoint keeps."""
        raise NotImplementedError

    def accepts(self, arrays: Mapping[str, np.ndarray]) -> bool:
        """Return whether stored arrays can be its own."""
        return not arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from such arrays. A resume fills the Functions itself."""

    def fields(self, name: str) -> dict[str, fd.Function]:
        """Return what ParaView is to show, up to date."""
        raise NotImplementedError


class TimeAverage(Average):
    """The trapezoidal mean of a Function over time. `run` updates it and keeps it in checkpoints.

    Parameters
    ----------
    function
        A Function that changes in time, such as ``flow.velocity``.
    start
        The average begins at this time, also inside a step, or with its first update if that is later.

    Attributes
    ----------
    mean
        The average so far.
    duration
        The time that it covers.
    """

    def __init__(self, function: fd.Function, start: float = 0.0) -> None:
        if not isinstance(function, fd.Function) or len(function.function_space()) > 1:
            raise InputError(
                "a time average needs a Function on a plain space, such as z.subfunctions[0]. "
                "For an expression, take lps.Mean."
            )
        space = fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
        super().__init__(float(start), function.comm)
        self.function = function
        self.mean = fd.Function(space, name=f"mean_{function.name()}")
        self.previous = fd.Function(space)

    def _follow_mesh(self) -> None:
        mesh = mesh_of(self.function.function_space())
        if is_replaced(mesh):
            self.function = followed(self.function, mesh)
            self.mean = carried(self.mean)
            self.previous = carried(self.previous)

    def stored(self) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
        """Return what a checkpoint keeps."""
        self._follow_mesh()
        return {"mean": self.mean, "previous": self.previous}, {}

    def fields(self, name: str) -> dict[str, fd.Function]:
        """Return the mean, for ParaView."""
        return {f"mean_{name}": self.mean}

    def update(self, t: float) -> None:
        """Take in the Function's value at time `t`."""
        self._follow_mesh()
        if t >= self.start - 1e-12 * abs(self.start):
            self._extend_to(t)
        self._remember()
        self.previous_time = t

    def _extend_to(self, t: float) -> None:
        previous_time = t if self.previous_time is None else self.previous_time
        elapsed = t - max(previous_time, self.start)
        if elapsed > 0:
            self.duration += elapsed
            # The Function is taken to be linear over the step, of which the average may cover only the end.
            covered = elapsed / (t - previous_time)
            self._accumulate(weight=elapsed / self.duration, share_of_previous=covered / 2)
        elif self.duration == 0:
            self._accumulate(weight=1.0, share_of_previous=0.0)

    @taped("readings:accumulated")
    def _accumulate(self, weight: float, share_of_previous: float) -> None:
        """Move the mean by a weight towards a mix of the previous and the present value."""
        present = self.function.dat.data_ro
        newest = present + share_of_previous * (self.previous.dat.data_ro - present)
        mean = self.mean.dat.data
        mean += weight * (newest - mean)

    @taped("readings:remembered")
    def _remember(self) -> None:
        self.previous.dat.data_wo[...] = self.function.dat.data_ro
