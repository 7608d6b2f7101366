"""What stands in for the parts that Firedrake 2026.4 lacks, against those parts."""

import firedrake as fd
import pytest
from problems import coarse_mesh

from firedrake_lps import backend
from firedrake_lps.backend import older


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "periodic"])
def test_the_origins_of_vertices_are_those_that_petsc_records(shape):
    others = {"interval": lambda: fd.UnitIntervalMesh(4), "periodic": lambda: fd.PeriodicUnitSquareMesh(3, 3)}
    mesh = fd.MeshHierarchy(others.get(shape, lambda: coarse_mesh(shape, 2))(), 2)[-1]
    parent, children, points = backend.refinement(mesh)
    vertices = backend.owned_cell_closures(mesh)[:, : mesh.ufl_cell().num_vertices]
    assert (older.parent_points(parent, mesh, children)[vertices] == points[vertices]).all()


def test_the_sampling_matrix_is_the_interpolation():
    mesh = coarse_mesh("quadrilateral", 2)
    mesh.coordinates.dat.data[:] **= 2
    spaces = fd.FunctionSpace(mesh, "RTCF", 1), fd.VectorFunctionSpace(mesh, "DQ", 1)
    assert older.sampling_matrix(*spaces)[:, :] == pytest.approx(backend.sampling_matrix(*spaces)[:, :], abs=1e-12)
