"""The smoother's factors against the matrices that they come from."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from problems import coarse_mesh, distance, flow_space

import firedrake_lps as lps
from firedrake_lps.compiler.kernel import Kernel
from firedrake_lps.compiler.loops import vector_loop
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Rule
from firedrake_lps.solvers.multigrid.block_ilu import NodeBlockILU


@pytest.mark.parametrize(
    ("pair", "may_halve", "error"), [("1/1", False, 1e-4), ("2/1", False, 1e-4), ("1/1", True, 1e-2)]
)
def test_the_factors_of_one_cell_are_exact(pair, may_halve, error):
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=True, comm=fd.COMM_SELF)
    space = flow_space(mesh, pair)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = (
        1e-50 * (inner(u + u.dx(0) / 10, v) + q * div(u) - p * div(v) + p * q) * dx(degree=4) + 1e-50 * p * v[0] * fd.ds
    )
    for part in (form, fd.Form(form.integrals_by_type("cell"))):
        bc = fd.DirichletBC(space.sub(0).sub(1), 0, 1)
        smoother, matrix = (
            NodeBlockILU(lps.LPSForm(part), [bc], may_halve=may_halve),
            fd.assemble(part, bcs=bc).petscmat,
        )
        x, b = matrix.createVecs()
        x.setRandom()
        matrix.mult(x, b)
        smoother()
        smoother.apply(None, b, y := x.duplicate())
        assert (x - y).norm() < error * x.norm()


@pytest.mark.parametrize(("may_halve", "error"), [(False, 1e-4), (True, 1e-2)])
def test_the_factors_of_one_patch_are_exact_for_blocks_that_exceed_a_register(may_halve, error):
    mesh = lps.refine(fd.UnitSquareMesh(1, 1, quadrilateral=True, comm=fd.COMM_SELF))
    space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=5)
    u, v, mixing = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(np.eye(5) + np.tri(5) / 3)
    form = inner(mixing * u, v) * dx(degree=2) + lps.Fluctuation(mesh, 0).inner(fd.grad(u), fd.grad(v))
    smoother, matrix = NodeBlockILU(form, may_halve=may_halve), lps.assemble(form).petscmat
    x, b = matrix.createVecs()
    x.setRandom()
    matrix.mult(x, b)
    smoother()
    smoother.apply(None, b, y := x.duplicate())
    assert (x - y).norm() < error * x.norm()


def test_the_factors_on_lines_are_exact_for_a_collocated_form_along_one_axis():
    mesh = fd.BoxMesh(1, 1, 1, 2, 3, 4, hexahedral=True, comm=fd.COMM_SELF)
    space, x = fd.VectorFunctionSpace(mesh, "CG", 3, dim=2), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    integrand = inner(u + x[0] * u.dx(1), v) + (1 + x[2]) * inner(u.dx(1), v.dx(1)) + u[0] * v[1].dx(1)
    line, weights = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2, np.array([1, 5, 5, 1]) / 12
    rule = Rule(np.array([*itertools.product(line, repeat=3)]), np.einsum("i,j,k", *[weights] * 3).ravel())
    direction, expected = fd.Function(space), fd.Function(space)
    direction.dat.data[:] = np.random.default_rng(0).uniform(1, 2, direction.dat.data.shape)
    kernel = Kernel(KernelWriter(Patches.of(mesh, "cell"), rule))
    kernel.add(*kernel.writer.lower(fd.replace(integrand, {u: direction})))
    vector_loop(kernel, image := fd.Cofunction(space.dual()))()

    smoother = NodeBlockILU(lps.LPSForm(integrand * dx(degree=6)), on_lines=True, may_halve=False)
    smoother()
    with image.dat.vec_ro as b, expected.dat.vec_wo as y:
        smoother.apply(None, b, y)
    assert distance(direction, expected) < 1e-4


def mixing_form(shape, degree, size, *, on_patches):
    """Return an unsymmetric form that couples all components, and which unknowns share a cell or patch."""
    mesh = lps.refine(coarse_mesh(shape, 2, fd.COMM_SELF))
    space, x = fd.VectorFunctionSpace(mesh, "CG", degree, dim=size), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    mixing = fd.Constant(np.eye(size) + np.tri(size) / size)
    form = lps.LPSForm((inner(mixing * (u + x[1] * u.dx(0) / 20), v) + inner(grad(u), grad(v)) / 100) * dx(degree=6))
    if on_patches:
        form += lps.Fluctuation(mesh, degree - 1).inner(grad(u), grad(v), 0.01)
    is_coupled = np.zeros((space.node_count,) * 2, bool)
    for nodes in Patches.of(mesh, "parent" if on_patches else "cell").child_nodes(space):
        is_coupled[np.ix_(nodes.ravel(), nodes.ravel())] = True
    return form, np.kron(is_coupled, np.ones((size, size), bool))


def assert_incomplete_factors(form, is_coupled):
    """ILU(0) is defined by L U = A wherever the pattern has an entry."""
    matrix = lps.assemble(form, mat_type="aij").petscmat
    x, y = matrix.createVecs()
    dense = matrix[:, :]
    for may_halve, error in ((False, 1e-5), (True, 5e-3)):
        smoother, inverse = NodeBlockILU(form, may_halve=may_halve), np.eye(len(dense))
        smoother()
        for column in inverse.T:
            x.setValues(range(len(column)), column)
            smoother.apply(None, x, y)
            column[:] = y.array_r
        misfit = np.abs(np.linalg.inv(inverse) - dense) / np.abs(dense).max()
        assert misfit[is_coupled].max() < error
        assert misfit[~is_coupled].max() > 1e-4  # the fill-in, which was dropped


@pytest.mark.parametrize(("degree", "on_patches"), [(2, True), (3, False)])
def test_the_factors_agree_with_the_matrix_on_its_pattern(degree, on_patches):
    assert_incomplete_factors(*mixing_form("quadrilateral", degree, 3, on_patches=on_patches))


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "size"), [("triangle", 1), ("quadrilateral", 3), ("triangle", 4), ("triangle", 5)])
def test_they_do_for_each_size_of_blocks_and_of_vectors(lanes, shape, size):
    assert_incomplete_factors(*mixing_form(shape, 3, size, on_patches=size == 3))
