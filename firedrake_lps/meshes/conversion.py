"""The formats that meshio reads, as Gmsh files."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from firedrake_lps.errors import InputError, import_extra

_NO_MARKERS = ("gmsh:geometrical",)


def convert_to_gmsh(path: Path, target: Path) -> None:
    """Write a mesh's cells and marked boundary facets, with their names, in Gmsh's format 2.2."""
    meshio = import_extra("meshio", "meshio")
    mesh = _read(meshio, path, target.parent)
    dimension = max((block.dim for block in mesh.cells), default=0)
    markers, names = _markers(mesh, dimension)
    blocks, numbers = [], []
    for block, marks in zip(mesh.cells, markers, strict=True):
        kept = np.ones(len(marks), bool) if block.dim == dimension else (marks != 0) & (block.dim == dimension - 1)
        if kept.any():
            blocks.append((block.type, block.data[kept]))
            numbers.append(np.where(marks[kept] == 0, 1, np.abs(marks[kept])))
    points = np.pad(mesh.points.astype(float), [(0, 0), (0, 3 - mesh.points.shape[1])])
    data = {"gmsh:physical": numbers, "gmsh:geometrical": numbers}
    meshio.gmsh.write(target, meshio.Mesh(points, blocks, cell_data=data, field_data=names), "2.2", binary=True)


def _read(meshio: Any, path: Path, scratch: Path) -> Any:
    """Read the file as it is, or else as text that an editor has saved in another way."""
    failures = []
    for source in (lambda: path, lambda: _plain_copy(path, scratch)):
        try:
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                return meshio.read(source())
        except (Exception, SystemExit) as error:  # it exits if no reader fits
            failures.append(error)
    cause = f"it is no valid {path.suffix} file" if isinstance(failures[0], SystemExit) else failures[0]
    raise InputError(f"{path} is not a Gmsh mesh, and meshio cannot read it either: {cause}") from failures[0]


def _plain_copy(path: Path, folder: Path) -> Path:
    contents, copy = path.read_bytes(), folder / path.name
    try:
        text = contents.decode("utf-16" if contents.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = contents.decode("cp1252", "replace")  # as for the names in a Gmsh file
    copy.write_text(re.sub(r"\r+\n?", "\n", text), errors="replace")  # meshio reads in the locale's encoding
    return copy


def _markers(mesh: Any, dimension: int) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """Return each block's markers, and each name's marker and dimension. Named sets come before arrays of integers."""
    markers, names = [np.zeros(len(block), int) for block in mesh.cells], {}
    sets = {name: members for name, members in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    for number, (name, members) in enumerate(sets.items(), start=1):
        for block, marks, chosen in zip(mesh.cells, markers, members, strict=False):
            if chosen is not None and len(chosen) and block.dim >= dimension - 1:
                marks[np.asarray(chosen, dtype=int)], names[name] = number, np.array([number, block.dim])
    if names:
        return markers, names
    for name, arrays in mesh.cell_data.items():
        if name not in _NO_MARKERS and all(a.dtype.kind in "iu" and a.size == len(a) for a in arrays):
            named = {key: value for key, value in mesh.field_data.items() if np.shape(value) == (2,)}
            return [array.ravel().astype(int) for array in arrays], named
    return markers, {}
