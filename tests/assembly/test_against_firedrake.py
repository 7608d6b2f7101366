"""A form with no LPS term means what it means to Firedrake, also where the patch kernels assemble it."""

import random
from functools import cache

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import conditional, dot, ds, dx, grad, inner, sqrt
from problems import distance, unit_mesh

import firedrake_lps as lps
from firedrake_lps.assembly.matrices import MatrixAssembler, MatrixFreeOperator
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.assembly.workload import Workload
from firedrake_lps.projection.forms import LPSForm


def distorted(coarse):
    points = coarse.coordinates.dat.data
    points += 0.07 * np.sin(5 * np.roll(points, 1, axis=-1) + 3 * points)
    return coarse


def sphere():
    mesh = fd.UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


LAGRANGE = [("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1)]
MESHES = {
    "triangles": (lambda: lps.refine(distorted(fd.UnitSquareMesh(2, 1))), [("RT", 2), ("N1curl", 1), ("CR", 1)]),
    "quadrilaterals": (lambda: lps.refine(distorted(fd.UnitSquareMesh(2, 1, quadrilateral=True))), [("RTCF", 1)]),
    "intervals": (lambda: fd.UnitIntervalMesh(3), [("Hermite", 3), ("Bernstein", 2)]),
    "tetrahedra": (lambda: distorted(fd.UnitCubeMesh(1, 1, 1)), [("N1curl", 1), ("RT", 1)]),
    "sphere": (sphere, [("RT", 1)]),
    "curved": (lambda: lps.refine(fd.UnitDiskMesh(0), curves={1: lambda x: 1.1 * x}), [("BDM", 1)]),
}


@cache
def mesh_named(name):
    return MESHES[name][0]()


class Generator:
    """Draws a residual that is finite, though some of its branches are not."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        name = list(MESHES)[seed % len(MESHES)]
        self.mesh = mesh_named(name)
        spaces = [self.space(*draw.choice(LAGRANGE + 2 * MESHES[name][1])) for _ in range(draw.choice([1, 1, 2]))]
        self.u, other = (
            self.filled(V) for V in (fd.MixedFunctionSpace(spaces) if spaces[1:] else spaces[0], self.space("CG", 1))
        )
        self.data = [fd.SpatialCoordinate(self.mesh), other, fd.Constant(0.7), self.filled(self.space("R", 0))]
        self.data += [fd.CellDiameter(self.mesh)] * (name != "curved") * (seed % 5 == 0)
        self.data += [fd.CellNormal(self.mesh)] * (name == "sphere") * (seed % 4 == 0)

    def space(self, family, degree):
        is_vector = family in ("CG", "DG") and self.random.random() < 0.3
        return (fd.VectorFunctionSpace if is_vector else fd.FunctionSpace)(self.mesh, family, degree)

    def filled(self, space):
        function = fd.Function(space)
        for dat in function.dat:
            dat.data[...] = np.random.default_rng(self.random.getrandbits(32)).uniform(-1, 1, dat.data_ro.shape)
        return function

    def component(self, tensor):
        return tensor[tuple(map(self.random.randrange, tensor.ufl_shape))] if tensor.ufl_shape else tensor

    def linear(self, function):
        part = self.random.choice(fd.split(function))
        is_constant = function.ufl_element().embedded_superdegree == 0
        return self.component(grad(part) if self.random.random() < 0.4 and not is_constant else part)

    def scalar(self, depth):
        if depth == 0:
            return self.linear(self.u) if self.random.random() < 0.6 else self.component(self.random.choice(self.data))
        a, b = self.scalar(depth - 1), self.scalar(self.random.randrange(depth))
        operations = [
            lambda: a * b,
            lambda: a - 2 * b,
            lambda: a / (2 + b**2),
            lambda: self.random.choice([fd.sin, fd.tanh, fd.atan, fd.erf, abs])(a) * b,
            lambda: (1 + a**2) ** fd.cos(b),
            lambda: fd.atan2(a, 1 + b**2),
            lambda: self.random.choice([fd.max_value, fd.min_value])(a, b + 0.1),
            lambda: conditional(a > 0.01, self.random.choice([sqrt, fd.ln])(a), b),
            lambda: conditional(ufl.And(a < 0.31, ufl.Not(b >= 0.52)), a**3, fd.exp(fd.sin(b))),
            lambda: fd.det(fd.inv(fd.as_matrix([[2 + a**2, fd.sin(b)], [1, 3]]))),
        ]
        return self.random.choice(operations)()

    def residual(self):
        measure, v = dx(degree=self.random.randint(2, 4)), fd.TestFunction(self.u.function_space())
        form = self.scalar(2) * self.linear(self.u) * self.linear(v) * measure
        others = [measure, dx(degree=1), dx(degree=2, scheme="canonical"), ds(degree=2)]
        return form + self.scalar(1) * self.linear(v) * self.random.choice(others)(domain=self.mesh)


def dense(matrix):
    return matrix.convert("dense", fd.PETSc.Mat()).getDenseArray().copy()


def assert_equal(ours, theirs):
    assert np.isfinite(theirs).all()
    assert np.abs(ours - theirs).max() <= 1e-11 * np.abs(theirs).max() + 1e-14


def flat(vector):
    return np.concatenate([dat.data_ro.ravel() for dat in vector.dat])


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))])
def test_generated_forms(seed):
    generator = Generator(seed)
    u, residual = generator.u, generator.residual()
    direction, jacobian = generator.filled(u.function_space()), lps.derivative(residual, u)
    functional, matrix = fd.action(residual, direction), dense(fd.assemble(fd.derivative(residual, u)).petscmat)
    vector = flat(fd.assemble(residual))
    assert_equal(flat(VectorAssembler(residual)()), vector)
    assert_equal(FunctionalAssembler(functional)(), vector @ flat(direction))
    assert_equal(dense(MatrixAssembler(jacobian)()), matrix)
    operator, product = MatrixFreeOperator(jacobian), np.empty(len(vector))
    operator.multiply(flat(direction), product)
    assert_equal(product, matrix @ flat(direction))


def test_most_generated_forms_reach_the_patch_kernels():
    assert sum(bool(Workload(LPSForm(Generator(seed).residual())).kernels) for seed in range(12)) >= 8


def test_a_sum_of_inner_and_plain_products_reaches_them_too():
    space = fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    assert Workload(LPSForm((inner(grad(u), grad(v)) + u * v) * dx(degree=4))).remainder is None


def test_a_branch_that_is_not_taken_may_be_nan():
    space = fd.VectorFunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    lps.solve(((1 + conditional(dot(u, u) > 0, sqrt(dot(u, u)), 0)) * inner(u, v) - v[0]) * dx(degree=4) == 0, u)
    assert u.dat.data_ro[:, 0] == pytest.approx((5**0.5 - 1) / 2)


@pytest.mark.mpi
@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
@pytest.mark.parametrize(("first_weight", "second_weight"), [(0, 0), (1, 1), (0, 1), (1, 0)])
def test_an_old_matrix_takes_the_new_form_and_its_boundary_values(mat_type, first_weight, second_weight):
    mesh, scale = unit_mesh("quadrilateral", 4), fd.Constant(1.0)
    space, kappa = fd.FunctionSpace(mesh, "CG", 1), lps.Fluctuation(mesh, 0)
    u, v, bc = fd.TrialFunction(space), fd.TestFunction(space), fd.DirichletBC(space, 1, "on_boundary")
    plain, term = scale * inner(grad(u), grad(v)) * dx(degree=4), kappa.inner(grad(u), grad(v), scale)
    matrix = lps.assemble(plain + first_weight * term, bcs=bc, mat_type=mat_type)
    scale.assign(10)
    assert lps.assemble(plain + second_weight * term, bcs=bc, tensor=matrix, mat_type=mat_type) is matrix
    solution, options = fd.Function(space), {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
    fd.solve(matrix, solution, fd.Cofunction(space.dual()), solver_parameters=options)
    assert solution.dat.data_ro == pytest.approx(1)


def test_shape_derivatives_are_firedrakes_or_refused():
    mesh = unit_mesh("quadrilateral", 4)
    x = fd.SpatialCoordinate(mesh)
    functional = x[0] ** 2 * dx(degree=4)
    ours = lps.derivative(functional, mesh.coordinates)
    for vector in (lps.assemble(ours), VectorAssembler(ours)()):
        assert distance(fd.assemble(fd.derivative(functional, mesh.coordinates)), vector) < 1e-13
    with pytest.raises(lps.InputError, match="shape derivatives"):
        lps.derivative(functional + lps.Fluctuation(mesh, 0).inner(x, x), mesh.coordinates)


def test_a_quadrature_rule_in_the_parameters_and_a_normal_on_a_sphere():
    square, rule = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2))[0] ** 2 * dx(degree=1), {"quadrature_rule": "KMV"}
    assert [lps.assemble(square, form_compiler_parameters=rule), FunctionalAssembler(square, rule)()] == [
        pytest.approx(0.375)
    ] * 2
    normal = fd.CellNormal(sphere())[0] ** 2 * dx(degree=2)
    assert [lps.assemble(normal), FunctionalAssembler(normal)()] == [pytest.approx(fd.assemble(normal))] * 2


def test_a_form_that_is_not_linear_in_its_test_function_is_refused():
    space = fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    with pytest.raises(ufl.algorithms.check_arities.ArityMismatch):
        lps.solve((u * v + 1) * dx(degree=4) == 0, u)


def unusual_problem(kind):
    mesh = fd.UnitSquareMesh(3, 3)
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3) if kind == "extruded" else mesh
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    space = space * fd.FunctionSpace(mesh, "R", 0) if kind == "real" else space
    u, v = fd.Function(space), fd.TestFunction(space)
    form = inner(u, v) * dx(degree=2)
    extras = {
        "estimated degree": lambda: u**3 * v * dx - fd.sin(9 * x * y) * v * dx,
        "extruded": lambda: -x * y * v * dx(degree=2),
        "real": lambda: (u[1] * v[0] - x * v[1]) * dx(degree=2),
        "cofunction": lambda: -2 * fd.assemble(x * v * dx),
        "macro element": lambda: (
            fd.sin(9 * x) * v * dx(degree=2)
            + fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="alfeld")).interpolate(y) * v * ds
        ),
        "interior facets": lambda: fd.avg(x * v) * fd.dS + fd.jump(grad(u))[0] * fd.jump(grad(v))[0] * fd.dS,
        "interpolation": lambda: fd.interpolate(x * y, fd.FunctionSpace(mesh, "DG", 0)) * v * dx(degree=2),
    }
    return u, form + extras[kind]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["estimated degree", "extruded", "real", "cofunction", "macro element", "interior facets", "interpolation"]
)
def test_unusual_problems_have_firedrakes_solution(kind):
    u, form = unusual_problem(kind)
    fd.solve(form == 0, u)
    expected = flat(u)
    u.zero()
    lps.solve(form == 0, u)
    assert flat(u) == pytest.approx(expected, abs=1e-8)


def test_an_interpolation_of_the_unknown_is_refused_by_name():
    u, form = unusual_problem("cofunction")
    mean = fd.interpolate(u**2, fd.FunctionSpace(u.function_space().mesh(), "DG", 0))
    with pytest.raises(lps.InputError, match="an interpolation"):
        lps.solve(form + mean * fd.TestFunction(u.function_space()) * dx(degree=2) == 0, u)
