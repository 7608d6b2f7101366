"""What makes two runs the same problem, so that one may resume the other."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps.errors import CheckpointError
from firedrake_lps.models.model import Model
from firedrake_lps.projection import backend
from firedrake_lps.projection.algebra import with_quadrature
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.vectors import VectorAssembler, values_of, write_values
from firedrake_lps.runs.cell_data import node_positions
from firedrake_lps.timestepping.stepper import TimeStepper

_ROUNDING, _MOST_NOISE = 1e-8, 1e-3  # relative to a response's scale
_PROBE_TIMES = (0.0, 0.7316)  # after the start; arbitrary, so that periodic data are unlikely to vanish at both


def settings_of(stepper: TimeStepper, extra: Mapping[str, Any]) -> dict[str, Any]:
    """Return the problem's named settings, as they read back from JSON."""
    model = stepper.model
    settings = {
        **model.settings(),
        "scheme": stepper.scheme.name,
        "dt": stepper.dt,
        "cells": int(model.mesh.comm.allreduce(model.mesh.cell_set.size)),
        "unknowns": int(model.state.function_space().dim()),
        "spaces": {name: _describe(field.function_space()) for name, field in model.fields.items()},
        "initial constants": {name: constant.values().tolist() for name, constant in model.constants().items()},
        **extra,
    }
    return json.loads(json.dumps(settings))


def _describe(space: backend.Space) -> str:
    degree, size = polynomial_degrees(space)[0], backend.scalar_element(space).space_dimension()
    return f"{space.block_size} x degree {degree}, {size} functions per {space.mesh().ufl_cell().cellname}"


def response_of(model: Model) -> dict[str, list[float]]:
    """Return how the boundary conditions and the residual act on a fixed smooth state: values and their scales.

    That tells a changed forcing, condition or term, however it was written, and does not depend
    on how UFL prints forms. These numbers are part of the checkpoint format.
    """
    probe, weights, residual, response = _probe(model, 0.0), _probe(model, 1.0), VectorAssembler(model.residual), {}
    for offset in _probed(model, probe):
        equations = values_of(residual())
        for bc in model.bcs:
            bc.apply(model.state)
        for name, values in (("boundary conditions", values_of(model.state) - probe), ("equations", equations)):
            sums = np.nan_to_num(np.array([values @ weights, np.abs(values) @ weights]))
            response[f"{name} at t0 + {offset}"] = model.mesh.comm.allreduce(sums).tolist()
    return response


def _quadrature_noise(model: Model) -> float:
    """Bound how much the response can depend on the partition, as the points of a simplex rule do."""
    if not model.mesh.ufl_cell().is_simplex:
        return 0.0
    highest = max(polynomial_degrees(field)[1] for field in model.state.function_space())
    finer = with_quadrature(model.residual, lambda degree: (degree or 3 * highest) + 2)
    residuals, weights = [VectorAssembler(form) for form in (model.residual, finer)], _probe(model, 1.0)
    changes = [np.subtract(*(values_of(r()) for r in residuals)) for _ in _probed(model, _probe(model, 0.0))]
    return 10 * model.mesh.comm.allreduce(np.nansum(np.abs(changes) * weights))


def _probed(model: Model, probe: np.ndarray) -> Iterator[float]:
    """Put the model into the probe state at each probe time, and then back as it was."""
    state, time = values_of(model.state), float(model.time)
    for offset in _PROBE_TIMES:
        model.time.assign(time + offset)
        write_values(model.state, probe)
        yield offset
    write_values(model.state, state)
    model.time.assign(time)


def _probe(model: Model, phase: float) -> np.ndarray:
    """Return a state that depends on position alone, and so not on the partition."""
    function, comm = fd.Function(model.state.function_space()), model.mesh.comm
    extent = max(comm.allgather(np.abs(model.mesh.coordinates.dat.data_ro).max(initial=0)))
    for index, part in enumerate(function.subfunctions):
        space, positions = part.function_space(), node_positions(part.function_space())
        if positions is None:
            continue
        along = positions @ np.array([2.1, 3.3, 1.7][: positions.shape[-1]]) / extent
        values = 1 + np.sin(along[..., None] + phase + index + np.arange(space.block_size)) / 2
        # On a periodic mesh one node has several positions, which different ranks may see.
        nodes = backend.largest_at_nodes(space, values)
        part.dat.data_wo[...] = nodes.reshape(part.dat.data_ro.shape)
    return values_of(function)


def require_same_problem(
    stored: Mapping[str, Any], settings: Mapping[str, Any], response: Mapping[str, list[float]], model: Model
) -> None:
    """Refuse a checkpoint of other physics or spaces, naming what differs."""
    found = list(_differences(stored["settings"], settings))
    if not found:
        errors = {name: (abs(response[name][0] - value), scale) for name, (value, scale) in stored["response"].items()}
        changed = [name for name, (error, scale) in errors.items() if error > _ROUNDING * scale]
        if changed:
            noise = _quadrature_noise(model)
            changed = [name for name in changed if errors[name][0] > min(noise, _MOST_NOISE * errors[name][1])]
        found = [f"the {name} or the mesh differ" for name in dict.fromkeys(name.split(" at ")[0] for name in changed)]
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
