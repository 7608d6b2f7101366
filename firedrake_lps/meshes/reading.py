"""Gmsh files, however Gmsh saved them. Gmsh itself reads the file and writes a clean copy for Firedrake."""

import os
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd

from firedrake_lps.errors import InputError, import_extra
from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.projection.backend import Mesh

_SHAPES = ("Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")


def read_mesh(path: str | os.PathLike[str], *, comm: Comm = None) -> Mesh:
    """Read a Gmsh ``.msh`` file of format 2.2 or 4.1, text or binary.

    The physical groups of the boundary become its tags. Pass the mesh to `refine` next.
    """
    comm = fd.COMM_WORLD if comm is None else comm
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(comm.bcast(folder), "mesh.msh")  # PETSc opens it on rank 0 alone
        dimension = on_root(comm, lambda: _write_clean_copy(Path(path), clean))
        return fd.Mesh(str(clean), dim=dimension, comm=comm)


def _write_clean_copy(path: Path, clean: Path) -> int:
    """Return the dimension of the space that the mesh lies in."""
    gmsh = import_extra("gmsh", "gmsh")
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
        dimension = _tidy(gmsh, path)
        gmsh.write(str(clean))
        is_flat = dimension == 2 and len(set(gmsh.model.mesh.getNodes()[1][2::3].round(12))) == 1
        return 2 if is_flat else 3
    finally:
        if is_ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in previous.items():
                gmsh.option.setNumber(name, value)


def _contents(path: Path) -> bytes:
    try:
        contents = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    except OSError as error:
        raise InputError(f"cannot read the mesh {path}: {error.strerror}") from error
    # Gmsh would run any other file as a script.
    if not contents.startswith(b"$MeshFormat"):
        raise InputError(f"{path} is {'not a Gmsh mesh: it does not begin with $MeshFormat' if contents else 'empty'}")
    if b"$EndElements" not in contents:
        raise InputError(f"{path} is truncated, or has no elements: mesh the geometry before saving")
    is_text = contents.split(maxsplit=3)[2] == b"0"
    return contents.replace(b"\r\n", b"\n") if is_text else contents


def _tidy(gmsh: Any, path: Path) -> int:
    """Check the cells, keep just the groups that Firedrake uses, and return the cells' dimension."""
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
        raise InputError(f"{path} has {names} cells, but needs only one of {', '.join(_SHAPES).lower()}")
    if cells[0][2] > 1:
        raise InputError(
            f"{path} has cells of order {cells[0][2]}. Save it with order 1, and pass `curves` to lps.refine."
        )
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
    mesh.renumberNodes()
    mesh.renumberElements()
    return dimension
