"""Buoyant flows: at rest, at the onset of convection, and on the tape."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, dx, exp, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, taylor_test
from problems import coarse_mesh, heated_cavity, scalar_flow_space, unit_mesh, warned, with_regions
from pyadjoint import Tape, set_working_tape

import firedrake_lps as lps

SLOW = pytest.mark.slow
pytestmark = pytest.mark.mpi


def distorted_room(shape):
    coarse = coarse_mesh(shape, 2 if shape in ("tetrahedron", "hexahedron") else 4)
    points = coarse.coordinates.dat.data
    points += 0.3 * np.prod(points * (1 - points), axis=1, keepdims=True) * np.sin(7 * points[:, ::-1] + 1)
    points *= 3
    return lps.refine(coarse)


def stratified(mesh, elements, profile, **keywords):
    """Air at rest in SI units, in a room that is warmer above."""
    space, dimension = scalar_flow_space(mesh, elements), mesh.geometric_dimension
    temperature = fd.Function(space[2]).interpolate(profile(fd.SpatialCoordinate(mesh)[dimension - 1]))
    upwards = 9.81 / 293 * np.eye(dimension)[-1]
    heat = {"diffusivity": 2e-5, "buoyancy": upwards, "reference": 293} | keywords.pop("heat", lambda _: {})(
        temperature
    )
    floor_and_ceiling = (2 * dimension - 1, 2 * dimension)
    bcs = [
        fd.DirichletBC(space.sub(0), 0, floor_and_ceiling),
        fd.DirichletBC(space.sub(2), temperature, floor_and_ceiling),
    ]
    sides = tuple(range(1, 2 * dimension - 1))
    flow = lps.NavierStokes(
        fd.Function(space), nu=1.5e-5, scalars=lps.Scalar("heat", **heat), bcs=bcs, slip=sides, **keywords
    )
    flow.fields["heat"].assign(temperature)
    return flow


@SLOW
@pytest.mark.parametrize(
    ("shape", "elements", "method"),
    [
        ("quadrilateral", "1/1/1", None),
        ("triangle", "2/1/2", None),
        ("quadrilateral", "2/2/2", None),
        ("triangle", "1/1/1", lps.SUPGPSPG()),
        ("triangle", "1b/1b/1b", None),
        ("tetrahedron", "1/1/1", None),
    ],
)
def test_a_stably_stratified_fluid_stays_at_rest(folder, caplog, shape, elements, method):
    flow = stratified(distorted_room(shape), elements, lambda height: 293 + 2 * height, stabilization=method)
    lps.run(lps.TimeStepper(flow, lps.CrankNicolson(), 1.0, rtol=1e-9), 5, folder, progress=False, fields_every=0)
    assert flow.formulation.fluid.largest_speed() < 1e-9  # m/s, where free fall has 0.5
    assert not warned(caplog, "under-resolved")


@pytest.mark.parametrize("elements", [pytest.param("2/2/2", marks=SLOW), "2/1/2"])
def test_a_curved_profile_stays_at_rest_on_level_cells(elements):
    flow = stratified(unit_mesh("quadrilateral", 8), elements, lambda height: 293 + 5 * fd.tanh(4 * height - 2))
    stepper = lps.TimeStepper(flow, lps.BDF2(), 1.0, rtol=1e-10)
    for _ in range(3):
        stepper.advance()
    assert flow.formulation.fluid.largest_speed() < 1e-9


def test_it_stays_at_rest_on_a_mesh_that_was_moved_after_the_model_was_made():
    flow = stratified(distorted_room("quadrilateral"), "1/1/1", lambda height: 293 + 2 * height)
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 1.0, rtol=1e-9)
    stepper.advance()
    flow.mesh.coordinates.dat.data[:] /= 10
    stepper.advance()
    assert flow.formulation.fluid.largest_speed() < 1e-9


def test_any_profile_stays_at_rest_as_its_own_reference():
    def heat(temperature):
        return {"reference": temperature, "diffusivity": 0}

    flow = stratified(distorted_room("quadrilateral"), "1/1/1", lambda z: 293 + fd.tanh(5 * (z - 1)), heat=heat)
    lps.TimeStepper(flow, lps.CrankNicolson(), 1.0).advance()
    assert flow.formulation.fluid.largest_speed() < 1e-12


@SLOW
def test_the_onset_of_rayleigh_benard_convection():
    mesh = lps.refine(fd.RectangleMesh(5, 5, np.pi / 3.117, 1, quadrilateral=True))
    space, ra = scalar_flow_space(mesh, "2/2/2"), fd.Constant(1500)
    bcs = [fd.DirichletBC(space.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(space.sub(0), 0, (3, 4))]
    bcs += [fd.DirichletBC(space.sub(2), 1, 3), fd.DirichletBC(space.sub(2), 0, 4)]
    heat = lps.Scalar("temperature", 1, buoyancy=(0, 0.71 * ra))
    critical, _ = lps.critical_parameter(
        lps.NavierStokes(fd.Function(space), nu=0.71, scalars=heat, bcs=bcs), ra, (1500, 2000)
    )
    assert critical == pytest.approx(1707.762, rel=1e-3)  # Chandrasekhar


def test_a_disturbed_mantle_convects_and_does_not_fall_back_to_rest():
    """Blankenbach's case 1a."""
    mesh = unit_mesh("quadrilateral", 16, 2)
    space, (x, y) = scalar_flow_space(mesh, "2/2/2"), fd.SpatialCoordinate(mesh)
    bcs = [fd.DirichletBC(space.sub(2), 1, 3), fd.DirichletBC(space.sub(2), 0, 4)]
    heat = lps.Scalar("temperature", 1, buoyancy=(0, 1e4))
    flow = lps.Stokes(fd.Function(space), nu=1, scalars=heat, bcs=bcs, slip="on_boundary")
    flow.fields["temperature"].interpolate(1 - y + 0.01 * cos(pi * x) * sin(pi * y))
    lps.solve_steady(flow)
    assert lps.BoundaryFlux(flow, 4, "temperature")() == pytest.approx(4.884409, rel=2e-3)
    assert fd.norm(flow.velocity) == pytest.approx(42.864947, rel=2e-3)


