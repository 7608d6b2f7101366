"""Keeps the work of the steady solves before a run's first step, if they are interrupted."""

import contextlib

import firedrake as fd
import h5py

from firedrake_lps import backend
from firedrake_lps.errors import CheckpointError
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.storage import checkpoint_file
from firedrake_lps.runs.storage.cell_data import CellData, obstacle
from firedrake_lps.runs.storage.folder import RunFolder, publish, require_room, temporary_name
from firedrake_lps.runs.storage.formats import PRESENT_FORMAT
from firedrake_lps.runs.watch import Watch
from firedrake_lps.solvers.interruption import Supervisor


class FirstGuesses(Supervisor):
    """The next job runs the same code again, and its n-th steady solve starts from the n-th one's best iterate.

    These are only guesses, so a script that was changed in between still gets its own solution.
    """

    def __init__(self, comm: Comm, folder: RunFolder, watch: Watch) -> None:
        self._comm, self._path, self._watch = comm, folder.first_guesses, watch
        self._stored = self._read_factors()
        self._found: list[tuple[fd.Function, float]] = []

    def _read_factors(self) -> list[float]:
        try:
            return checkpoint_file.read_metadata(self._path, self._comm)["viscosity_factors"]
        except CheckpointError:
            return []

    def reason_to_stop(self) -> str | None:
        """Return any reason: the solve may take as long as many steps."""
        return self._watch.any_reason()

    def begin_steady(self, model: Model) -> float:
        """Load this solve's stored iterate, if there is one that fits."""
        number, factor = len(self._found), 1.0
        if number < len(self._stored):
            with h5py.File(self._path, "r", locking=False) as file, contextlib.suppress(CheckpointError, KeyError):
                CellData(model.mesh).read(file[str(number)], _parts(model.state), PRESENT_FORMAT)()
                factor = self._stored[number]
        self._found.append((model.state.copy(deepcopy=True), factor))
        return factor

    def note_progress(self, model: Model) -> None:
        """Copy the iterate."""
        self._found[-1] = self._found[-1][0].assign(model.state), float(model.viscosity_factor or 1)

    def save(self) -> None:
        """Write the iterates, unless an earlier job got further."""
        if len(self._found) < max(len(self._stored), 1):
            return
        temporary, metadata = temporary_name(self._path), {"viscosity_factors": [factor for _, factor in self._found]}
        size = sum(100 * state.function_space().dim() for state, _ in self._found)
        on_root(self._comm, lambda: require_room(temporary, size))
        with h5py.File(temporary, "w", driver="mpio", comm=self._comm) as file:
            for number, (state, _) in enumerate(self._found):
                CellData(backend.mesh_of(state.function_space())).save(file.create_group(str(number)), _parts(state))
        checkpoint_file.seal(temporary, metadata | {"step": 0, "t": 0.0}, self._comm)
        on_root(self._comm, lambda: publish(temporary, self._path))


def _parts(state: fd.Function) -> dict[str, fd.Function]:
    parts = enumerate(state.subfunctions)
    return {str(i): part for i, part in parts if not backend.is_real(part) and not obstacle(part.function_space())}
