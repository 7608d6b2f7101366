"""True stresses, outlets, and forces on every kind of boundary."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, div, dot, grad, inner, sym
from gmsh_meshes import annulus
from problems import cavity, coarse_mesh, flow_space, unit_mesh

import firedrake_lps as lps

SLOW = pytest.mark.slow
OUTER = "outer wall é/1"


def couette(folder, size, *, outer_slips=False, **keywords):
    mesh = lps.read_mesh(annulus(folder / "ring.msh", size))
    space, (x, y), tags = flow_space(mesh, "2/1"), fd.SpatialCoordinate(mesh), lps.tags(mesh)
    bcs = [
        fd.DirichletBC(space.sub(0), as_vector([-y, x]), tags["inner"]),
        fd.DirichletBC(space.sub(0), 0, tags[OUTER]),
    ]
    walls = {"bcs": bcs[:1], "slip": OUTER} if outer_slips else {"bcs": bcs}
    lps.solve_steady(flow := lps.Stokes(fd.Function(space), nu=0.5, **walls, **keywords))
    return flow


@pytest.mark.mpi
@pytest.mark.parametrize("stress", ["symmetric", pytest.param("laplacian", marks=SLOW)])
def test_couette_flow_has_its_torque_and_order(folder, stress):
    errors = []
    for size in (0.4, 0.2):
        flow = couette(folder, size, stress=stress)
        x = fd.SpatialCoordinate(flow.mesh)
        errors.append(lps.error_norm(as_vector([-x[1], x[0]]) * (4 / dot(x, x) - 1) / 3, flow.velocity))
    assert lps.fitted_order([2, 1], errors) > 2.8
    torques = [lps.BoundaryTorque(flow, wall)() for wall in ("inner", OUTER)]
    assert torques == pytest.approx([-8 * np.pi / 3, 8 * np.pi / 3], rel=1e-3)
    shear = lps.Probe(lps.wall_shear_stress(flow, OUTER), [(2, 0), (1.3, 0)])()
    assert shear == pytest.approx(np.array([[0, 1 / 3], [0, 0]]), abs=5e-3)


def test_a_slipping_outer_cylinder_lets_the_fluid_turn_rigidly(folder, caplog):
    flow = couette(folder, 0.3, outer_slips=True, stress="symmetric")
    assert lps.Probe(flow.velocity, (1.99, 0))()[1] == pytest.approx(1.99, rel=2e-3)
    assert flow.diagnostics()["physical_dissipation"] < 0.01
    assert "Laplacian" not in caplog.text
    couette(folder, 0.3, outer_slips=True)
    assert caplog.text.count("with a curved slip wall, the Laplacian form") == 1


def test_the_default_stress_is_questioned_only_where_it_is_wrong(caplog):
    space = flow_space(mesh := unit_mesh("quadrilateral", 4), "2/2")
    lps.Stokes(fd.Function(space), nu=fd.Constant(1), slip=(1, 2, 3, 4))
    lps.Stokes(fd.Function(space), nu=1, neumann={1: (1, 0)}, stress="laplacian")
    assert not caplog.text
    lps.Stokes(fd.Function(space), nu=1 + fd.SpatialCoordinate(mesh)[0], neumann={1: (1, 0)})
    assert "with a variable viscosity and a traction" in caplog.text


@SLOW
@pytest.mark.parametrize("method", [lps.SUPGPSPG, lps.GLS])
def test_residual_based_methods_are_consistent_with_the_symmetric_stress(method):
    space = flow_space(mesh := coarse_mesh("triangle", 3), "2/2")
    (x, y), n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    u, nu = as_vector([y**2, x**2]), 1 + x
    stress = 2 * nu * sym(grad(u)) - x * y * fd.Identity(2)
    data = {"forcing": -div(stress), "neumann": {2: stress * n}, "bcs": fd.DirichletBC(space.sub(0), u, (1, 3, 4))}
    flow = lps.Stokes(fd.Function(space), nu=nu, stress="symmetric", stabilization=method(), **data)
    lps.solve_steady(flow, rtol=1e-12)
    assert lps.error_norm(u, flow.velocity) < 1e-10
    for tag in (1, 2, 3):  # the walls touch each other, and the traction boundary
        exact = [fd.assemble(-(stress * n)[i] * fd.ds(tag)) for i in range(2)]
        assert lps.BoundaryForce(flow, tag)() == pytest.approx(exact, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("index", [0.5, pytest.param(0.3, marks=SLOW), pytest.param(1.5, marks=SLOW)])
def test_power_law_flow_from_rest(index):
    mesh = lps.refine(fd.PeriodicRectangleMesh(3, 8, 1, 2, direction="x", quadrilateral=True))
    z, y = fd.Function(flow_space(mesh, "2/1")), fd.SpatialCoordinate(mesh)[1] - 1
    rate = 2 * inner(sym(grad(fd.split(z)[0])), sym(grad(fd.split(z)[0])))
    walls = fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    flow = lps.NavierStokes(z, nu=2 * rate ** ((index - 1) / 2), forcing=(1, 0), bcs=walls, stress="symmetric")
    lps.solve_steady(flow)
    exact = as_vector([index / (index + 1) * 0.5 ** (1 / index) * (1 - abs(y) ** (1 + 1 / index)), 0])
    assert lps.error_norm(exact, flow.velocity) < 1e-3 * fd.norm(exact)


@pytest.mark.mpi
def test_the_forces_on_slip_walls_carry_the_weight():
    flow = lps.Stokes(
        fd.Function(flow_space(unit_mesh("quadrilateral", 4), "2/2")), nu=1, forcing=(0, -1), slip=(1, 2, 3)
    )
    lps.solve_steady(flow)
    forces = [lps.BoundaryForce(flow, tag)() for tag in (1, 2, 3, 4)]
    assert np.array(forces) == pytest.approx(np.array([[-0.5, 0], [0.5, 0], [0, -1], [0, 0]]), abs=1e-7)
    assert lps.BoundaryTorque(flow, 1, centre=(0, 1))() == pytest.approx(-1 / 3)


@pytest.mark.mpi
def test_the_fluxes_of_a_scalar_balance_its_source():
    u = fd.Function(fd.FunctionSpace(unit_mesh("triangle", 8), "CG", 2))
    data = {"forcing": 3.0, "neumann": {3: 0.5}, "bcs": fd.DirichletBC(u.function_space(), 1, 1)}
    lps.solve_steady(model := lps.ConvectionDiffusion(u, nu=0.01, wind=(2, 0), **data))
    fluxes = [lps.BoundaryFlux(model, tag)() for tag in (1, 2, 3, 4)]
    assert (sum(fluxes), *fluxes[2:]) == pytest.approx((3, -0.5, 0), abs=0.02)
    assert lps.BoundaryFlux(model, (1, 2, 3, 4))() == pytest.approx(3)


def vortex_at_the_outlet(**keywords):
    space = flow_space(mesh := lps.refine(fd.RectangleMesh(6, 4, 1.5, 1, quadrilateral=True)), "2/2")
    x, y = fd.SpatialCoordinate(mesh)
    stream, bcs = (
        y + 0.8 * fd.exp(-30 * ((x - 1.1) ** 2 + (y - 0.5) ** 2)),
        fd.DirichletBC(space.sub(0), (1, 0), (1, 3, 4)),
    )
    flow = lps.NavierStokes(fd.Function(space), nu=1e-4, bcs=bcs, **keywords)
    flow.velocity.interpolate(as_vector([stream.dx(1), -stream.dx(0)]))
    stepper, energy = (
        lps.TimeStepper(flow, lps.CrankNicolson(), 0.02, max_substeps=1),
        flow.diagnostics()["kinetic_energy"],
    )
    while stepper.t < 1.5:
        stepper.advance()
        assert "outflow" not in keywords or flow.diagnostics()["kinetic_energy"] < 1.05 * energy
    return flow


@SLOW
@pytest.mark.parametrize("convection", ["convective", "skew", "divergence"])
def test_a_vortex_leaves_through_an_outflow(convection):
    flow = vortex_at_the_outlet(outflow=2, convection=convection)
    assert flow.diagnostics()["kinetic_energy"] == pytest.approx(0.75, rel=0.05)
    assert lps.BoundaryFlux(flow, 2)() == pytest.approx(1)


@SLOW
def test_without_it_the_error_names_the_cause():
    with pytest.raises(lps.ConvergenceError, match=r"Fluid enters through an open boundary.*`outflow`"):
        vortex_at_the_outlet()


def test_a_continuation_shows_its_reynolds_numbers(capsys, caplog):
    caplog.set_level("WARNING", "firedrake_lps")
    lps.solve_steady(cavity(16, nu=1 / 3000, stabilization=lps.GradientLPS(speed=1)))
    lines = capsys.readouterr().err.splitlines()
    assert any(line.startswith("steady solve at Re = 300 of 3000: iteration") for line in lines)
    assert float(lines[-1].split("at Re = 3000: ")[1].split()[-1]) < 1e-8
