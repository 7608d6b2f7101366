"""What Firedrake 2026.4 lacks, or spells otherwise."""

import warnings
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.petsc import PETSc

from firedrake_lps.backend.elements import scalar_element
from firedrake_lps.backend.types import Mesh, Space


def parent_points(parent: Mesh, mesh: Mesh, children: np.ndarray) -> np.ndarray:
    """Return the parent's DMPlex point that each vertex of a uniformly refined mesh came from.

    That is the entity between those corners of the parent cell whose children all touch the vertex.
    """
    cell = scalar_element(mesh.coordinates.function_space()).cell
    count, topology = len(cell.get_vertices()), cell.get_topology()
    coarse, fine = parent.topology.cell_closure[: len(children)], mesh.topology.cell_closure[children, :count]
    positions, corners_of = _positions(mesh, fine), np.zeros(fine.shape, int)
    for corner, position in enumerate(_positions(parent, coarse[:, :count]).swapaxes(0, 1)):
        child = np.linalg.norm(positions - position[:, None, None], axis=3).min(axis=2).argmin(axis=1)
        corners_of += (fine[..., None] == fine[np.arange(len(fine)), child, None, None]).any(axis=3) << corner
    entities = [topology[dimension][i] for dimension in sorted(topology) for i in sorted(topology[dimension])]
    places = np.zeros(1 << count, int)
    places[[sum(1 << corner for corner in entity) for entity in entities]] = range(len(entities))
    points = np.full(mesh.topology_dm.getChart()[1], -1)
    points[fine] = coarse[np.arange(len(fine))[:, None, None], places[corners_of]]
    return points


def _positions(mesh: Mesh, vertices: np.ndarray) -> np.ndarray:
    """Return where the DMPlex has its vertices, which users do not move."""
    plex = mesh.topology_dm
    coordinates = plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim())
    return coordinates[vertices - plex.getDepthStratum(0)[0]]


def matrix(form: Any, storage: Any, mat_type: str, bcs: Sequence[fd.DirichletBC]) -> fd.matrix.Matrix:
    """Wrap a PyOP2 matrix. The constructor would allocate one of its own."""
    wrapper = fd.matrix.Matrix.__new__(fd.matrix.Matrix)
    fd.matrix.MatrixBase.__init__(wrapper, form, bcs, mat_type)
    wrapper.M, wrapper.petscmat = storage, storage.handle
    return wrapper


def sampling_matrix(space: Space, samples: Space) -> PETSc.Mat:
    """Integrate with the samples' nodes as points. The interpolation fails for RTCF and enriched quadrilaterals."""
    element, jacobian = scalar_element(samples), fd.Jacobian(space.mesh())
    nodes = PointSet(element.dual_basis[1].points)
    measure = fd.dx(scheme=QuadratureRule(nodes, np.ones(element.space_dimension()), element.cell))
    product = fd.inner(fd.TrialFunction(space), fd.TestFunction(samples)) / fd.sqrt(fd.det(jacobian.T * jacobian))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Applying str")  # to the rule, whose text has its points
        return fd.assemble(product * measure, mat_type="aij").petscmat
