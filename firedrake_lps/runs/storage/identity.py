"""What makes two runs the same problem, so that one may resume the other."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import impose
from firedrake_lps.assembly.samples import has_point_values, is_nodal
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.errors import CheckpointError
from firedrake_lps.models.model import Model
from firedrake_lps.projection.algebra import with_quadrature
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.runs.storage.cell_data import node_positions
from firedrake_lps.runs.storage.plain import to_json
from firedrake_lps.timestepping.stepper import TimeStepper

_ROUNDING, _MOST_NOISE = 1e-8, 1e-3  # relative to a response's scale
_LATER = 0.7316  # arbitrary, so that periodic data are unlikely to vanish both then and at the start
# Each probe's time after the start, and its size. One of size 1 would drown the data of a flow in other units.
_PROBES = {f"t0 + {offset}": (offset, 1.0) for offset in (0.0, _LATER)}
_PROBES |= {f"size 1e{power}": (_LATER, 10.0**power) for power in range(-12, 13, 3) if power}


def settings_of(stepper: TimeStepper, model: Model) -> dict[str, Any]:
    """Return the problem's named settings, as they read back from JSON."""
    settings = {
        **model.settings(),
        "output density": None if model.formulation.density == 1 else model.formulation.density,
        "scheme": stepper.scheme.name,
        "dt": stepper.requested_dt,
        "cells": backend.cell_count(model.mesh),
        "unknowns": int(model.state.function_space().dim()),
        "spaces": {name: _describe(field.function_space()) for name, field in model.fields.items()},
        "initial constants": {name: constant.values().tolist() for name, constant in model.constants().items()},
    }
    return json.loads(to_json(settings))


def _describe(space: backend.Space) -> str:
    degree, size = polynomial_degrees(space)[0], backend.scalar_element(space).space_dimension()
    return f"{space.block_size} x degree {degree}, {size} functions per {space.mesh().ufl_cell().cellname}"


class Fingerprint:
    """How the boundary conditions and the residual act on a fixed smooth state: values and their scales.

    That tells a changed forcing, condition or term, however it was written, and does not depend
    on how UFL prints forms. These numbers are part of the checkpoint format.
    """

    def __init__(self, model: Model, is_probed: Callable[[backend.Space], bool] = is_nodal) -> None:
        self._model, self._is_probed = model, is_probed
        self._state, self._weights = (_probe(model, phase, is_probed) for phase in (0.0, 1.0))
        self._residual = VectorAssembler(model.residual)
        self._measure(float(model.time))

    def _measure(self, time: float) -> None:
        model, self._time = self._model, time
        self._values: dict[str, list[float]] = {}
        for label, probe in self._probed(_PROBES):
            equations = values_of(self._residual())
            for bc in model.bcs:
                impose(bc, model.state)
            for name, values in (("boundary conditions", values_of(model.state) - probe), ("equations", equations)):
                with np.errstate(all="ignore"):
                    sums = np.nan_to_num(np.array([values @ self._weights, np.abs(values) @ self._weights]))
                self._values[f"{name} at {label}"] = model.mesh.comm.allreduce(sums).tolist()

    def _probed(self, labels: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Put the model into each probe's state and time, and then back as it was."""
        model, state, time = self._model, values_of(self._model.state), float(self._model.time)
        for label in labels:
            offset, size = _PROBES[label]
            model.time.assign(self._time + offset)
            write_values(model.state, size * self._state)
            yield label, size * self._state
        write_values(model.state, state)
        model.time.assign(time)

    def metadata(self) -> dict[str, Any]:
        """Return the responses to states of size one, and to those between that and the present state."""
        first = self._model.state.subfunctions[0].dat.data_ro
        present = max(self._model.mesh.comm.allgather(np.abs(first).max(initial=0))) or 1.0
        labels = [label for label, (_, size) in _PROBES.items() if min(present, 1) <= size <= max(present, 1)]
        response = {name: values for name, values in self._values.items() if name.split(" at ")[1] in labels}
        return {"response": response, "response_time": self._time}

    def differences(self, metadata: Mapping[str, Any]) -> list[str]:
        """Return which of the conditions and the equations act otherwise than a checkpoint's."""
        space = self._model.state.function_space()
        was_probed = is_nodal if metadata["format"].samples_mapped_elements else has_point_values
        if any(self._is_probed(field) != was_probed(field) for field in space):
            return Fingerprint(self._model, was_probed).differences(metadata)
        if (time := metadata.get("response_time", self._time)) != self._time:
            self._measure(time)
        changed = []
        for name, (value, scale) in metadata["response"].items():
            (kind, label), error = name.split(" at "), abs(self._values[name][0] - float(value))
            if error > _ROUNDING * float(scale) and error > min(self._noise(label), _MOST_NOISE * float(scale)):
                changed.append(kind)
        return list(dict.fromkeys(changed))

    @cached_property
    def _finer_residual(self) -> VectorAssembler:
        highest = max(polynomial_degrees(field)[1] for field in self._model.state.function_space())
        return VectorAssembler(with_quadrature(self._model.residual, lambda degree: (degree or 3 * highest) + 2))

    def _noise(self, label: str) -> float:
        """Bound how much a response can depend on the partition, as the points of a simplex rule do."""
        if not self._model.mesh.ufl_cell().is_simplex:
            return 0.0
        alike = [other for other, (_, size) in _PROBES.items() if size == _PROBES[label][1]]
        changes = [values_of(self._residual()) - values_of(self._finer_residual()) for _ in self._probed(alike)]
        return 10 * self._model.mesh.comm.allreduce(np.nansum(np.abs(changes) * self._weights))


def _probe(model: Model, phase: float, is_probed: Callable[[backend.Space], bool]) -> np.ndarray:
    """Return a state that depends on position alone, and so not on the partition."""
    function, comm = fd.Function(model.state.function_space()), model.mesh.comm
    extent = max(comm.allgather(np.abs(model.mesh.coordinates.dat.data_ro).max(initial=0)))
    for index, part in enumerate(function.subfunctions):
        if not is_probed(space := part.function_space()):
            continue
        positions = node_positions(space)
        along = positions @ np.array([2.1, 3.3, 1.7][: positions.shape[-1]]) / extent
        values = 1 + np.sin(along[..., None] + phase + index + np.arange(space.block_size)) / 2
        # On a periodic mesh one node has several positions, which different ranks may see.
        nodes = backend.largest_at_nodes(space, values)
        part.dat.data_wo[...] = nodes.reshape(part.dat.data_ro.shape)
    return values_of(function)


def require_same_problem(stored: Mapping[str, Any], settings: Mapping[str, Any], fingerprint: Fingerprint) -> None:
    """Refuse a checkpoint of other physics or spaces, naming what differs."""
    found = list(_differences({"output density": None} | json.loads(to_json(stored["settings"])), settings))
    found = found or [f"the {kind} or the mesh differ" for kind in fingerprint.differences(stored)]
    if found:
        raise CheckpointError(
            f"cannot resume, because this is another problem than the checkpoint's: {'; '.join(found)}. "
            "To start a new run from it, use start_from (--start-from)."
        )


def _differences(stored: Mapping[str, Any], given: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Compare the stored keys only: a later version may have more."""
    for key, value in stored.items():
        other = given.get(key)
        if isinstance(value, dict) and isinstance(other, dict):
            yield from _differences(value, other, f"{prefix}{key}: ")
        elif value != other:
            yield f"{prefix}{key} was {value!r} and is now {other!r}"
