"""Boundary conditions, extra terms and convection forms of the built-in models."""

import firedrake as fd
import pytest
from firedrake import as_vector, div, dot, ds, dx, grad, inner
from problems import cavity, flow_space, unit_mesh

import firedrake_lps as lps

pytestmark = pytest.mark.mpi


def channel(pair="2/2", mesh=None):
    mesh = unit_mesh("quadrilateral", 4) if mesh is None else mesh
    space = flow_space(mesh, pair)
    return fd.Function(space), space.sub(0), *fd.SpatialCoordinate(mesh)


@pytest.mark.parametrize(("convection", "outlet_pressure"), [("convective", 0), ("skew", 2), ("divergence", 0)])
def test_poiseuille_flow_leaves_through_an_open_boundary(convection, outlet_pressure):
    z, velocities, x, y = channel("2/1")
    u, neumann = as_vector([y * (1 - y), 0]), {2: (-outlet_pressure, 0)} if outlet_pressure else None
    bcs = fd.DirichletBC(velocities, u, (1, 3, 4))
    flow = lps.NavierStokes(z, nu=0.1, bcs=bcs, neumann=neumann, convection=convection)
    lps.solve_steady(flow, rtol=1e-12)
    assert lps.error_norm(u, flow.velocity) < 1e-10
    assert lps.error_norm(0.2 * (1 - x) + outlet_pressure, flow.pressure) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("convection", ["skew", "divergence"])
def test_convection_forms_are_those_of_the_textbooks(convection):
    mesh = unit_mesh("triangle", 4)
    x, y = fd.SpatialCoordinate(mesh)
    u, b = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x * y + 1), as_vector([x, x + y])
    w, outflow = fd.Function(u.function_space()).interpolate(x - y * y), dot(b, fd.FacetNormal(mesh))
    model = lps.ConvectionDiffusion(u, nu=1e-30, wind=b, convection=convection, stabilization=lps.Galerkin())
    weak = -u * dot(b, grad(w)) * dx + outflow * u * w * ds
    expected = fd.assemble(weak if convection == "divergence" else 0.5 * (weak + dot(b, grad(u)) * w * dx))
    assert lps.assemble(lps.action(model.residual, w)) == pytest.approx(expected, rel=1e-12)


def test_a_slanted_slip_wall_is_a_plane_of_symmetry():
    coarse = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    coarse.coordinates.dat.data[:] = coarse.coordinates.dat.data_ro @ [[0.8, 0.6], [-0.6, 0.8]]
    z, velocities, x, y = channel(mesh=lps.refine(coarse))
    u = (1 - (0.8 * y - 0.6 * x) ** 2) * as_vector([0.8, 0.6])
    flow = lps.NavierStokes(z, nu=0.1, bcs=fd.DirichletBC(velocities, u, (1, 4)), slip=3)
    lps.solve_steady(flow, rtol=1e-12)
    assert lps.error_norm(u, flow.velocity) < 1e-10


def test_neumann_data_and_an_extra_term():
    mesh = unit_mesh("quadrilateral", 4)
    u, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
    exact, v = x * x + y, fd.TestFunction(u.function_space())
    model = lps.ConvectionDiffusion(
        u,
        nu=0.5,
        wind=(1, 0),
        forcing=2 * x - 1 + exact**3,
        bcs=fd.DirichletBC(u.function_space(), exact, (1, 3)),
        neumann={2: 1.0, 4: 0.5},
        extra=u**3 * v * dx(degree=6),
    )
    lps.solve_steady(model, rtol=1e-12)
    assert lps.error_norm(exact, u) < 1e-10


def test_a_periodic_channel():
    mesh = lps.refine(fd.PeriodicUnitSquareMesh(3, 3, direction="x", quadrilateral=True))
    z, velocities, _, y = channel(mesh=mesh)
    flow = lps.NavierStokes(z, nu=0.1, forcing=(0.2, 0), bcs=fd.DirichletBC(velocities, 0, "on_boundary"))
    lps.solve_steady(flow, rtol=1e-12)
    assert lps.error_norm(as_vector([y * (1 - y), 0]), flow.velocity) < 1e-10
    assert lps.error_norm(0, flow.pressure) < 1e-10


