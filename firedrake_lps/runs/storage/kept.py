"""What a run stores for its callbacks: all that is in `keep`, and the steppers and averages that they advance."""

import logging
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.diagnostics.averages import Average
from firedrake_lps.errors import CheckpointError, InputError
from firedrake_lps.parallel import log
from firedrake_lps.runs.storage import encoding
from firedrake_lps.runs.storage.parts import Part, Values
from firedrake_lps.runs.storage.stored_objects import StoredAverage, StoredConstant, StoredEntries, StoredFunction
from firedrake_lps.runs.storage.stored_stepper import StoredStepper, stored_stepper
from firedrake_lps.runs.storage.variables import HOLDERS, Variable, members_of, namespace_of, variables_of
from firedrake_lps.timestepping.stepper import LIVE_STEPPERS, TimeStepper


class Kept:
    """The callbacks' share of a run's checkpoints. All methods are collective.

    Parameters
    ----------
    stepper, averages
        The run's own, which are stored anyway.
    callbacks
        All of the user's code that runs at each step.

    Attributes
    ----------
    parts
        By name.
    """

    def __init__(
        self, stepper: TimeStepper, averages: Iterable[Average], keep: Mapping[str, Any], callbacks: Sequence[Any]
    ) -> None:
        self._comm = stepper.model.mesh.comm
        self._callbacks = callbacks
        self._keep = keep
        self._stored: list[Any] = [stepper, *averages]  # with every object and dictionary that a part covers
        self.parts: dict[str, Part] = {}
        for name, value in keep.items():
            self._add_explicit(str(name), value)
        self._idle = self._find_guests()
        for name, guest in self._idle.items():
            self._add(name, guest.value)
        self._stepper = stepper
        self._note_other_steppers()
        self.note_present_values()

    def _note_other_steppers(self) -> None:
        """These may be hidden from `variables_of`."""
        steps = {other: other.step for other in LIVE_STEPPERS if not self._is_stored(other)}
        self._other_steppers = weakref.WeakKeyDictionary(steps)

    def _is_stored(self, value: Any) -> bool:
        return any(value is other for other in self._stored)

    def _is_on_all_ranks(self, value: Any) -> bool:
        holder = value.model.state if isinstance(value, TimeStepper) else value
        return isinstance(value, fd.Constant) or self._comm.Compare(holder.comm) in (MPI.IDENT, MPI.CONGRUENT)

    def _add_explicit(self, name: str, value: Any) -> None:
        if isinstance(value, encoding.MUTABLE) and not isinstance(value, dict) and encoding.is_plain(value):
            self._stored.append(value)
            self.parts[name] = StoredEntries({"value": value}, name, self._comm)
            return
        is_container = isinstance(value, list | tuple) and not encoding.is_plain(value)
        if not (isinstance(value, HOLDERS) or is_container or namespace_of(value) is not None):
            raise InputError(
                f"keep[{name!r}] is a {type(value).__name__}, which a resume cannot fill in. Keep a TimeStepper, a "
                "TimeAverage, a Mean, a Function, a Constant, an array, a list, or a dictionary or object of those."
            )
        self._add(name, value)

    def _add(self, name: str, value: Any) -> None:
        if self._is_stored(value):
            return
        self._stored.append(value)
        if isinstance(value, HOLDERS):
            self.parts[name] = self._part_for(name, value)
            return
        if (namespace := namespace_of(value)) is not None:
            self._stored.append(namespace)
            self.parts[name] = StoredEntries(namespace, name, self._comm)
        for member in members_of(name, value):
            if not encoding.is_plain(member.value):
                self._add(member.name, member.value)

    def _part_for(self, name: str, value: Any) -> Part:
        if not self._is_on_all_ranks(value):
            raise InputError(
                f"{name} lives on other ranks than the run. Leave it out of `keep`, and store it yourself."
            )
        if isinstance(value, TimeStepper):
            return stored_stepper(value, is_guest=True)
        if isinstance(value, Average):
            return StoredAverage(value, name)
        return StoredConstant(value, name) if isinstance(value, fd.Constant) else StoredFunction(value)

    def _variables(self) -> Iterator[Variable]:
        for callback in self._callbacks:
            yield from variables_of("", callback)
        for name, value in self._keep.items():
            yield from variables_of(str(name), value)

    def _find_guests(self) -> dict[str, Variable]:
        """Return the steppers and averages that the callbacks of all ranks can reach, each under one name."""
        guests: dict[str, Variable] = {}
        for variable in self._variables():
            value = variable.value
            is_new = not self._is_stored(value) and not any(value is guest.value for guest in guests.values())
            if isinstance(value, TimeStepper | Average) and is_new and self._is_on_all_ranks(value):
                name = variable.name
                while name in guests or name in self.parts:
                    name += "'"
                guests[name] = variable
        common = set.intersection(*self._comm.allgather(set(guests)))
        return {name: guests[name] for name in sorted(common)}

    def note_present_values(self) -> None:
        """Take the variables' values as those that the script gives them."""
        self._first_digests = {variable.name: variable.digest() for variable in self._variables()}
        self._idle_digests = {name: guest.digest() for name, guest in self._idle.items()}

    def parts_in_use(self) -> dict[str, Part]:
        """Return the parts, less the steppers and averages that the callbacks have only looked at."""
        self._idle = {name: guest for name, guest in self._idle.items() if guest.digest() == self._idle_digests[name]}
        return {name: part for name, part in self.parts.items() if name not in self._idle}

    def not_kept(self, functions: Iterable[fd.Function], constants: Sequence[fd.Constant]) -> list[str]:
        """Return the variables that have changed, but are not stored. The run's own data are given."""
        data = {storage for function in functions for storage, _ in backend.storage_of(function)}
        constants = [*constants, *(c for p in self.parts.values() if isinstance(p, StoredStepper) for c in p.constants)]

        def is_covered(variable: Variable) -> bool:
            value = variable.value
            if isinstance(value, fd.Function | fd.Cofunction):
                return all(storage in data for storage, _ in backend.storage_of(value))
            if isinstance(value, HOLDERS):
                return self._is_stored(value) or any(value is constant for constant in constants)
            return self._is_stored(value) or self._is_stored(variable.namespace)

        uncovered = [variable for variable in self._variables() if not is_covered(variable)]
        changed = [variable for variable in uncovered if variable.digest() != self._first_digests.get(variable.name)]
        names = {variable.name for variable in changed}
        if self._stepper.step == 0:  # `initial` may have spun one up
            self._note_other_steppers()
        for other, step in list(self._other_steppers.items()):
            if other.step != step and not any(other is variable.value for variable in changed):
                names.add(f"a TimeStepper of a {type(other.model).__name__}")
        return sorted(set().union(*self._comm.allgather(names)))

    def parts_to_restore(self, metadata: Values) -> dict[str, Part]:
        """Return those that a checkpoint has, and say what it cannot give back."""
        stored = metadata["kept"]
        for name, values in stored.items():
            self._require_place_for(name, values["kind"], stored)
        is_older = metadata["revision"] < 2 and not stored
        for name, part in self.parts.items():
            is_expected = name not in self._idle or (is_older and isinstance(part, StoredStepper))
            if name not in stored and is_expected and not isinstance(part, StoredAverage):
                self._warn(f"the checkpoint lacks {name}, which therefore begins as the script has made it")
        if lost := metadata["not_kept"]:
            self._warn(
                f"the callbacks had changed {', '.join(lost)}, which no checkpoint holds: they begin as the script "
                'has made them. To store such state with a run, pass it as lps.run(..., keep={"name": object}).'
            )
        self._idle = {name: guest for name, guest in self._idle.items() if name not in stored}
        new_averages = [name for name, part in self.parts.items() if isinstance(part, StoredAverage)]
        return {n: part for n, part in self.parts.items() if n in stored or (n in new_averages and n not in self._idle)}

    def _require_place_for(self, name: str, kind: str, stored: Values) -> None:
        if name in self.parts and type(self.parts[name]).__name__ != kind:
            raise CheckpointError(f"cannot resume: {name} was another kind of object. Give this one another name.")
        if name in self.parts:
            return
        if heirs := [
            other for other, part in self.parts.items() if type(part).__name__ == kind and other not in stored
        ]:
            raise CheckpointError(
                f"cannot resume: the checkpoint holds {name}, but the script now has {heirs[0]}. "
                f"If they are the same, pass it as keep={{{name!r}: ...}}; else keep both."
            )
        self._warn(f"the checkpoint holds {name}, which this run does not keep; later checkpoints will lack it")

    def _warn(self, message: str) -> None:
        log(self._comm, logging.WARNING, message)
