"""The other parts of a checkpoint: time averages, and a callback's own Functions, Constants and plain data."""

import logging
from collections.abc import MutableMapping
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import Comm, log
from firedrake_lps.runs.storage import encoding
from firedrake_lps.runs.storage.parts import Restoration, Saved, Values, plain_parts

_SAME_TIME = 1e-9  # relative


class StoredAverage:
    """A `Part`. An average that the checkpoint lacks, or that has a new `start`, begins at the resume or later."""

    def __init__(self, average: Average, name: str) -> None:
        self._average = average
        self._name = name

    def save(self) -> Saved:
        """Return the present state."""
        average = self._average
        values = {"start": average.start, "duration": average.duration, "previous_time": average.previous_time}
        return Saved(values, *average.stored())

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values, which have the run's time ``t`` and any ``arrays`` too."""
        average, t = self._average, values["t"]
        if "start" in values and float(values["start"]) == average.start:
            if not average.accepts(values["arrays"]):
                raise CheckpointError(
                    f"cannot resume: the average {self._name!r} was the mean of something else, or over other "
                    f"directions. Put it back, or begin it anew with a start of at least {t!r}."
                )
            return Restoration(average.stored()[0], lambda: self._go_on(values))
        has_passed = average.start < t - _SAME_TIME * abs(t)
        duration = values.get("duration", 0)
        if duration and has_passed:
            raise CheckpointError(
                f"cannot resume: the start of the average {self._name!r} was {values['start']} and is now "
                f"{average.start}, which has passed. Keep it, or begin anew with a start of at least {t!r}."
            )
        if duration:
            self._say(logging.WARNING, f"begins anew; only the earlier checkpoints have its mean up to t = {t:g}")
        elif has_passed:
            was_asked_for = average.start > values["start_time"]
            self._say(logging.WARNING if was_asked_for else logging.INFO, f"is new, and so begins at t = {t:g}")
        return Restoration({}, lambda: self._go_on({"duration": 0.0, "previous_time": None, "t": t}))

    def _go_on(self, values: Values) -> None:
        if "arrays" in values:
            self._average.restore(values["arrays"])
        self._average.duration = values["duration"]
        self._average.previous_time = values["previous_time"]
        if self._average.previous_time is None:
            self._average.update(values["t"])

    def _say(self, level: int, words: str) -> None:
        log(self._average.comm, level, f"the average {self._name!r} {words}")


class StoredFunction:
    """A `Part` for a Function or a Cofunction."""

    def __init__(self, function: fd.Function | fd.Cofunction) -> None:
        self._functions = {str(place): part for place, part in enumerate(plain_parts(function))}

    def save(self) -> Saved:
        """Return the present state."""
        return Saved({}, self._functions)

    def prepare(self, values: Values) -> Restoration:
        """Return its parts, to be filled."""
        return Restoration(self._functions)


class StoredConstant:
    """A `Part` for a Constant."""

    def __init__(self, constant: fd.Constant, name: str) -> None:
        self._constant = constant
        self._name = name

    def save(self) -> Saved:
        """Return the present state."""
        return Saved({"values": self._constant.values()})

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values."""
        numbers = np.array(values["values"], dtype=float)
        if numbers.size != self._constant.values().size:
            raise CheckpointError(f"cannot resume: {self._name!r} had {numbers.size} entries. Give it another name.")

        def finish() -> None:
            self._constant.dat.data.flat[:] = numbers.flat

        return Restoration({}, finish)


class StoredEntries:
    """A `Part` for the plain entries of a dictionary. Each rank has its own, if they differ."""

    def __init__(self, entries: MutableMapping[Any, Any], name: str, comm: Comm) -> None:
        self._entries = entries
        self._name = name
        self._comm = comm
        self._first_keys = [key for key in entries if encoding.is_plain(key)]

    def save(self) -> Saved:
        """Return the present state."""
        plain = {key: value for key, value in self._entries.items() if encoding.is_plain([key, value])}
        removed = [key for key in self._first_keys if key not in self._entries]
        by_rank = self._comm.allgather(encoding.encoded([plain, removed]))
        is_shared = all(own == by_rank[0] for own in by_rank)
        return Saved({"by_rank": by_rank[:1] if is_shared else by_rank})

    def prepare(self, values: Values) -> Restoration:
        """Return how to go on from saved values."""
        by_rank = values["by_rank"]
        if len(by_rank) not in (1, self._comm.size):
            raise CheckpointError(
                f"cannot resume: {self._name!r} differed from rank to rank. "
                f"Resume on {len(by_rank)} ranks, or leave it out of `keep`."
            )
        plain, removed = encoding.decoded(by_rank[self._comm.rank if len(by_rank) > 1 else 0])

        def finish() -> None:
            for key in removed:
                self._entries.pop(key, None)
            for key, value in plain.items():
                self._entries[key] = encoding.put_into(self._entries.get(key), value)

        return Restoration({}, finish)