@pytest.mark.slow
def test_the_history_values_are_their_integrals():
    flow = cavity(4, stabilization=lps.GradientLPS(delta=0.3, alpha=0.2))
    lps.solve_steady(flow)
    u, p, kappa = flow.velocity, flow.pressure, lps.Fluctuation(flow.mesh, 1)
    assert flow.diagnostics() == pytest.approx(
        {
            "kinetic_energy": fd.assemble(inner(u, u) * dx) / 2,
            "physical_dissipation": 0.1 * fd.norm(grad(u)),
            "artificial_dissipation": lps.assemble(
                kappa.inner(grad(u), grad(u), 0.3) + kappa.inner(grad(p), grad(p), 0.2)
            )
            ** 0.5,
            "divergence": fd.norm(div(u)),
        }
    )


@pytest.mark.parametrize("method", [None, lps.SUPG(), lps.GradientLPS(), lps.LeastSquaresLPS()])
def test_pure_convection(method):
    mesh = unit_mesh("quadrilateral", 4)
    u, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
    bcs = fd.DirichletBC(u.function_space(), x - 2 * y, (1, 3))
    lps.solve_steady(lps.ConvectionDiffusion(u, nu=0, wind=(2, 1), bcs=bcs, stabilization=method), rtol=1e-12)
    assert lps.error_norm(x - 2 * y, u) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("pair", ["2/2", "2/1"])
def test_without_viscosity_a_fluid_at_rest_is_accelerated_and_a_porous_one_seeps(pair):
    z, velocities, x, _ = channel(pair)
    walls = fd.DirichletBC(velocities.sub(1), 0, (3, 4))
    euler = lps.NavierStokes(z, nu=0, neumann={1: (3, 0)}, bcs=walls)
    lps.TimeStepper(euler, lps.ImplicitEuler(), 0.1, rtol=1e-12).advance()
    assert lps.error_norm(as_vector([0.3, 0]), euler.velocity) < 1e-10
    darcy = lps.Stokes(z, nu=0, reaction=2.0, neumann={1: (3, 0)}, bcs=walls)
    lps.solve_steady(darcy, rtol=1e-12)
    assert lps.error_norm(as_vector([1.5, 0]), darcy.velocity) + lps.error_norm(3 - 3 * x, darcy.pressure) < 1e-10
    with pytest.raises(lps.InputError, match="with nu = 0"):
        lps.solve_steady(lps.Stokes(z, nu=0, bcs=walls))


@pytest.mark.slow
def test_a_pressure_with_an_equation_of_its_own_is_not_free():
    z, velocities, _, _ = channel("2/1")
    p, q = fd.split(z)[1], fd.TestFunctions(z.function_space())[1]
    bcs, compression = fd.DirichletBC(velocities, 0, "on_boundary"), 1e-11 * (lps.Dt(p) - 5) * q * dx
    flow = lps.Stokes(z, nu=1, bcs=bcs, extra=compression)
    lps.TimeStepper(flow, lps.ImplicitEuler(), 1e-6).advance()
    assert lps.error_norm(5e-6, flow.pressure) < 1e-10


def test_bad_models_are_refused_by_cause():
    z, velocities, _, y = channel()
    inflow, walls = fd.DirichletBC(velocities, as_vector([y * (1 - y), 0]), 1), fd.DirichletBC(velocities, 0, (2, 3, 4))
    attempts = {
        r"no boundary tag 7; its tags are \[1, 2, 3, 4\]": {"bcs": fd.DirichletBC(velocities, 0, (1, 7))},
        "no boundary tag 8": {"neumann": {8: (1, 0)}},
        "no boundary tag 9": {"slip": 9},
        "boundary 1 give a net inflow": {"bcs": [inflow, walls]},
        "nu must be a finite, non-negative": {"nu": -1.0},
        "forcing must have shape": {"forcing": y},
        "convection must be one of": {"convection": "upwind"},
        "such as GradientLPS": {"stabilization": lps.GradientLPS},
    }
    for cause, keywords in attempts.items():
        with pytest.raises(lps.InputError, match=cause):
            lps.NavierStokes(z, **{"nu": 0.1} | keywords)
