"""Integrals over exterior facets in the patch kernels, against Firedrake's."""

import firedrake as fd
import numpy as np
import pytest
from dense_reference import mapped_mesh
from firedrake import dot, ds, grad
from problems import distance, flow_space
from tsfc.ufl_utils import one_times

import firedrake_lps as lps
from firedrake_lps import backend
from firedrake_lps.assembly.matrices import MatrixAssembler
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.assembly.workload import Workload

pytestmark = pytest.mark.mpi
SLOW = pytest.mark.slow


def nitsche_like(z):
    mesh = z.function_space().mesh().unique()
    (u, p), (v, q), n = fd.split(z), fd.TestFunctions(z.function_space()), fd.FacetNormal(mesh)
    penalty = fd.FacetArea(mesh) / fd.CellVolume(mesh) + dot(u, u) * fd.SpatialCoordinate(mesh)[0]
    return penalty * dot(u, n) * dot(v, n) - dot(grad(u) * n, n) * q + p * grad(v)[0, 1]


@SLOW
@pytest.mark.parametrize(
    ("shape", "pair", "geometry_degree"),
    [
        ("quadrilateral", "3/2", 2),
        ("triangle", "2b/1", 2),
        ("tetrahedron", "2/1", 1),
        ("hexahedron", "1/1", 1),
    ],
)
def test_vectors_and_matrices(shape, pair, geometry_degree):
    mesh = mapped_mesh(shape, fd.COMM_WORLD, 0.03, geometry_degree)[1]
    z, direction = (fd.Function(flow_space(mesh, pair)) for _ in range(2))
    for seed, dat in enumerate([*z.dat, *direction.dat]):
        dat.data[...] = np.random.default_rng(seed).uniform(-1, 1, dat.data_ro.shape)
    form = nitsche_like(z) * ds((1, 4), degree=3) + nitsche_like(z) * ds(degree=3)
    assert Workload(lps.LPSForm(form)).remainder is None
    assert distance(fd.assemble(form), VectorAssembler(form)()) < 1e-12

    jacobian = lps.derivative(form, z)
    product = VectorAssembler(fd.action(jacobian.plain, direction))()
    with direction.dat.vec_ro as x, product.dat.vec_ro as y:
        assert (MatrixAssembler(jacobian)() @ x - y).norm() < 1e-12 * y.norm()


def test_the_tags_of_one_term_share_a_kernel_unless_they_overlap():
    mesh = fd.UnitSquareMesh(3, 2)
    marks = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).assign(0)
    fd.DirichletBC(marks.function_space(), 1, (1, 3)).apply(marks)
    mesh = fd.RelabeledMesh(mesh, [marks], [7])
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh) + fd.Constant((1, 2)))
    for tags, kernels in (((1, 2, 4), 1), ((1, 2, 7), 3)):
        energy = dot(u, u) * dot(u, fd.FacetNormal(mesh)) * ds(tags, degree=3)
        gradient = lps.derivative(energy, u)
        assert len(Workload(gradient).kernels) == kernels
        assert distance(fd.assemble(fd.derivative(energy, u)), VectorAssembler(gradient)()) < 1e-12


def test_constants_that_look_alike_stay_apart_on_their_tags():
    mesh = fd.UnitSquareMesh(2, 2)
    left, right = (fd.Constant(1.0, name="flux") for _ in range(2))
    total = FunctionalAssembler(left * ds(1, domain=mesh, degree=1) + right * ds(2, domain=mesh, degree=1))
    right.assign(3)
    assert total() == pytest.approx(4)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_sizes_are_integrated_with_the_form_compilers_degree(degree):
    boxes = fd.UnitSquareMesh(2, 2, quadrilateral=True), fd.UnitCubeMesh(2, 1, 1, hexahedral=True)
    for flat in (*boxes, fd.UnitSquareMesh(2, 2), fd.UnitCubeMesh(1, 1, 1), fd.UnitIcosahedralSphereMesh()):
        mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", degree)))
        for of_facet, measure in ((False, fd.dx), (True, ds)):
            assert backend.degree_of_size(mesh, of_facet=of_facet) == np.max(one_times(measure(domain=mesh))[1])


def test_the_ends_of_an_interval():
    mesh = fd.IntervalMesh(4, 1, 3)
    x = fd.SpatialCoordinate(mesh)[0]
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x**2)
    flux = dot(grad(u), fd.FacetNormal(mesh)) * fd.CellVolume(mesh)
    assert [FunctionalAssembler(flux * ds(tag, degree=2))() for tag in (1, 2)] == pytest.approx([-1, 3])


def test_the_second_derivatives_and_the_divergence_theorem_on_hexahedra():
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=True)
    x, y, z = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(x**3 * y**2 + z**3 * x)
    outflow = FunctionalAssembler(dot(grad(u.dx(0)), fd.FacetNormal(mesh)) * ds(degree=6))()
    assert outflow == pytest.approx(2 + 2 + 3)
