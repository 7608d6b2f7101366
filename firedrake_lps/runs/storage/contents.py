"""All that a model reads and a callback may change, by its name in a checkpoint."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import boundary_expression
from firedrake_lps.diagnostics.averages import TimeAverage
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.fields import all_coefficients
from firedrake_lps.runs.storage.checkpoint_file import FORMAT_VERSION, name_in_file

COORDINATES = "mesh/coordinates"


class Contents:
    """The model's data as they are when a run begins. A callback changes their values, not this list."""

    def __init__(self, model: Model, averages: Mapping[str, TimeAverage]) -> None:
        self._model, self._averages = model, averages
        self.constants, self._coefficients = model.constants(), model.coefficients()
        self._boundary_values = [boundary_expression(bc) for bc in model.bcs]
        self._coordinates = model.mesh.coordinates.dat.data_ro.copy()

    def functions(self, earlier_states: Sequence[fd.Function], version: int = FORMAT_VERSION) -> dict[str, fd.Function]:
        """Return the state, the earlier ones, the averages and the coefficients, as Functions on plain spaces."""
        parts = self._model.state.subfunctions
        functions = {name_in_file(name, version): field for name, field in self._model.fields.items()}
        names = list(functions) if len(functions) == len(parts) else [str(index) for index in range(len(parts))]
        shown = [backend.storage_of(field) for field in functions.values()]
        functions |= {f"state/{i}": part for i, part in enumerate(parts) if backend.storage_of(part) not in shown}
        for level, state in enumerate(earlier_states, start=1):
            functions |= {f"earlier/{level}/{n}": part for n, part in zip(names, state.subfunctions, strict=True)}
        for name, average in self._averages.items():
            group = f"averages/{name_in_file(name, version)}"
            functions |= {f"{group}/mean": average.mean, f"{group}/previous": average.previous}
        for number, function in enumerate(self._coefficients):
            functions |= {f"coefficients/{number}/{i}": _primal(part) for i, part in enumerate(function.subfunctions)}
        return functions

    def replaced_conditions(self) -> list[int]:
        """Return the places of the conditions that were given another value."""
        pairs = zip(map(boundary_expression, self._model.bcs), self._boundary_values, strict=False)
        return [place for place, (now, before) in enumerate(pairs) if not now == before]  # noqa: SIM201 (UFL's != is not structural)

    def will_change(self, place: int) -> bool:
        """Return whether a condition's value reads the time, the state or other data of the model."""
        value, model = boundary_expression(self._model.bcs[place]), self._model
        functions = [model.state, *self._coefficients]
        reads_constant = not {model.time, *self.constants.values()}.isdisjoint(backend.constants_in(value))
        return reads_constant or any(backend.share_data(f, g) for f in all_coefficients([value]) for g in functions)

    def boundary_function(self, place: int) -> fd.Function:
        """Return a condition's present value, in its space."""
        bc = self._model.bcs[place]
        return fd.Function(bc.function_space()).assign(bc.function_arg)

    def mesh_has_moved(self) -> bool:
        """Return whether the coordinates were changed."""
        mesh = self._model.mesh
        return on_any_rank(mesh.comm, not np.array_equal(self._coordinates, mesh.coordinates.dat.data_ro))


def _primal(part: fd.Function | fd.Cofunction) -> fd.Function:
    """Return a Cofunction's values as those of a Function."""
    return fd.Function(part.function_space().dual(), val=part.dat) if isinstance(part, fd.Cofunction) else part
