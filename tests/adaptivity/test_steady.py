"""`solve_adaptive`: its estimates against exact and published values, its rates, and its limits."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from problems import cavity, coarse_mesh, heated_cavity, manufactured, warned

import firedrake_lps as lps
from firedrake_lps.meshes.arrays import mesh_from_arrays

SLOW = pytest.mark.slow


def effectivities(result, exact, last=2):
    return [level.error / abs(level.value / exact - 1) for level in result.levels[-last:]]


def layer(mesh, nu=0.01, element=("CG", 2)):
    """An outflow layer at x = 1, whose solution is x less an exponential."""
    x = fd.SpatialCoordinate(mesh)
    exact = x[0] - (fd.exp((x[0] - 1) / nu) - math.exp(-1 / nu)) / (1 - math.exp(-1 / nu))
    u = fd.Function(fd.FunctionSpace(mesh, *element))
    bcs = fd.DirichletBC(u.function_space(), exact, (1, 2))
    return lps.ConvectionDiffusion(u, nu=nu, wind=[1, 0, 0][: len(x)], forcing=1, bcs=bcs)


def mean(model):
    return fd.assemble(model.state * dx)


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_the_estimate_for_a_layer_is_its_true_error(degree, capsys):
    tolerance = 2e-3 if degree == 1 else 1e-4
    result = lps.solve_adaptive(
        lambda mesh: layer(mesh, element=("CG", degree)), fd.RectangleMesh(5, 1, 1, 0.2), goal=mean, tolerance=tolerance
    )
    assert result.converged
    assert result.value == mean(result.model) == pytest.approx(0.2 * 0.49, rel=tolerance)
    assert all(0.5 < ratio < 2 for ratio in effectivities(result, 0.2 * 0.49))
    assert capsys.readouterr().err.count("unknowns") == len(result.levels) * (fd.COMM_WORLD.rank == 0)


@pytest.mark.parametrize(
    ("goal", "exact"),
    [
        (lambda model: lps.Probe(model.state, [0.97])(), 0.97 - math.exp(-3)),
        (lambda model: lps.Probe(grad(model.state)[0], [[0.97]])() ** 2, (1 - 100 * math.exp(-3)) ** 2),
        (lambda model: fd.assemble(model.state**2 * dx) ** 0.5, (1 / 3 - 0.0198 + 0.005) ** 0.5),
    ],
)
def test_probes_and_arithmetic_are_goals(goal, exact):
    result = lps.solve_adaptive(layer, fd.UnitIntervalMesh(3), goal=goal, tolerance=1e-4, progress=False)
    assert result.converged
    assert result.value == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize(("component", "exact", "tolerance"), [(0, 5.57953523384, 1e-4), (1, 0.010618948146, 3e-3)])
@SLOW
def test_the_cylinders_drag_and_lift(component, exact, tolerance):
    case = lps.Cylinder(re=20)
    coarse, curves = case.coarse_mesh()
    result = lps.solve_adaptive(
        case.model_on,
        coarse,
        goal=lambda flow: 500 * lps.BoundaryForce(flow, 4)()[component],
        tolerance=tolerance,
        curves=curves,
    )
    assert result.value == pytest.approx(exact, rel=tolerance)
    assert 0.5 < effectivities(result, exact)[-1] < 2


@SLOW
def test_a_nusselt_number():
    def nusselt(flow):
        return lps.BoundaryFlux(flow, 2, "temperature")() * (1e6 * 0.71) ** 0.5

    result = lps.solve_adaptive(
        lambda mesh: heated_cavity(mesh, "2/2/2", 1e6)[0], coarse_mesh("quadrilateral", 4), goal=nusselt, tolerance=3e-3
    )
    assert result.converged
    assert result.value == pytest.approx(8.825, rel=3e-3)  # Le Quere's
    assert all(0.5 < ratio < 2 for ratio in effectivities(result, 8.825))


def l_shape():
    points = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]
    return mesh_from_arrays(points, [(4, 7, 8), (4, 8, 5), (4, 5, 2), (4, 2, 1), (4, 1, 0), (4, 0, 3)], lambda _: 1)


def corner_solution(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    angle = fd.atan2(-x - y, y - x) + 0.75 * math.pi
    return (x**2 + y**2) ** (1 / 3) * fd.sin(2 / 3 * angle)


def poisson(mesh):
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    bcs = fd.DirichletBC(u.function_space(), corner_solution(mesh), 1)
    return lps.Model(u, inner(grad(u), grad(fd.TestFunction(u.function_space()))) * dx, bcs=bcs)


@SLOW
@pytest.mark.mpi
def test_a_corner_singularity_gets_the_optimal_rate():
    models = []

    def build(mesh):
        models.append(poisson(mesh))
        return models[-1]

    result = lps.solve_adaptive(build, l_shape(), tolerance=3e-7, progress=False)
    unknowns = [model.state.function_space().dim() for model in models[-4:]]
    errors = [fd.errornorm(corner_solution(m.mesh), m.state, "H1") for m in models[-4:]]
    assert np.polyfit(np.log(unknowns), np.log(errors), 1)[0] < -0.95  # uniform meshes give -1/3
    assert result.value is None
    true = fd.errornorm(corner_solution(result.model.mesh), result.model.state) / 0.45
    assert 0.3 < result.error / true < 3


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "pair"),
    [("triangle", "2/1"), ("hexahedron", "1/1"), ("triangle", "1b/1b")],
)
def test_an_enclosed_flow_stops_within_max_unknowns_and_says_so(shape, pair, caplog):
    def pressure_moment(flow):
        return fd.assemble(flow.pressure * fd.SpatialCoordinate(flow.mesh)[0] * dx)

    result = lps.solve_adaptive(
        lambda mesh: manufactured("navier-stokes", mesh, pair, None, 0.05)[0],
        coarse_mesh(shape, 2),
        goal=pressure_moment,
        tolerance=1e-9,
        max_unknowns=2000,
    )
    mesh = result.model.mesh
    p = manufactured("navier-stokes", mesh, pair, None, 0.05)[1][1]
    exact = fd.assemble(p * (fd.SpatialCoordinate(mesh)[0] - 0.5) * dx(degree=8))
    assert not result.converged
    assert warned(caplog, "max_unknowns ends the refinement")
    assert 1000 < result.model.state.function_space().dim() <= 2000
    assert 0.5 < effectivities(result, exact)[-1] < 2


@SLOW
def test_a_mixed_method_with_a_global_unknown_on_a_periodic_mesh():
    def build(mesh):
        spaces = [fd.FunctionSpace(mesh, *element) for element in (("RT", 1), ("DG", 0), ("R", 0))]
        z, (x, y) = fd.Function(fd.MixedFunctionSpace(spaces)), fd.SpatialCoordinate(mesh)
        (flux, u, level), (tau, v, mu) = fd.split(z), fd.TestFunctions(z.function_space())
        source = 8 * math.pi**2 * fd.sin(2 * math.pi * x) * fd.cos(2 * math.pi * y)
        form = inner(flux, tau) - u * fd.div(tau) + (fd.div(flux) - source + level) * v + u * mu
        return lps.Model(z, form * dx(degree=4))

    def goal(model):
        return fd.assemble(inner(fd.split(model.state)[0], fd.split(model.state)[0]) * dx)

    result = lps.solve_adaptive(build, fd.PeriodicUnitSquareMesh(3, 3), goal=goal, tolerance=0.01, progress=False)
    assert result.value == pytest.approx(2 * math.pi**2, rel=0.01)
    assert 0.5 < effectivities(result, 2 * math.pi**2)[-1] < 2


@pytest.mark.mpi
def test_a_dissipation_is_estimated_though_its_derivative_does_not_see_the_error():
    def build(mesh):
        u, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
        source = 2 * math.pi**2 * fd.sin(math.pi * x) * fd.sin(math.pi * y)
        bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
        return lps.ConvectionDiffusion(u, nu=1, wind=(0, 0), forcing=source, bcs=bcs)

    def dissipation(model):
        return fd.assemble(inner(grad(model.state), grad(model.state)) * dx)

    result = lps.solve_adaptive(build, coarse_mesh("triangle", 2), goal=dissipation, tolerance=1e-4, progress=False)
    assert result.value == pytest.approx(math.pi**2 / 2, rel=1e-4)
    assert all(0.8 < ratio < 1.25 for ratio in effectivities(result, math.pi**2 / 2))


def test_an_exact_solution_needs_one_mesh():
    def build(mesh):
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        return lps.ConvectionDiffusion(u, nu=1, wind=(1, 0), bcs=fd.DirichletBC(u.function_space(), 293, 1))

    for goal in (None, lambda model: fd.assemble(model.state * ds(2))):
        assert len(lps.solve_adaptive(build, coarse_mesh("triangle", 2), goal=goal, progress=False).levels) == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("build", "keywords", "words"),
    [
        (layer, {"tolerance": 0}, "tolerance"),
        (layer, {"max_unknowns": 10}, "already gives 81 unknowns"),
        (layer, {"goal": 1.0}, "goal must be a function"),
        (layer, {"goal": lambda model: float(mean(model))}, "leave out float"),
        (layer, {"goal": lambda model: fd.assemble(1 * dx(model.mesh))}, "cannot follow the goal"),
        (layer, {"goal": lambda model: lps.Probe(model.state, [(0.1, 0.1), (0.2, 0.2)])()}, "one finite number"),
        (layer, {"curves": {"wall": abs}}, "no boundary tag 'wall'"),
        (lambda mesh: None, {}, "must return a model"),
        (lambda mesh: layer(lps.refine(mesh)), {}, "do not refine it"),
        (cavity, {"coarse": "channel.msh"}, "expected a Firedrake mesh"),
    ],
)
def test_bad_input_is_named(build, keywords, words):
    with pytest.raises(lps.InputError, match=words):
        lps.solve_adaptive(build, **{"coarse": coarse_mesh("triangle", 2)} | keywords)
