"""The LPS term as number, vector and matrix."""

import dense_reference as dense
import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake import as_vector, div, dot, dx, grad, inner, sin
from hypothesis import given, settings, strategies as st
from problems import distance, flow_space, unit_mesh
from scipy.spatial import KDTree

import firedrake_lps as lps
from firedrake_lps import backend
from firedrake_lps.assembly.vectors import VectorAssembler

pytestmark = pytest.mark.mpi
COMM = fd.COMM_WORLD


def gathered(array):
    return np.concatenate(COMM.allgather(np.asarray(array)))


def as_dense(matrix):
    starts, columns, values = matrix.petscmat.getValuesCSR()
    shape = (len(starts) - 1, matrix.petscmat.getSize()[1])
    return gathered(scipy.sparse.csr_array((values, columns, starts), shape=shape).toarray())


def compare_with_dense(shape, degree, projection_degree, family, patches, amplitude, geometry_degree=1, factor=None):
    uniform, mesh = dense.mapped_mesh(shape, COMM, amplitude, geometry_degree)
    own, count = dense.node_positions(uniform, degree), max(degree, projection_degree) + 2
    nodes, expected = dense.lps_matrix(
        shape, degree, projection_degree, family, patches, amplitude, count, geometry_degree
    )
    order = KDTree(nodes).query(gathered(own))[1]
    expected = expected[np.ix_(order, order)]

    space, kappa = (
        fd.FunctionSpace(mesh, "CG", degree),
        lps.Fluctuation(mesh, projection_degree, patches=patches, family=family),
    )
    x = fd.SpatialCoordinate(mesh)[0] * (factor(mesh) if factor else 1)

    def assembled(u, v):
        operands = (as_vector([*grad(w), x * w]) for w in (u, v))
        return lps.assemble(kappa.inner(*operands, weight=kappa.diameter, quadrature_degree=2 * count - 1))

    u, v = fd.Function(space), fd.TestFunction(space)
    u.dat.data[:] = np.sin(100 * own @ np.arange(1, own.shape[1] + 1))
    values, matrix = gathered(u.dat.data_ro), as_dense(assembled(fd.TrialFunction(space), v))
    rounding = 1e-10 * np.abs(expected).max() + 1e-12
    assert np.abs(matrix - expected).max() < rounding
    assert np.abs(gathered(assembled(u, v).dat.data_ro) - expected @ values).max() < rounding
    assert assembled(u, u) == pytest.approx(values @ expected @ values, rel=1e-10, abs=rounding)
    assert np.abs(matrix - matrix.T).max() < rounding
    assert np.linalg.eigvalsh(matrix).min() > -rounding


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
@settings(max_examples=5)
@given(st.integers(1, 3), st.integers(0, 3), st.booleans(), st.sampled_from(["parent", "cell"]), st.floats(0.01, 0.05))
def test_plane_meshes_against_dense_algebra(shape, degree, projection_degree, is_total, patches, amplitude):
    compare_with_dense(
        shape, degree, projection_degree, "P" if is_total or shape == "triangle" else "Q", patches, amplitude
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "degree", "family"), [("quadrilateral", 2, "Q"), ("hexahedron", 1, "Q"), ("tetrahedron", 2, "P")]
)
@settings(max_examples=2)
@given(st.floats(0.01, 0.05))
def test_two_level_patches_against_dense_algebra(shape, degree, family, amplitude):
    compare_with_dense(shape, degree, 1, family, "parent", amplitude)


GEOMETRIES = {"affine": (0, 1), "distorted": (0.03, 1), "curved": (0.03, 2)}
SLOW = pytest.mark.slow


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(
    ("shape", "degree", "patches"),
    [
        ("quadrilateral", 3, "parent"),
        pytest.param("quadrilateral", 4, "cell", marks=SLOW),
        pytest.param("hexahedron", 2, "parent", marks=SLOW),
        pytest.param("triangle", 3, "parent", marks=SLOW),
    ],
)
def test_each_path_at_each_vector_width_against_dense_algebra(shape, degree, patches, geometry, lanes):
    amplitude, geometry_degree = GEOMETRIES[geometry]
    if shape == "triangle" and geometry == "curved":  # where the rules' errors would differ
        amplitude = 1e-4
    family = "P" if shape == "triangle" else "Q"
    compare_with_dense(shape, degree, degree - 1, family, patches, amplitude, geometry_degree)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_cells_that_cannot_be_turned_against_dense_algebra(geometry):
    def one(mesh):
        return 1 + fd.Function(fd.FunctionSpace(mesh, "RTCF", 1))[0]

    compare_with_dense("quadrilateral", 3, 2, "Q", "parent", *GEOMETRIES[geometry], factor=one)


