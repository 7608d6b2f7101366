"""What each stabilization must do beyond converging: matter, be consistent, and be refused where it is unstable."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, dot, dx, grad, inner
from problems import cavity, distance, element, flow_space, manufactured, unit_mesh
from test_convergence import ASSEMBLED, EQUAL_ORDER, Q, T, errors

import firedrake_lps as lps


def error_beside_a_layer(shape, name, method):
    """The solution is x, but for a layer at x = 1 that no mesh here resolves."""
    mesh = unit_mesh(shape, 16)
    u, x = fd.Function(fd.FunctionSpace(mesh, element(mesh, name))), fd.SpatialCoordinate(mesh)[0]
    bcs = fd.DirichletBC(u.function_space(), 0, (1, 2))
    model = lps.ConvectionDiffusion(u, nu=1e-6, wind=(1, 0), forcing=1.0, bcs=bcs, stabilization=method)
    lps.solve_steady(model, solver_parameters=ASSEMBLED)
    return lps.assemble(fd.conditional(x < 0.5, (u - x) ** 2, 0) * dx(degree=6)) ** 0.5


@pytest.mark.parametrize("method", [*EQUAL_ORDER, "supg"])
@pytest.mark.slow
def test_switched_off_a_layer_pollutes_the_domain(method):
    stabilization, shape, name = EQUAL_ORDER.get(method, (lps.SUPG(), T, "1"))
    assert error_beside_a_layer(shape, name, stabilization) < 0.05 < error_beside_a_layer(shape, name, lps.Galerkin())


@pytest.mark.parametrize("method", [lps.ThreeTermLPS(), lps.GradDiv(), lps.ReducedSUPG()])
def test_switched_off_the_pressure_pollutes_the_velocity(method):
    on, off = (errors("oseen", T, "2/1", m, 1e-6, 16)["H1"] for m in (method, lps.Galerkin()))
    assert off > 5 * on


@pytest.mark.parametrize("method", [lps.GradientLPS, lps.StreamlineLPS, lps.NodalLPS, lps.ThreeTermLPS])
@pytest.mark.slow
def test_nearly_switched_off_the_pressure_oscillates(method):
    on, off = (errors("stokes", Q, "2/2", method(alpha0=alpha0), 1.0, 8)["p"] for alpha0 in (None, 1e-8))
    assert off > 5 * on


@pytest.mark.slow
def test_linear_bubbles_give_supg_at_the_vertices():
    """Ganesan and Tobiska (18) and (19)."""
    mesh, nu, tau, b = fd.UnitSquareMesh(8, 8), 1e-3, 0.02, as_vector([2.0, 3.0])
    u = fd.Function(fd.FunctionSpace(mesh, lps.enriched_element(mesh, 1)))
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    lps.solve_steady(
        lps.ConvectionDiffusion(u, nu=nu, wind=b, forcing=1.0, bcs=bcs, stabilization=lps.ThreeTermLPS(tau=tau))
    )

    bubble, cells = fd.Function(fd.FunctionSpace(mesh, "B", 3)).assign(1), fd.FunctionSpace(mesh, "DG", 0)
    volume, mass, stiffness = (
        fd.assemble(x * fd.TestFunction(cells) * dx).dat.data_ro
        for x in (1, bubble, nu * inner(grad(bubble), grad(bubble)) + tau * dot(b, grad(bubble)) ** 2)
    )
    gamma, supg = fd.Function(cells, val=mass**2 / (volume * stiffness)), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    v = fd.TestFunction(supg.function_space())
    form = (nu * inner(grad(supg), grad(v)) + (dot(b, grad(supg)) - 1) * (v + gamma * dot(b, grad(v)))) * dx
    fd.solve(form == 0, supg, fd.DirichletBC(supg.function_space(), 0, "on_boundary"))
    assert distance(supg, lps.linear_part(u)) < 1e-8


@pytest.mark.parametrize(("degree", "unknowns"), [(1, 12_417), (2, 41_217)])
def test_unknowns_of_the_enriched_spaces(degree, unknowns):
    mesh = fd.UnitSquareMesh(64, 64)
    assert fd.FunctionSpace(mesh, lps.enriched_element(mesh, degree)).dim() == unknowns


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "pair"),
    [
        (lps.SUPGPSPG(), "2/2"),
        (lps.GLS(), "2/2"),
        (lps.ASGS(), "2/2"),
        (lps.LeastSquaresLPS(), "2/2"),
        (lps.ReducedSUPG(), "2/1"),
    ],
)
def test_consistent_methods_reproduce_a_polynomial(method, pair):
    mesh = unit_mesh(T, 4)
    x, y = fd.SpatialCoordinate(mesh)
    u, p = as_vector([x * x + y, x * y - y * y]), x - 2 * y + (x * y if pair == "2/2" else 0)
    flow, _ = manufactured("oseen", mesh, pair, method, 1e-2, (u, p), divergence=fd.div(u))
    lps.solve_steady(flow, rtol=1e-13, solver_parameters=ASSEMBLED)
    assert lps.error_norm(u, flow.velocity) < 1e-12
    assert lps.error_norm(p, flow.pressure, remove_mean=True) < 1e-11


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "name", "patches", "degree", "expected"),
    [
        (Q, "1", "parent", 0, 3 / 4),  # the hat: (1/2)^2 over (1/3)
        (Q, "2", "cell", 0, 5 / 6),  # the bubble: (1/6)^2 over (1/30)
        (T, "1b", "cell", 0, np.sqrt(0.7)),  # the cubic bubble: (1/60) over (1/2520)^(1/2)
        (T, "1a", "cell", 0, np.sqrt(2 / 3)),  # the hat: (1/3) over (1/6)^(1/2)
        (T, "1", "parent", 0, 0),
        (Q, "2", "cell", 1, 0),
        ("tetrahedron", "2", "parent", 1, 0),
    ],
)
def test_local_inf_sup_constant(shape, name, patches, degree, expected):
    mesh = unit_mesh(shape, 4)
    space = fd.FunctionSpace(mesh, element(mesh, name))
    assert lps.local_inf_sup(space, lps.Fluctuation(mesh, degree, patches=patches)) == pytest.approx(expected)


def test_an_unstable_projection_is_refused_unless_insisted_on():
    with pytest.raises(lps.InputError, match=r"inf-sup constant of zero.*enriched_element"):
        cavity(4, "1/1", shape=T, stabilization=lps.GradientLPS())
    assert cavity(
        4, "1/1", shape=T, stabilization=lps.GradientLPS(projection=lps.Projection(allow_unstable=True))
    ).residual.terms


@pytest.mark.parametrize("method", [lps.Galerkin(), lps.GradientLPS(alpha0=0), lps.ReducedSUPG(), lps.GradDiv()])
def test_equal_order_needs_pressure_stabilization(method):
    with pytest.raises(lps.InputError, match="no pressure stabilization"):
        cavity(4, stabilization=method)


def test_a_rule_of_ones_own_replaces_the_built_in_one():
    own = lps.GradientLPS(delta=lambda s: 0.3 * s.h / s.k**2, alpha=lambda s: 0.2 * s.h / s.k**2)
    flows = [cavity(8, stabilization=method) for method in (own, lps.GradientLPS(delta0=0.3, alpha0=0.2, speed=1))]
    for flow in flows:
        lps.solve_steady(flow, rtol=1e-11)
    assert distance(flows[0].state, flows[1].state) < 1e-9


def test_the_pressure_may_have_its_own_projection_space():
    method = lps.GradientLPS(pressure_projection=lps.Projection(patches="cell", degree=0))
    assert [(t.patches.kind, len(t.exponents)) for t in cavity(4, stabilization=method).residual.terms] == [
        ("parent", 4),
        ("cell", 1),
    ]


@pytest.mark.parametrize("pair", ["2/2", "2/1"])
def test_defaults_respect_the_units(pair):
    energies = []
    for speed, length in ((1.0, 1.0), (30.0, 0.002)):
        space = flow_space(lps.refine(fd.SquareMesh(4, 4, length, quadrilateral=True)), pair)
        bcs = [fd.DirichletBC(space.sub(0), fd.Constant((speed, 0)), 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]
        flow = lps.NavierStokes(fd.Function(space), nu=fd.Constant(speed * length / 300), bcs=bcs)
        lps.solve_steady(flow, rtol=1e-11)
        energies.append(flow.diagnostics()["kinetic_energy"] / (speed * length) ** 2)
    assert energies[1] == pytest.approx(energies[0], rel=1e-7)


@pytest.mark.parametrize("method", [lps.ThreeTermLPS(), lps.SUPG()])
def test_rules_are_safe_where_the_wind_vanishes(method):
    mesh = unit_mesh(Q, 8)
    u, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
    wind, bcs = as_vector([fd.max_value(y - 0.5, 0), 0]), fd.DirichletBC(u.function_space(), y, "on_boundary")
    lps.solve_steady(lps.ConvectionDiffusion(u, nu=1e-6, wind=wind, bcs=bcs, stabilization=method), rtol=1e-12)
    assert lps.error_norm(y + 0 * x, u) < 1e-8


def test_stretched_patches_get_a_size_near_their_thickness():
    kappa = lps.Fluctuation(lps.refine(fd.RectangleMesh(2, 2, 2, 0.02, quadrilateral=True)), 1)
    assert kappa.diameter.dat.data_ro == pytest.approx(np.hypot(1, 0.01))
    assert kappa.mesh_size.dat.data_ro == pytest.approx(0.04)


@pytest.mark.slow
def test_quadratic_bubbles_at_an_outflow_layer_agree_with_stock_firedrake():
    """Ganesan and Tobiska's Example 1. In stock Firedrake the projection is a second unknown."""
    mesh, nu, b = fd.UnitSquareMesh(8, 8), 1e-8, as_vector([2.0, 3.0])
    (x, y), tau = fd.SpatialCoordinate(mesh), 0.006 * fd.CellDiameter(mesh)
    space, forcing = fd.FunctionSpace(mesh, lps.enriched_element(mesh, 2)), 2 * y**2 + 6 * x * y + x * y**2 - 2 * nu * x
    ours, method = fd.Function(space), lps.ThreeTermLPS(tau=lambda s: 0.006 * s.h)
    bcs = fd.DirichletBC(space, 0, "on_boundary")
    model = lps.ConvectionDiffusion(ours, nu=nu, wind=b, reaction=1.0, forcing=forcing, bcs=bcs, stabilization=method)
    lps.solve_steady(model, rtol=1e-13)

    z = fd.Function(space * fd.FunctionSpace(mesh, "DG", 1))
    (u, projection), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    galerkin = nu * inner(grad(u), grad(v)) + (dot(b, grad(u)) + u - forcing) * v
    form = (galerkin + (dot(b, grad(u)) - projection) * (tau * dot(b, grad(v)) + q)) * dx
    fd.solve(form == 0, z, fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary"))
    assert distance(ours, z.subfunctions[0]) < 1e-11
