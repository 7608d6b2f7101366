"""Exodus II, in classic netCDF or in HDF5. meshio skips its side sets, which are the boundaries."""

import io
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import ElementIndex, require_defined
from firedrake_lps.meshes.files.description import Description, Elements
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.hdf5 import dataset_values
from firedrake_lps.meshes.files.source import Source, decoded

# By the beginning of a type's name.
_SHAPES = {
    **dict.fromkeys(("BAR", "BEA", "EDG", "TRU"), shapes.LINE),
    **dict.fromkeys(("QUA", "SHE"), shapes.QUADRILATERAL),
    "TRI": shapes.TRIANGLE,
    "TET": shapes.TETRAHEDRON,
    "PYR": shapes.PYRAMID,
    "WED": shapes.PRISM,
    "HEX": shapes.HEXAHEDRON,
}
_POINTS = ("SPH", "CIR")
_FACES_OF_A_SHELL = 2  # which come before its edges


class _Variables:
    """The arrays of either kind of file."""

    def __init__(self, source: Source) -> None:
        self._source = source
        if source.data.startswith(b"CDF\x05"):
            raise source.error("it is in the format CDF-5. Convert it with: nccopy -k nc4 OLD NEW")
        self._is_classic = source.data.startswith(b"CDF")
        contents = io.BytesIO(source.data)
        self._file = netcdf_file(contents, mmap=False) if self._is_classic else h5py.File(contents)
        self._all: Mapping[str, Any] = self._file.variables if self._is_classic else self._file

    def __contains__(self, name: str) -> bool:
        return name in self._all

    def __getitem__(self, name: str) -> np.ndarray:
        return self._all[name].data if self._is_classic else dataset_values(self._source, self._all[name])

    def element_type(self, name: str) -> str:
        value = self._all[name].elem_type if self._is_classic else self._all[name].attrs["elem_type"]
        return (value.decode() if isinstance(value, bytes) else str(value)).upper()

    def groups(self, kind: str, members: str) -> Iterator[tuple[int, int, str]]:
        """Yield the position, the number and the name of each group of a `kind` that has `members`."""
        tags, names = (self[name] if name in self._all else () for name in (f"{kind}_prop1", f"{kind}_names"))
        for position, tag in enumerate(tags, start=1):
            name = names[position - 1].tobytes().partition(b"\0")[0] if position <= len(names) else b""
            if f"{members}{position}" in self:
                yield position, int(tag), decoded(name).strip()


def read(source: Source) -> Description:
    """Read a mesh, whose blocks, side sets and node sets keep their numbers."""
    try:
        return _read(source, _Variables(source))
    except InputError:
        raise
    except Exception as error:  # SciPy and h5py raise all kinds
        raise source.error(f"this is no Exodus file, or it is truncated or damaged: {error}") from error


def _read(source: Source, variables: _Variables) -> Description:
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    points = np.array(axes or variables["coord"], float).T
    description = Description(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [])
    count, first_label, has_shells = len(description.points), 1, False
    for position, tag, name in variables.groups("eb", "connect"):
        kind = variables.element_type(f"connect{position}")
        nodes = require_defined(source, variables[f"connect{position}"], count, first=1)
        if kind[:3] not in _POINTS:
            description.add_group(name, tag, [_block(source, kind, nodes, first_label)])
        first_label += len(nodes)
        has_shells |= "SHELL" in kind
    index = ElementIndex(source, description.elements)
    taken = set()
    for position, tag, name in variables.groups("ss", "elem_ss"):
        labels, sides = variables[f"elem_ss{position}"], variables[f"side_ss{position}"]
        description.add_group(name, tag, _sides(source, index, labels, sides, has_shells))
        taken.add(tag)
    node_sets = list(variables.groups("ns", "node_ns"))
    spare = max([0, *taken, *(tag for _, tag, _ in node_sets)])
    for position, tag, name in node_sets:
        if name or tag not in taken:  # a node set with a side set's number and no name is its copy
            nodes = require_defined(source, variables[f"node_ns{position}"], count, first=1)
            description.node_sets[spare + position if tag in taken else tag] = (name, nodes)
    return description


def _block(source: Source, kind: str, nodes: np.ndarray, first_label: int) -> Elements:
    if kind[:3] not in _SHAPES:
        raise source.error(f"elements of the type {kind} are not supported. Export the mesh without polyhedra.")
    shape = _SHAPES[kind[:3]]
    count = max(count for known, count in shapes.ORDERS if known is shape and count <= nodes.shape[1])
    nodes = shapes.in_gmsh_order(shape, nodes[:, :count], shapes.PATRAN_LAYOUTS.get(shape))
    labels = first_label + np.arange(len(nodes))
    return Elements(shape, nodes, np.zeros(len(nodes), int), labels, shapes.ORDERS[shape, count])


def _sides(
    source: Source, index: ElementIndex, labels: np.ndarray, sides: np.ndarray, has_shells: bool
) -> Iterator[Elements]:
    for side in np.unique(sides).tolist():
        for block in index.members(labels[sides == side]):
            faces = block.shape.faces
            is_shell = block.shape.dimension == 2 and (has_shells or sides.max() > len(faces))
            place = side - 1 - (_FACES_OF_A_SHELL if is_shell else 0)
            if side < 1 or place >= len(faces):
                raise source.error(f"{block.shape.plural} have no side {side}")
            yield block if place < 0 else block.side(faces[place], 0)


FORMAT = Format("Exodus", (".exo", ".e", ".ex2", ".exii", ".g", ".gen"), read, signature=r"\ACDF[\x01\x02\x05]")