@SLOW
@pytest.mark.parametrize("scheme", [lps.CrankNicolson(), lps.BDF2(), lps.ESDIRK4()], ids=lambda scheme: scheme.name)
def test_each_scheme_has_its_order(scheme):
    """The fields are polynomials that the elements hold, so all of the error is the scheme's."""
    mesh, time = unit_mesh("quadrilateral", 4), fd.Constant(0.0)
    (x, y), errors, steps = fd.SpatialCoordinate(mesh), [], np.array([0.1, 0.05, 0.025])
    t = fd.variable(time)
    u, heat = exp(t) * as_vector([y**2, x**2]), cos(2 * t) * x * y
    for dt in steps:
        time.assign(0)
        space = scalar_flow_space(mesh, "2/1/2")
        source = fd.diff(heat, t) + fd.dot(u, fd.grad(heat))
        forcing = u + fd.grad(u) * u - 0.01 * fd.div(fd.grad(u))
        scalar = lps.Scalar("heat", 0.01, source=source, stabilization=lps.Galerkin())
        bcs = [fd.DirichletBC(space.sub(0), u, "on_boundary"), fd.DirichletBC(space.sub(2), heat, "on_boundary")]
        z = fd.Function(space)
        weight = (fd.split(z)[2] - heat) * as_vector([0, 1])
        keywords = {"forcing": forcing + weight, "bcs": bcs, "time": time, "stabilization": lps.Galerkin()}
        flow = lps.NavierStokes(z, nu=0.01, scalars=scalar, **keywords)
        flow.velocity.interpolate(u)
        flow.fields["heat"].interpolate(heat)
        stepper = lps.TimeStepper(flow, scheme, dt, rtol=1e-11)
        for _ in range(round(0.5 / dt)):
            stepper.advance()
        errors.append(lps.error_norm(heat, flow.fields["heat"]))
    assert lps.fitted_order(steps, errors) > (2.8 if scheme.name == lps.ESDIRK4().name else 1.8)


@SLOW
def test_the_heated_cases_run_and_resume(folder):
    rolls = lps.RayleighBenard(cells=8, steady=True).run(folder / "rolls", progress=False)
    assert rolls["results"]["nusselt"] == pytest.approx(2.652, rel=0.02)  # Clever and Busse (1974), second-hand
    for t_end in (1, 2):
        case = lps.HeatedCavity(ra=100, aspect=4, cells=4, t_end=t_end)
        summary = case.run(folder / "slot", resume=True, progress=False)
    assert summary["results"]["nusselt"] == pytest.approx(1, rel=0.01)  # conduction
    assert (folder / "slot/temperature.png").exists()
    with pytest.raises(lps.InputError, match="has no option --re"):
        lps.HeatedCavity(re=100)


@pytest.fixture
def tape():
    with set_working_tape(Tape()):
        continue_annotation()
        yield
        pause_annotation()


@SLOW
@pytest.mark.parametrize("is_steady", [True, False])
def test_a_gradient_by_the_conductivity_of_a_solid(tape, is_steady):
    coarse = with_regions(coarse_mesh("quadrilateral", 4), lambda x, y: "solid" if x < 0.25 and y < 0.5 else "fluid")
    mesh = lps.refine(coarse)
    conductivity = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(0.05)
    control, in_solid = Control(conductivity), lps.by_region(mesh, {"solid": 1}, default=0)
    dye = lps.Scalar("dye", 1e-3, source=in_solid, reaction=1)
    heat = {"diffusivity": 0.01 + conductivity * in_solid}
    flow, _ = heated_cavity(mesh, "2/1/2/1", 1e4, scalars=[dye], heat=heat, solid="solid")
    source = flow if is_steady else lps.TimeStepper(flow, lps.CrankNicolson(), 0.5, rtol=1e-10)
    flux = lps.BoundaryFlux(source, "solid", "temperature")
    if is_steady:
        lps.solve_steady(flow, rtol=1e-10)
    for _ in range(0 if is_steady else 3):
        source.advance()
    functional = flux() + fd.assemble(fd.split(flow.state)[3] ** 2 * dx)
    direction = fd.Function(conductivity.function_space()).assign(0.05)
    assert taylor_test(ReducedFunctional(functional, control), conductivity, direction) > 1.9


def test_the_tape_refuses_bounds(tape):
    flow, _ = heated_cavity(unit_mesh("quadrilateral", 4), "1/1/1", 1e3, heat={"bounds": (-0.5, 0.5)})
    with pytest.raises(lps.InputError, match="capturing=True instead"):
        lps.solve_steady(flow)
