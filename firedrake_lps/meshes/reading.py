"""Gmsh files, however Gmsh saved them. Gmsh itself reads the file and writes a clean copy for Firedrake."""

import codecs
import logging
import os
import re
import struct
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.meshes.conversion import convert_to_gmsh
from firedrake_lps.meshes.curvature import Curvature, curved, measure_curvature
from firedrake_lps.meshes.tags import Names, give_names
from firedrake_lps.parallel import Comm, log, on_root

_SHAPES = ("Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")
_FLAT = 1e-12
SURFACE_REMEDY = (
    "For a flow, mesh the volume (gmsh -3) and give it a physical group, or draw a plane geometry at constant z."
)
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # as editors on Windows save text


def read_mesh(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Mesh:
    """Read a Gmsh ``.msh`` file of any order, or with the ``meshio`` extra another format.

    The physical groups of the boundary become its tags, and `tags` has their names. Pass the mesh to `refine` next.
    """
    comm = fd.COMM_WORLD if comm is None else comm
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(comm.bcast(folder), "mesh.msh")  # PETSc opens it on rank 0 alone
        dimension, names, curvature = on_root(comm, lambda: _write_clean_copy(Path(path), clean))
        mesh = fd.Mesh(str(clean), dim=dimension, comm=comm)
    give_names(mesh, names)
    if mesh.topological_dimension < dimension:
        log(comm, logging.WARNING, f"{path} is a surface in space. {SURFACE_REMEDY}")
    return curved(mesh, curvature)


def _write_clean_copy(path: Path, clean: Path) -> tuple[int, Names, Curvature]:
    """Write the straight mesh. Return the dimension of the space that it lies in, and what the copy lacks."""
    gmsh = import_extra("gmsh", "gmsh")
    if _is_other_format(path):
        convert_to_gmsh(path, clean)
    else:
        clean.write_bytes(_contents(path))
    is_ours = not gmsh.isInitialized()
    if is_ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {
        "General.Terminal": 0,
        "Mesh.MshFileVersion": 4.1,
        "Mesh.Binary": 1,
        "Mesh.SaveAll": 0,
        "Mesh.SaveParametric": 0,
        "Mesh.IgnorePeriodicity": 1,  # for format 2.2 alone, where Gmsh would move the corner nodes
    }
    previous, model = {name: gmsh.option.getNumber(name) for name in options}, gmsh.model.getCurrent()
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("firedrake_lps")
        try:
            gmsh.merge(str(clean))
        except Exception as error:  # Gmsh raises nothing more specific
            raise InputError(
                f"Gmsh cannot read {path}; it may be truncated: {str(error).replace(str(clean), path.name)}"
            ) from error
        dimension, kind = _cell_kind(gmsh, path)
        curvature, points = measure_curvature(gmsh, kind, path), gmsh.model.mesh.getNodes()[1].reshape(-1, 3)
        groups = [group for group in gmsh.model.getPhysicalGroups() if group[0] >= dimension - 1]
        names = {(dimension - d, tag): name for d, tag in groups if (name := _name(gmsh, d, tag))}
        if curvature.degree > 1:
            gmsh.model.mesh.setOrder(1)
        _tidy(gmsh, dimension)
        _write(gmsh, clean)
        extents = np.ptp(points, axis=0)
        is_plane = dimension == 2 and extents[2] <= _FLAT * max(extents.max(), abs(points[0, 2]))
        return 2 if is_plane else 3, names, curvature
    finally:
        if is_ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in previous.items():
                gmsh.option.setNumber(name, value)


def _name(gmsh: Any, dimension: int, tag: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dimension, tag)
    except UnicodeDecodeError as error:  # an editor on Windows has saved the file
        return error.object.decode("cp1252", "replace")


def _is_other_format(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(400)
    except OSError:
        return False
    return path.suffix.lower() not in (".msh", ".geo") and bool(head) and b"$MeshFormat" not in _as_utf8(head)


def _write(gmsh: Any, clean: Path) -> None:
    """Save the mesh with its nodes numbered from 1, and with no section that PETSc cannot read."""
    tags = np.sort(gmsh.model.mesh.getNodes()[0])
    gmsh.model.mesh.renumberNodes(tags, np.arange(1, len(tags) + 1))
    # Gmsh keeps the sections that it does not interpret as text, the periodic nodes of format 2.2 among them.
    sections = {name: gmsh.model.getAttribute(name) for name in gmsh.model.getAttributeNames()}
    for name in sections:
        gmsh.model.removeAttribute(name)
    gmsh.write(str(clean))
    pairs = np.array([words for line in sections.get("Periodic", ()) if len(words := line.split()) == 2], np.uint64)
    pairs = pairs.reshape(-1, 2)[np.isin(pairs, tags).reshape(-1, 2).all(axis=1)]
    if len(pairs):
        one_link = struct.pack("=Q3i2Q", 1, 0, 0, 0, 0, len(pairs))  # between no entities, with no affine map
        numbers = (np.searchsorted(tags, pairs) + 1).astype(np.uint64)
        with clean.open("ab") as file:
            file.write(b"$Periodic\n" + one_link + numbers.tobytes() + b"\n$EndPeriodic\n")


def _contents(path: Path) -> bytes:
    try:
        contents = _as_utf8(path.read_bytes()).removeprefix(codecs.BOM_UTF8).lstrip()
    except OSError as error:
        raise InputError(f"cannot read the mesh {path}: {error.strerror}") from error
    # Gmsh would run any other file as a script.
    if not contents.startswith(b"$MeshFormat"):
        raise InputError(f"{path} is {'not a Gmsh mesh: it does not begin with $MeshFormat' if contents else 'empty'}")
    if b"$EndElements" not in contents:
        raise InputError(f"{path} is truncated, or has no elements: mesh the geometry before saving")
    is_text = contents.split(maxsplit=3)[2] == b"0"
    return re.sub(rb"\r+\n?", b"\n", contents) if is_text else contents


def _as_utf8(contents: bytes) -> bytes:
    for encoding in _WIDE_ENCODINGS:
        if contents[:400].decode(encoding, "replace").lstrip("\ufeff \t\r\n").startswith("$MeshFormat"):
            return contents.decode(encoding, "replace").encode()
    return contents


def _cell_kind(gmsh: Any, path: Path) -> tuple[int, int]:
    """Return the dimension and Gmsh's type of the cells, if Firedrake can use them."""
    mesh = gmsh.model.mesh
    kinds = [mesh.getElementProperties(kind)[:3] for kind in mesh.getElementTypes()]
    dimension = max((kind[1] for kind in kinds), default=0)
    cells = [kind for kind in kinds if kind[1] == dimension]
    names = " and ".join(name for name, _, _ in cells) or "no"
    if dimension < 2:
        raise InputError(
            f"{path} has no surface or volume cells. Gmsh saves only physical groups: add one for the domain."
        )
    if len(cells) > 1 or not cells[0][0].startswith(_SHAPES):
        raise InputError(
            f"{path} has {names} cells, but needs only one of {', '.join(_SHAPES).lower()}. Mesh it without Recombine "
            "and extruded prisms, or get only quadrilaterals or hexahedra with Mesh.SubdivisionAlgorithm = 1 or 2."
        )
    return dimension, mesh.getElementTypes(dimension)[0]


def _tidy(gmsh: Any, dimension: int) -> None:
    """Keep just the groups that Firedrake uses."""
    mesh = gmsh.model.mesh
    if lower := [group for group in gmsh.model.getPhysicalGroups() if group[0] < dimension - 1]:
        gmsh.model.removePhysicalGroups(lower)
    untagged = [
        tag
        for _, tag in gmsh.model.getEntities(dimension)
        if not len(gmsh.model.getPhysicalGroupsForEntity(dimension, tag))
    ]
    if untagged:
        gmsh.model.addPhysicalGroup(dimension, untagged)
    mesh.removeDuplicateElements()
    mesh.renumberElements()
