"""Scalars in a flow: their accuracy, their balance, and their solvers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_matrix, as_vector, cos, div, dot, dx, exp, grad, sin
from problems import cavity, distance, heated_cavity, scalar_flow_space, smooth_flow, unit_mesh, warned

import firedrake_lps as lps

SLOW = pytest.mark.slow
pytestmark = pytest.mark.mpi


def reacting_flow(mesh, elements, **keywords):
    """A manufactured flow with every coupling: buoyancy, a viscosity and a reaction that read the temperature."""
    z, x = fd.Function(scalar_flow_space(mesh, elements)), fd.SpatialCoordinate(mesh)
    space, (_, _, computed_heat, computed_dye) = z.function_space(), fd.split(z)
    (u, p), heat, dye = smooth_flow(mesh), cos(x[0] + 2 * x[1]), sin(2 * x[0] - x[1])
    conductivity = as_matrix([[0.3, 0.1], [0.1, 0.2]])
    nu, normal = 0.1 * exp(-heat / 2), fd.FacetNormal(mesh)
    conducted = dot(conductivity * grad(heat), normal)
    temperature = lps.Scalar(
        "temperature",
        [[0.3, 0.1], [0.1, 0.2]],
        capacity=2,
        source=2 * dot(u, grad(heat)) - div(conductivity * grad(heat)),
        buoyancy=(0.5, 1),
        reference=3,
        neumann={2: conducted},
        robin={3: (4, heat + conducted / 4)},
        **keywords,
    )
    source = dot(u, grad(dye)) - 0.1 * div(grad(dye)) + heat**2 * dye - computed_heat**2 * computed_dye
    forcing = grad(u) * u - div(nu * (grad(u) + grad(u).T)) + grad(p) - as_vector([0.5, 1]) * (heat - 3)
    bcs = [fd.DirichletBC(space.sub(0), u, "on_boundary"), fd.DirichletBC(space.sub(2), heat, (1, 4))]
    flow = lps.NavierStokes(
        z,
        nu=0.1 * exp(-computed_heat / 2),
        stress="symmetric",
        forcing=forcing,
        scalars=[temperature, lps.Scalar("dye", 0.1, source=source, **keywords)],
        bcs=[*bcs, fd.DirichletBC(space.sub(3), dye, "on_boundary")],
    )
    return flow, {"velocity": u, "temperature": heat, "dye": dye}


@SLOW
@pytest.mark.parametrize(
    ("shape", "elements", "orders", "keywords"),
    [
        ("quadrilateral", "2/2/2/1", (3, 3, 2), {}),
        ("triangle", "2/1/2/2", (3, 3, 3), {}),
        ("triangle", "1/1/1/1", (2, 2, 2), {"stabilization": lps.SUPG()}),
    ],
)
def test_coupled_fields_converge_at_their_orders(shape, elements, orders, keywords):
    sizes, errors = (8, 16, 32), []
    for cells in sizes:
        flow, exact = reacting_flow(unit_mesh(shape, cells), elements, **keywords)
        lps.solve_steady(flow)
        errors.append([lps.error_norm(exact[name], flow.fields[name]) for name in exact])
    for field_errors, order in zip(np.transpose(errors), orders, strict=True):
        assert lps.fitted_order(1 / np.array(sizes), field_errors) > order - 0.25


def heated_duct(shape, elements, **keywords):
    """Water at 293 K in SI units, with an outlet, a slip wall, a heater, a cooled wall and a source."""
    mesh = lps.refine(fd.RectangleMesh(4, 2, 0.04, 0.02, quadrilateral=shape == "quadrilateral"))
    z, (_, y) = fd.Function(scalar_flow_space(mesh, elements)), fd.SpatialCoordinate(mesh)
    space = z.function_space()
    heat = lps.Scalar(
        "heat",
        60,
        capacity=4e6,
        source=1e5,
        buoyancy=(0, 2e-3),
        reference=293,
        neumann={3: 5e3},
        robin={4: (500, 283)},
        **keywords,
    )
    bcs = [fd.DirichletBC(space.sub(0), as_vector([y * (1 - 25 * y), 0]), 1), fd.DirichletBC(space.sub(0), 0, 3)]
    bcs.append(fd.DirichletBC(space.sub(2), 293, 1))
    flow = lps.NavierStokes(z, nu=1e-5, scalars=heat, bcs=bcs, slip=4, outflow=2)
    flow.fields["heat"].assign(293)
    return flow


@SLOW
@pytest.mark.parametrize(
    ("shape", "elements", "scheme"),
    [
        ("triangle", "2/1/2", lps.CrankNicolson()),
        ("quadrilateral", "1/1/2", lps.ESDIRK4()),
        ("quadrilateral", "2/2/2", lps.SemiImplicitEuler()),
    ],
)
def test_heat_in_out_and_stored_balance(shape, elements, scheme):
    flow = heated_duct(shape, elements)
    stepper = lps.TimeStepper(flow, scheme, 0.5, rtol=1e-11, consistent_start=True)
    fluxes = [lps.BoundaryFlux(stepper, tag, "heat") for tag in (1, 2, 3, 4)]
    stepper.make_start_consistent()
    for _ in range(3):
        before = flow.diagnostics()["heat_total"]
        stepper.advance()
        stored = (flow.diagnostics()["heat_total"] - before) / 0.5
        assert fluxes[2]() == pytest.approx(-5e3 * 0.04)
        assert stored + sum(flux() for flux in fluxes) == pytest.approx(1e5 * 0.04 * 0.02, rel=1e-6)


def dyed_cavity(shape, elements, cells, dye, nu=1e-3, **keywords):
    space = scalar_flow_space(unit_mesh(shape, cells, 2), elements)
    bcs = [fd.DirichletBC(space.sub(0), fd.Constant((1, 0)), 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]
    return lps.NavierStokes(fd.Function(space), nu=fd.Constant(nu), scalars=dye, bcs=bcs, **keywords)


@pytest.mark.parametrize("convection", ["convective", pytest.param("divergence", marks=SLOW)])
def test_a_constant_stays_constant(convection):
    flow = dyed_cavity("quadrilateral", "2/2/2", 8, lps.Scalar("dye", 1e-6), convection=convection)
    flow.fields["dye"].assign(293)
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.2)
    for _ in range(5):
        stepper.advance()
    assert flow.formulation.fields[2].extremes() == pytest.approx((293, 293), rel=1e-12)
    assert flow.diagnostics()["dye_unresolved_share"] == 0


@pytest.mark.parametrize(
    ("shape", "elements", "scheme", "bounds"),
    [
        ("quadrilateral", "2/2/2", lps.CrankNicolson(), (0, 1)),
        pytest.param("triangle", "2/1/1", lps.BDF2(), (0, 1), marks=SLOW),
        pytest.param("triangle", "2/1/2", lps.ESDIRK4(), (0, None), marks=SLOW),
    ],
)
def test_a_front_of_dye_keeps_its_bounds_and_its_total(shape, elements, scheme, bounds):
    flow = dyed_cavity(shape, elements, 16, lps.Scalar("dye", 1e-6, bounds=bounds), nu=1e-2)
    flow.fields["dye"].interpolate(fd.conditional(fd.SpatialCoordinate(flow.mesh)[0] < 0.51, 1, 0))
    stepper, total = lps.TimeStepper(flow, scheme, 0.05), flow.diagnostics()["dye_total"]
    for _ in range(30):
        stepper.advance()
        lowest, highest = flow.formulation.fields[2].extremes()
        assert lowest >= -1e-15
        assert highest <= 1 + 1e-15 if bounds[1] else highest > 0.99
    assert flow.diagnostics()["dye_total"] == pytest.approx(total, rel=1e-6)
    assert lps.Probe(flow.fields["dye"], (0.6, 0.97))() > 0.5  # the lid has dragged it along


@SLOW
@pytest.mark.parametrize("is_steady", [False, True])
def test_the_fluxes_of_a_bounded_scalar_balance(is_steady, caplog):
    mesh = unit_mesh("quadrilateral", 8)
    c, (_, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
    inflow = fd.DirichletBC(c.function_space(), fd.conditional(y > 0.3, 1, 0), (1, 3))
    model = lps.ConvectionDiffusion(c, wind=(1, 0.5), diffusivity=1e-6, bcs=inflow, bounds=(0, 1))
    source = model if is_steady else lps.TimeStepper(model, lps.ImplicitEuler(), 0.1, rtol=1e-10)
    outflow = lps.BoundaryFlux(source, "on_boundary")
    if is_steady:
        lps.solve_steady(model)
    else:
        source.advance()
    lowest, highest = model.formulation.fields[0].extremes()
    assert -1e-15 <= lowest < highest <= 1 + 1e-15
    assert outflow() == pytest.approx(0 if is_steady else -fd.assemble(c * dx) / 0.1, abs=1e-7)
    assert not warned(caplog, "cut off")


def test_bounds_that_the_solution_does_not_keep_get_a_warning(caplog):
    c = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 8), "CG", 2))
    model = lps.ConvectionDiffusion(c, wind=(0, 0), diffusivity=1, source=3, bounds=(0, 1))
    lps.TimeStepper(model, lps.ImplicitEuler(), 1).advance()
    assert warned(caplog, "solution was cut off by 2 at its bounds")


def test_a_passive_scalar_leaves_the_flows_solve_as_it_is():
    plain, dyed = cavity(8, nu=1e-3, levels=2), dyed_cavity("quadrilateral", "2/2/2", 8, lps.Scalar("dye", 1e-6))
    dyed.fields["dye"].interpolate(fd.SpatialCoordinate(dyed.mesh)[0])
    steppers = [lps.TimeStepper(flow, lps.CrankNicolson(), 0.2) for flow in (plain, dyed)]
    for stepper in steppers:
        stepper.advance()
    assert steppers[1].equations.solver.parts[0].statistics == steppers[0].statistics
    assert distance(plain.velocity, dyed.velocity) < 1e-9


@SLOW
def test_scalars_are_solved_in_the_order_in_which_they_need_each_other():
    z = fd.Function(scalar_flow_space(unit_mesh("quadrilateral", 4), "1/1/1/1/1/1"))
    _, _, _, a, b, heat = fd.split(z)
    scalars = [
        lps.Scalar("product", 1, source=a * b),
        lps.Scalar("a", 1, source=-a * b),
        lps.Scalar("b", 1, source=-a * b),
        lps.Scalar("heat", 1, source=1),
    ]
    flow = lps.Stokes(z, nu=1 + heat**2, stress="symmetric", scalars=scalars, slip="on_boundary")
    for name in "ab":
        flow.fields[name].assign(2)
    stepper = lps.TimeStepper(flow, lps.ImplicitEuler(), 0.5, rtol=1e-10)
    stepper.advance()
    assert [part.block.components for part in stepper.equations.solver.parts] == [[0, 1, 2, 6], [4, 5], [3]]
    left = np.sqrt(5) - 1  # the root of a = 2 - a^2 / 2
    totals = [flow.diagnostics()[f"{scalar.name}_total"] for scalar in scalars]
    assert totals == pytest.approx([2 - left, left, left, 0.5])


@SLOW
@pytest.mark.parametrize(
    ("shape", "elements", "cells"),
    [
        ("quadrilateral", "2/2/2", 16),
        ("triangle", "2/1/2", 16),
        ("quadrilateral", "2/1/3", 16),
        ("hexahedron", "2/2/2", 4),
        ("tetrahedron", "2/1/1", 4),
    ],
)
def test_multigrid_solves_the_coupled_system(shape, elements, cells, caplog):
    found = []
    for preset in ("multigrid", "direct"):
        flow, diffusivity = heated_cavity(unit_mesh(shape, cells, 2), elements, 1e4)
        statistics = lps.solve_steady(flow, preset=preset)
        assert statistics.linear_iterations < (60 if shape == "tetrahedron" else 25) * statistics.nonlinear_iterations
        found.append(lps.BoundaryFlux(flow, 2, "temperature")() / diffusivity)
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    assert not warned(caplog, "stalled")
    if flow.dimension == 2:
        assert found[0] == pytest.approx(2.243, rel=0.005)  # de Vahl Davis


@SLOW
def test_steps_adapt_alike_in_kelvin_and_in_degrees_celsius():
    counts = []
    for level in (20, 293.15):
        flow = dyed_cavity("quadrilateral", "2/2/2", 8, lps.Scalar("heat", fd.Constant(1.0)))
        flow.bcs[0].set_value(fd.Constant((0, 0)))
        flow.fields["heat"].interpolate(level + 0.01 * cos(np.pi * fd.SpatialCoordinate(flow.mesh)[0]))
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.01, tolerance=1e-4)
        while stepper.t < 0.2:
            stepper.advance(0.2)
        counts.append(stepper.step)
        assert flow.formulation.fields[2].span() == pytest.approx(0.02 * np.exp(-0.2 * np.pi**2), rel=3e-3)
    assert abs(counts[0] - counts[1]) <= 1


@SLOW
def test_steps_in_kelvin_adapt_after_a_resume_as_they_would_have(folder):
    def steps(name, *ends):
        for end in ends:
            flow = dyed_cavity("quadrilateral", "2/2/2", 8, lps.Scalar("heat", fd.Constant(1.0)))
            flow.bcs[0].set_value(fd.Constant((0, 0)))
            flow.fields["heat"].interpolate(293.15 + 0.01 * cos(np.pi * fd.SpatialCoordinate(flow.mesh)[0]))
            stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.01, tolerance=1e-4)
            lps.run(stepper, end, folder / name, resume=True, fields_interval=0.1, progress=False)
        return lps.read_history(folder / name)["dt"]

    assert steps("parts", 0.1, 0.2) == pytest.approx(steps("whole", 0.2), rel=1e-2)


@SLOW
def test_a_resumed_run_with_heat_and_dye_is_the_uninterrupted_one(folder, caplog):
    def run(name, *ends):
        for end in ends:
            dye = lps.Scalar("dye", 1e-7, source=fd.SpatialCoordinate(unit_mesh("quadrilateral", 8))[0])
            flow, _ = heated_cavity(unit_mesh("quadrilateral", 8), "2/2/2/2", 1e4, scalars=[dye])
            stepper = lps.TimeStepper(flow, lps.BDF2(), 0.5, rtol=1e-10)
            averages = {"dye": lps.TimeAverage(flow.fields["dye"])}
            lps.run(stepper, end, folder / name, resume=True, averages=averages, progress=False)
        return flow.state, averages["dye"].mean

    for whole, resumed in zip(run("whole", 4), run("parts", 2, 4), strict=True):
        assert distance(whole, resumed) < 1e-8
    assert lps.read_history(folder / "parts")["dye_total"] == pytest.approx(np.arange(9) / 4, abs=1e-8)
    assert warned(caplog, "of the dissipation of dye is not physical")
    assert not warned(caplog, "of temperature")


@SLOW
def test_dye_is_added_to_a_stored_flow(folder, caplog):
    plain = cavity(8, nu=1e-3, levels=2)
    lps.run(lps.TimeStepper(plain, lps.CrankNicolson(), 0.2), 0.2, folder, progress=False, fields_every=0)
    dyed = dyed_cavity("quadrilateral", "2/2/2", 8, lps.Scalar("dye", 1e-6))
    dyed.fields["dye"].assign(3)
    lps.start_from(dyed, folder, keep_time=True)
    assert distance(plain.velocity, dyed.velocity) < 1e-10
    assert dyed.diagnostics()["dye_total"] == pytest.approx(3)
    assert warned(caplog, "has no dye, which keeps its present values")


@pytest.mark.parametrize(
    ("elements", "keywords", "cause"),
    [
        ("1/1", {}, "no space for dye"),
        ("1/1/1/1", {}, r"2 beside the velocity and the pressure, but the flow has 1 scalar"),
        ("1/1/1", {"diffusivity": -1}, "diffusivity of dye must not be negative"),
        ("1/1/1", {"diffusivity": [[1, 2], [2, 1]]}, "diffusivity of dye .* eigenvalue -1"),
        ("1/1/1", {"diffusivity": (1, 2)}, r"diffusivity of dye must have shape \(\) or, as a matrix"),
        ("1/1/1", {"diffusivity": "1"}, "diffusivity of dye must be a number"),
        ("1/1/1", {"capacity": 0}, "capacity of dye must be positive"),
        ("1/1/1", {"buoyancy": 9.81}, r"buoyancy of dye must have shape \(2,\)"),
        ("1/1/1", {"robin": {1: 10}}, r"robin of dye on 1 must be a pair"),
        ("1/1/1", {"robin": {1: (-1, 0)}}, "coefficient h of dye must not be negative"),
        ("1/1/1", {"neumann": {"chip": 1}}, "no boundary tag 'chip'"),
        ("1/1/1", {"bounds": (1, 0)}, "bounds of dye must be two rising numbers"),
        ("1/1/1", {"bounds": (0, 1)}, "value of dye lies 1 outside its bounds"),
        ("1/1/1", {"name": "pressure"}, "two fields have the name 'pressure'"),
    ],
)
def test_wrong_input_is_named(elements, keywords, cause):
    space = scalar_flow_space(unit_mesh("quadrilateral", 4), elements)
    bcs = [fd.DirichletBC(space.sub(2), 2, 1)] if len(space) > 2 else []
    with pytest.raises(lps.InputError, match=cause):
        lps.NavierStokes(
            fd.Function(space), nu=1, bcs=bcs, scalars=[lps.Scalar(**{"name": "dye", "diffusivity": 1} | keywords)]
        )


@SLOW
def test_convection_diffusion_takes_a_scalars_keywords():
    mesh = unit_mesh("quadrilateral", 4)
    c, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)
    exact, conductivity = x * y + y**2, as_matrix([[2, 1], [1, 3]])
    conducted = dot(conductivity * grad(exact), fd.FacetNormal(mesh))
    model = lps.ConvectionDiffusion(
        c,
        wind=(1, 2),
        diffusivity=np.array([[2, 1], [1, 3]]),
        capacity=5,
        source=5 * dot(as_vector([1, 2]), grad(exact)) - div(conductivity * grad(exact)),
        robin={"on_boundary": (7, exact + conducted / 7)},
        bounds=(0, 2),
    )
    lps.solve_steady(model, rtol=1e-10)
    assert lps.error_norm(exact, c) < 1e-8
    flux = fd.assemble((10 * exact - conducted) * fd.ds(4))
    assert lps.BoundaryFlux(model, 4)() == pytest.approx(flux)
    assert fd.assemble(c * dx) == pytest.approx(7 / 12)
