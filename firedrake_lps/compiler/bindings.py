"""What a kernel is given: arguments, tables, numbers, scratch arrays and routines, each under a name in C."""

import string
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler import runtime
from firedrake_lps.compiler.geometry import StoredGeometry
from firedrake_lps.compiler.sum_factorization import Routine
from firedrake_lps.compiler.terminals import Parameter
from firedrake_lps.meshes.batches import Batches

_C_TYPES = {"float64": "lanes", "int32": "int"}


@dataclass(frozen=True)
class PatchLoop:
    """A compiled loop, whose Constants and stored geometry are brought up to date before each run."""

    loop: backend.Loop
    mesh: backend.Mesh
    values: np.ndarray
    parameters: dict[Parameter, int]
    geometry: Sequence[StoredGeometry]

    def __call__(self) -> None:
        """Run over all patches."""
        for parameter, position in self.parameters.items():
            self.values[position] = backend.entry_of(parameter.holder, parameter.index)
        self.loop(self._follow_mesh)

    def _follow_mesh(self) -> None:
        if self.geometry:
            version = backend.local_coordinates_version(self.mesh)
            for stored in self.geometry:
                stored.follow(version)


class Bindings:
    """Collects them. Numbers and tables are data, not source, so that kernels are widely shared."""

    def __init__(self) -> None:
        self._arguments: dict[Hashable, tuple[str, str, backend.LoopArgument]] = {}
        self._tables: dict[bytes, int] = {}
        self._values: dict[Parameter | float, int] = {}
        self._arrays: dict[str, str] = {}
        self._routines: dict[str, str] = {}
        self._geometry: dict[StoredGeometry, None] = {}

    def argument(self, key: Hashable, c_type: str, data: backend.LoopArgument) -> str:
        """Return the name of a kernel argument, adding it on first use."""
        if key not in self._arguments:
            label = key[0] if isinstance(key, tuple) else key
            self._arguments[key] = (c_type, f"{label}{len(self._arguments)}", data)
        return self._arguments[key][1]

    def per_batch(self, label: str, values: np.ndarray, *, write: bool = False) -> str:
        """Return the name under which each batch gets its row of `values`, whose last axis is the lane."""
        c_type = f"{'' if write else 'const '}{_C_TYPES[values.dtype.name]} *restrict"
        return self.argument((label, id(values)), c_type, backend.per_item(values))

    def geometry(self, label: str, stored: StoredGeometry) -> str:
        """Return the same for geometry, which is brought up to date in the order of these calls."""
        self._geometry[stored] = None
        return self.per_batch(label, stored.values)

    def table(self, values: np.ndarray) -> str:
        """Return a C pointer to a flat copy of `values`."""
        data = np.ascontiguousarray(values, dtype=float).tobytes()
        offset = self._tables.setdefault(data, sum(map(len, self._tables)) // 8)
        return f"(tables + {offset})"

    def value(self, number: Parameter | float) -> str:
        """Return the C expression of a parameter or a literal."""
        return f"values[{self._values.setdefault(number, len(self._values))}]"

    def array(self, name: str, dimensions: str) -> str:
        """Return a scratch array of SIMD vectors. It does not keep its values from batch to batch."""
        self._arrays[name] = dimensions
        return f"work->{name}"

    def new_array(self, label: str, dimensions: str) -> str:
        """Return one that nothing else uses."""
        return self.array(f"{label}{len(self._arrays)}", dimensions)

    def call(self, routines: Sequence[Routine], dofs: str, jets: str, components: int = 1) -> str:
        """Return the statement that calls a routine: the one of the child, if there are several of the same sizes."""
        first = routines[0]
        self._routines[first.name] = first.source
        tables = self.table(np.array([routine.tables for routine in routines]))
        tables += f" + child * {len(first.tables)}" if len(routines) > 1 else ""
        return f"{first.name}({dofs}, {jets}, {tables}, {components});"

    def loop(self, name: str, batches: Batches, fields: Mapping[str, object]) -> PatchLoop:
        """Fill the rest of ``templates/patch.c``, and begin to compile it."""
        values = np.array([0.0 if isinstance(key, Parameter) else key for key in self._values] + [0.0])
        arguments = [
            *self._arguments.values(),
            ("const double *restrict", "tables", backend.shared(np.frombuffer(b"".join(self._tables)).copy())),
            ("const double *restrict", "values", backend.shared(values)),
        ]
        comm = batches.patches.comm
        declarations, libraries = runtime.imports_of("\n".join(map(str, fields.values())), self._routines, comm)
        source = runtime.template("lanes.h") + string.Template(runtime.template("patch.c")).substitute(
            fields,
            name=name,
            imports="\n".join(declarations),
            arrays="\n    ".join(f"lanes {array}{dimensions};" for array, dimensions in self._arrays.items()),
            arguments=", ".join(f"{c_type} {label}" for c_type, label, _ in arguments),
        )
        loop = backend.Loop(source, name, len(batches.items), [entry[2] for entry in arguments], comm, libraries)
        parameters = {key: index for key, index in self._values.items() if isinstance(key, Parameter)}
        return PatchLoop(loop, batches.patches.mesh, values, parameters, list(self._geometry))
