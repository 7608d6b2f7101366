"""A DMPlex from cells in Gmsh's order, with its labels and its periodic coordinates."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.backend.vectors import writing
from firedrake_lps.parallel import Comm

# Of the corners of a tetrahedron and a hexahedron. A refined tetrahedron, and so a stored run, depends on it.
_PLEX_ORDER = {4: [1, 0, 2, 3], 8: [0, 3, 2, 1, 4, 5, 6, 7]}


@dataclass(frozen=True)
class CellList:
    """A whole mesh, as the `CheckedMesh` of a file has it."""

    dimension: int
    points: np.ndarray
    cells: np.ndarray
    same_points: np.ndarray
    regions: dict[int, np.ndarray]
    boundaries: dict[int, np.ndarray]


def plex_from_cells(given: CellList | None, comm: Comm) -> PETSc.DMPlex:
    """Return the DMPlex of the cells that rank 0 gives. Collective."""
    dimension, axes, corners = comm.bcast(given and (given.dimension, given.points.shape[1], given.cells.shape[1]))
    if given is None:
        given = CellList(dimension, np.zeros((0, axes)), np.zeros((0, corners), int), np.zeros(0, int), {}, {})
    cells = given.cells[:, _PLEX_ORDER[corners]] if dimension == 3 else given.cells
    originals = given.same_points[cells]
    is_vertex = np.zeros(len(given.points), bool)
    is_vertex[originals] = True
    vertex_of_point = (np.cumsum(is_vertex) - 1)[given.same_points]
    name = f"{fd.mesh.DEFAULT_MESH_NAME}_topology"
    plex = fd.mesh.plex_from_cell_list(dimension, vertex_of_point[cells], given.points[is_vertex], comm, name)
    if comm.bcast((originals != cells).any()):
        _set_cell_coordinates(plex, given.points[cells])
    first_vertex = plex.getDepthStratum(0)[0]
    facets = {
        tag: np.array(
            [plex.getFullJoin(row)[0] for row in (first_vertex + vertex_of_point[rows]).astype(PETSc.IntType)]
        )
        for tag, rows in given.boundaries.items()
    }
    _set_label(plex, "Cell Sets", given.regions)
    _set_label(plex, "Face Sets", facets)
    return plex


def _set_label(plex: PETSc.DMPlex, name: str, members: dict[int, np.ndarray]) -> None:
    """Label points, which may have several values."""
    plex.createLabel(name)
    label = plex.getLabel(name)
    for value, points in members.items():
        chosen = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        label.setStratumIS(value, chosen)


def _set_cell_coordinates(plex: PETSc.DMPlex, corners: np.ndarray) -> None:
    """Give each cell its own ``[corner, axis]``, as a periodic mesh needs."""
    count, size, axes = corners.shape
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, axes)
    section.setChart(0, count)
    for cell in range(count):
        section.setDof(cell, size * axes)
        section.setFieldDof(cell, 0, size * axes)
    section.setUp()
    plex.setCellCoordinateSection(axes, section)
    values = PETSc.Vec().createSeq(corners.size, bsize=axes, comm=PETSc.COMM_SELF)
    values.setName("coordinates")
    with writing(values) as entries:
        entries[:] = corners.ravel()
    plex.setCellCoordinatesLocal(values)