def test_an_operator_follows_its_mesh_from_affine_to_distorted_and_back():
    mesh = dense.uniform_hierarchy("quadrilateral", COMM)[-1]
    space, points = fd.FunctionSpace(mesh, "CG", 2), mesh.coordinates.dat.data_ro.copy()
    term = lps.Fluctuation(mesh, 1).inner(grad(fd.TrialFunction(space)), grad(fd.TestFunction(space)))
    operator = lps.assemble(term, mat_type="matfree").petscmat
    x, y = operator.createVecs()
    x.setRandom()
    for amplitude in (0, 0.04, 0):
        mesh.coordinates.dat.data[:] = dense.distorted(points, amplitude)
        operator.mult(x, y)
        fresh = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
        hierarchy = backend.hierarchy_level(mesh)[0]
        fresh = backend.hierarchy_like(
            hierarchy, [fd.Mesh(hierarchy[0].coordinates.copy(deepcopy=True)), fresh], nested=False
        )[-1]
        other = fd.FunctionSpace(fresh, "CG", 2)
        expected = lps.assemble(
            lps.Fluctuation(fresh, 1).inner(grad(fd.TrialFunction(other)), grad(fd.TestFunction(other)))
        )
        assert (expected.petscmat @ x - y).norm() < 1e-12 * y.norm()


def test_zero_on_the_projection_space_of_an_unstructured_mesh():
    points = [(0, 0), (1, 0), (2, 0), (1.4, 1), (0.9, 2), (0.3, 1.1), (1, 0.7)]
    mesh = lps.refine(lps.mesh_from_arrays(points, [(0, 1, 6, 5), (2, 3, 6, 1), (6, 3, 4, 5)], lambda _: 1), 2)
    (x, y), kappa = fd.SpatialCoordinate(mesh), lps.Fluctuation(mesh, 1)
    assert 0 <= lps.assemble(kappa.inner(1 + 2 * x - y, 1 + 2 * x - y)) < 1e-26  # mapped Q1 holds the linear functions
    assert lps.assemble(kappa.inner(x * x, x * x)) > 1e-5


def flow_residual():
    mesh = unit_mesh("quadrilateral", 4)
    z, kappa, (x, y) = fd.Function(flow_space(mesh, "2/1")), lps.Fluctuation(mesh, 1), fd.SpatialCoordinate(mesh)
    z.subfunctions[0].interpolate(as_vector([sin(5 * x * y), x**3]))
    z.subfunctions[1].interpolate(sin(7 * y))
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    form = (inner(grad(u), grad(v)) + q * div(u)) * dx + 2 * kappa.inner(
        dot(grad(u), u), dot(grad(v), u), kappa.diameter
    )
    return z, form - kappa.inner(grad(p), grad(q)) / 3


@SLOW
def test_derivative_by_taylor():
    z, form = flow_residual()
    start, direction = z.copy(deepcopy=True), z.copy(deepcopy=True)
    for dat in direction.dat:
        dat.data[...] += 0.3
    value, slope = lps.assemble(form), lps.assemble(lps.derivative(form, z, direction))
    steps, remainders = [1e-2, 1e-3, 1e-4], []
    for step in steps:
        z.assign(start + step * direction)
        with lps.assemble(form).dat.vec_ro as new, value.dat.vec_ro as old, slope.dat.vec_ro as change:
            remainders.append((new - old - step * change).norm())
    assert lps.fitted_order(steps, remainders) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_matrices_with_conditions_act_as_the_derivative(mat_type):
    z, form = flow_residual()
    bc, direction, product = (
        fd.DirichletBC(z.function_space().sub(0), 0, (1, 4)),
        z.copy(deepcopy=True),
        z.copy(deepcopy=True),
    )
    bc.zero(direction)
    expected = lps.assemble(lps.derivative(form, z, direction), bcs=bc)
    matrix = lps.assemble(lps.derivative(form, z), bcs=bc, mat_type=mat_type)
    with direction.dat.vec_ro as x, product.dat.vec_wo as y:
        matrix.petscmat.mult(x, y)
    assert distance(expected, product) < 1e-12


