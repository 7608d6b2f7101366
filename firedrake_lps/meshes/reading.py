"""A mesh file's way into Firedrake."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import firedrake as fd

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.meshes.curvature import curved
from firedrake_lps.meshes.files.checked import CheckedMesh, read_checked
from firedrake_lps.meshes.tags import give_names
from firedrake_lps.parallel import Comm, on_all_ranks

PathLike: TypeAlias = str | os.PathLike[str]


def read_mesh(
    path: PathLike,
    *,
    scale: float = 1.0,
    join: bool | None = None,
    tag_files: PathLike | Sequence[PathLike] | None = None,
    comm: Comm | None = None,
) -> Mesh:
    """Read a mesh of any common format, check it, and split mixed cells into triangles or tetrahedra.

    Its groups become tags, and `tags` has their names. Pass the mesh to `refine` next.

    Parameters
    ----------
    path
        It may be gzipped. A ``.geo`` file is a program, and is run.
    scale
        Multiplies the coordinates: 0.001 gives metres for a mesh drawn in millimetres.
    join
        Whether boundaries that lie back to back become one. By default they do, unless their tags say that they
        are a thin wall.
    tag_files
        DOLFIN's files of facet and cell tags. By default, those beside the mesh that have a usual name.
    """
    comm = fd.COMM_WORLD if comm is None else comm
    scale = require_positive("scale", scale)
    if join not in (None, True, False):
        raise InputError(f"join must be True, False or None, not {join!r}")
    if isinstance(tag_files, str | os.PathLike):
        tag_files = [tag_files]
    others = None if tag_files is None else [Path(other) for other in tag_files]

    def read() -> CheckedMesh | None:
        return read_checked(Path(path), scale=scale, join=join, tag_files=others) if comm.rank == 0 else None

    checked = on_all_ranks(comm, read)
    names, curvature = comm.bcast(checked and (checked.names, checked.curvature))
    cells = None if checked is None else _cell_list(checked)
    mesh = fd.Mesh(backend.plex_from_cells(cells, comm), comm=comm)
    give_names(mesh, names)
    return curved(mesh, curvature)


def _cell_list(mesh: CheckedMesh) -> backend.CellList:
    return backend.CellList(
        mesh.cells.shape.dimension, mesh.points, mesh.cells.nodes, mesh.same_points, mesh.regions, mesh.boundaries
    )
