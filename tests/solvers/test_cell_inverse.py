"""The weighted sum of the cells' inverses, against dense algebra."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from problems import coarse_mesh

from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.split.cell_inverse import CellInverse


def eigenvalues(form):
    inverse = CellInverse(LPSForm(form), form.arguments()[0].function_space(), np.zeros(0, int))
    inverse.update()
    matrix = fd.assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray()
    return np.linalg.eigvals([inverse(column).copy() for column in matrix]).real


def test_one_stretched_cell_is_inverted_exactly(lanes):
    mesh = fd.RectangleMesh(1, 1, 3e-3, 1e-4, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "CG", 4)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = -(50 * inner(u, v) + 1e-6 * inner(grad(u), grad(v)) + 1e-5 * u[0].dx(0) * v[0].dx(0)) * dx
    assert eigenvalues(form) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "degree", "largest"),
    [("hexahedron", 4, (10 / 9) ** 3), ("quadrilateral", 8, (18 / 17) ** 2), ("tetrahedron", 2, 3)],
)
def test_a_mass_matrix_is_nearly_inverted_on_a_graded_mesh(shape, degree, largest):
    """Along a line of cells of degree k, the eigenvalues lie between 1 and 1 + 1 / (2 k + 1)."""
    mesh = coarse_mesh(shape, 2)
    mesh.coordinates.dat.data[:] **= 3
    space = fd.FunctionSpace(mesh, "CG", degree)
    found = eigenvalues(fd.TrialFunction(space) * fd.TestFunction(space) * dx)
    assert 1 - 1e-9 < found.min() <= found.max() < largest + 1e-9