def test_weights_are_read_at_every_assembly():
    mesh = unit_mesh("quadrilateral", 4)
    (x, _), kappa, scale = fd.SpatialCoordinate(mesh), lps.Fluctuation(mesh, 0), fd.Constant(1.0)
    speed = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x)
    form = kappa.inner(x, x, weight=scale * kappa.max(speed))
    variance = 0.5**2 / 12  # of x on a patch; the patches' maxima are 1/2 and 1
    assert lps.assemble(form) == pytest.approx(0.75 * variance)
    scale.assign(3)
    speed.assign(2 * speed)
    assert lps.assemble(form) == pytest.approx(4.5 * variance)


def test_nodal_fluctuation_against_interpolation():
    mesh = unit_mesh("quadrilateral", 4)
    (x, y), parent = fd.SpatialCoordinate(mesh), lps.parent_mesh(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(sin(5 * x) * y**2)
    X, Y = fd.SpatialCoordinate(parent)
    large = fd.Function(u.function_space())
    fd.prolong(fd.Function(fd.FunctionSpace(parent, "CG", 1)).interpolate(sin(5 * X) * Y**2), large)
    expected = fd.assemble(inner(grad(u - large), grad(u - large)) * dx)
    assert lps.assemble(lps.NodalFluctuation(mesh).gradient_inner(u, u)) == pytest.approx(expected, rel=1e-12)


def test_own_kernels_agree_with_firedrake_on_plain_integrals():
    mesh = unit_mesh("triangle", 4)
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x * y - 0.2, sin(3 * x)]))
    v = fd.TestFunction(u.function_space())
    scalar = fd.conditional(x > 0.4, fd.exp(u[0]), abs(u[0]) ** 1.5) + fd.max_value(y, 0.3) / fd.CellDiameter(mesh)
    form = (scalar * div(v) + inner(div(grad(u)), v) + fd.det(grad(u)) * fd.tanh(u[1]) * v[0]) * dx(degree=5)
    assert distance(fd.assemble(form), VectorAssembler(form)()) < 1e-12


def test_stock_firedrake_refuses_the_sum():
    z, form = flow_residual()
    with pytest.raises((TypeError, ValueError, AttributeError)):
        fd.assemble(form)
    with pytest.raises((TypeError, ValueError, AttributeError)):
        fd.solve(form == 0, z)


def test_bad_terms_are_refused_by_cause():
    mesh = unit_mesh("quadrilateral", 4)
    kappa, u, x = lps.Fluctuation(mesh, 1), fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
    v, other = fd.TestFunction(u.function_space()), fd.SpatialCoordinate(unit_mesh("triangle", 4))
    attempts = {
        "no parent level.*MeshHierarchy": lambda: lps.Fluctuation(fd.UnitSquareMesh(2, 2), 1),
        "extruded": lambda: lps.Fluctuation(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2), 1, patches="cell"),
        "degree must be an integer": lambda: lps.Fluctuation(mesh, -1),
        "equal shapes": lambda: kappa.inner(grad(u), v),
        "varies within a patch": lambda: kappa.inner(u, v, weight=fd.conditional(x[0] + x[1] > 1.8, 2, 1)),
        "both operands": lambda: kappa.inner(v, v),
        "must be linear": lambda: kappa.inner(u, v**2),
        "another mesh": lambda: kappa.inner(other[0], v),
        "must be finite": lambda: kappa.inner(u, v, weight=float("nan")),
        "differ in their test": lambda: lps.assemble(kappa.inner(u, u) + u * v * dx),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(lps.InputError, match=cause):
            attempt()
