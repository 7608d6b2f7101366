"""Starting a new run from another run's state."""

import logging
from pathlib import Path

import firedrake as fd
from pyadjoint import stop_annotating

from firedrake_lps.assembly.samples import as_nodal, fit, is_nodal
from firedrake_lps.backend import DataOnlyCheckpointFile, is_real
from firedrake_lps.errors import CheckpointError
from firedrake_lps.meshes.sampling import interpolate_across
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import log
from firedrake_lps.runs.storage import checkpoint_file
from firedrake_lps.runs.storage.folder import PathLike
from firedrake_lps.timestepping.stepper import LIVE_STEPPERS


def start_from(model: Model, source: PathLike, *, keep_time: bool | None = None) -> None:
    """Interpolate a stored state into the model's, whose mesh, elements and physics may all differ.

    A flow's scalar that was not stored keeps its values, so heat or dye can be added to a flow that has spun up.

    Parameters
    ----------
    source
        A checkpoint, or a run folder, whose newest usable checkpoint is taken.
    keep_time
        Whether the model, and any stepper of it, go on from the stored time. If not given they do not, and say so.
    """
    path, metadata = checkpoint_file.find_checkpoint(Path(source), model.mesh.comm)
    scalars = {scalar.field.name for scalar in model.formulation.scalars}
    model.state.create_block_variable()  # on a tape, it no longer depends on what came before
    with stop_annotating(), DataOnlyCheckpointFile(str(path), "r", comm=model.mesh.comm) as file:
        mesh = file.load_mesh(metadata["mesh_name"])
        for name, field in model.fields.items():
            in_file = metadata["format"].name_in_file(name)
            if is_real(field.function_space()):
                field.dat.data.flat[:] = metadata["reals"].get(in_file, field.dat.data_ro)
                continue
            if name in scalars and name not in metadata["fields"]:
                log(model.mesh.comm, logging.WARNING, f"{path} has no {name}, which keeps its present values")
                continue
            stored = file.load_function(mesh, in_file) if name in metadata["fields"] else None
            if (
                stored is None
                or stored.ufl_shape != field.ufl_shape
                or mesh.geometric_dimension != model.mesh.geometric_dimension
            ):
                raise CheckpointError(f"{path} has no {name} of shape {field.ufl_shape} in {model.dimension}D")
            interpolate_stored(stored, field, path)
    if keep_time:
        model.time.assign(metadata["t"])
        for stepper in [stepper for stepper in LIVE_STEPPERS if stepper.model is model]:
            stepper.restore(metadata["t"], 0, [])
    elif keep_time is None and metadata["t"] != (now := float(model.time)):
        log(
            model.mesh.comm,
            logging.WARNING,
            f"the state of t = {metadata['t']:g} becomes that of t = {now:g}. "
            "To go on from the stored time, use keep_time=True (--keep-time).",
        )


def interpolate_stored(stored: fd.Function, field: fd.Function, path: Path) -> None:
    """Set a Function from one that has come from a file, with any other mesh and elements. Collective."""
    values = as_nodal(field).copy(deepcopy=True)
    is_alike = stored.function_space().mesh().geometric_dimension == field.function_space().mesh().geometric_dimension
    if not (is_alike and interpolate_across(as_nodal(stored), values)):
        raise CheckpointError(f"the mesh of {path} does not cover this one")
    field.interpolate(values) if is_nodal(field.function_space()) else fit(field, values)
