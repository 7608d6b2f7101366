"""VTU, VTK and the other formats that meshio reads."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from firedrake_lps.errors import import_extra
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import require_defined
from firedrake_lps.meshes.files.description import NO_TAG, Description, Elements, zero_as_no_tag
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source

_SUFFIXES = (
    *(".vtu", ".vtk", ".meshb", ".avs", ".f3grid", ".mdpa", ".h5m", ".hmf", ".post", ".dato", ".dat", ".tec"),
    *(".ele", ".node", ".ugrid", ".obj", ".off", ".ply", ".stl", ".wkt"),
)
# By the first three letters of meshio's name, or of what follows VTK_LAGRANGE_.
_SHAPES = {
    "lin": shapes.LINE,
    "cur": shapes.LINE,
    "tri": shapes.TRIANGLE,
    "qua": shapes.QUADRILATERAL,
    "tet": shapes.TETRAHEDRON,
    "pyr": shapes.PYRAMID,
    "wed": shapes.PRISM,
    "hex": shapes.HEXAHEDRON,
}
_BOOKKEEPING = re.compile(r"gmsh:geometrical|vtk(Original|Ghost).*|.*(Global|Pedigree).*Ids?", re.IGNORECASE)


def is_marker(name: str) -> bool:
    """Return whether an array of whole numbers on the cells may be their tags, by its name."""
    return not _BOOKKEEPING.fullmatch(name)


def read(source: Source) -> Description:
    """Read a mesh. The tags are its named sets of cells, counted from 1, or else its first array of whole numbers."""
    mesh = _read_with_meshio(source)
    points = np.asarray(mesh.points, float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise source.error(f"its points have the shape {points.shape}, not two or three coordinates each")
    description = Description(points, [])
    sets = {name: members for name, members in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    markers = None if sets else _markers(mesh)
    for position, cells in enumerate(mesh.cells):
        if cells.type == "vertex":
            continue
        block = _block(source, cells, len(points), NO_TAG if markers is None else markers[position])
        description.elements.append(block)
        for tag, (name, members) in enumerate(sets.items(), start=1):
            if position < len(members) and members[position] is not None:
                description.add_group(name, tag, [block.subset(np.asarray(members[position], int))])
    if markers is not None:
        pairs = {name: value for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
        description.names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    return description


def _block(source: Source, cells: Any, point_count: int, tags: np.ndarray | int) -> Elements:
    shape = _SHAPES.get(cells.type.lower().removeprefix("vtk_lagrange_")[:3])
    if cells.type.startswith("polygon"):
        shape = shapes.FACE_SHAPES.get(cells.data.shape[1])
    if shape is None or (shape, cells.data.shape[1]) not in shapes.ORDERS:
        raise source.error(f"cells of the type {cells.type} are not supported. Export usual cells of order 1 or 2.")
    nodes = require_defined(source, cells.data, point_count)
    nodes = shapes.in_gmsh_order(shape, nodes, shapes.VTK_LAYOUTS.get(shape))
    return Elements.of(shape, nodes, tags, shapes.ORDERS[shape, nodes.shape[1]])


def _markers(mesh: Any) -> list[np.ndarray] | None:
    for name, arrays in mesh.cell_data.items():
        if is_marker(name) and all(array.dtype.kind in "iu" and array.size == len(array) for array in arrays):
            markers = [array.ravel().astype(np.int64) for array in arrays]
            return [zero_as_no_tag(np.where(marks == -1, 0, marks)) for marks in markers]  # Gmsh's -1 is no group
    return None


def _read_with_meshio(source: Source) -> Any:
    """Read the file as it is, or else as text that an editor has saved in another way."""
    meshio = import_extra("meshio", "meshio")
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, source.name if source.suffix in _SUFFIXES else "mesh.vtu")
        for is_text in (False, True):
            is_usable = not is_text and not source.is_packed and source.suffix in _SUFFIXES
            if not is_usable:
                plain = re.sub(r"\A\s*<\?xml[^>]*>", "", source.text).lstrip().encode() if is_text else source.data
                copy.write_bytes(plain)
            try:
                with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as said:
                    mesh = meshio.read(source.path if is_usable else copy)
            except (Exception, SystemExit) as error:  # it exits if no reader fits
                failures.append(error)
                continue
            if "cannot handle" in (warning := " ".join(said.getvalue().split())):  # and has left those cells out
                raise source.error(f"{warning} Export usual cells of order 1 or 2.")
            return mesh
    cause = f"it is no valid {source.suffix} file" if isinstance(failures[0], SystemExit) else failures[0]
    raise source.error(f"meshio cannot read it, so it may be truncated or damaged: {cause}") from failures[0]


FORMAT = Format("VTK and others of meshio", _SUFFIXES, read, signature=r"<VTKFile\b")
