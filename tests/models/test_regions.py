"""Coefficients by region, solids, porous drag and a rotating frame, against exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, cos, cosh, dx, exp, sin, sinh
from problems import REGIONS, flow_space, near, scalar_flow_space, unit_mesh, warned, with_regions, with_tags

import firedrake_lps as lps

SLOW = pytest.mark.slow
INTERFACE = 5
pytestmark = pytest.mark.mpi


def layers(shape, cells, lower, levels=1):
    """The rectangle (0, 1) x (-1/2, 1), with another region below y = 0."""
    count = cells >> levels
    coarse = fd.RectangleMesh(count, 3 * count // 2, 1, 1, originY=-0.5, quadrilateral=shape == "quadrilateral")
    coarse = with_tags(coarse, {INTERFACE: lambda x, y: near(y, 0)})
    return lps.refine(with_regions(coarse, lambda x, y: lower if y < 0 else "fluid"), levels)


def order_of(errors, sizes):
    return lps.fitted_order(1 / np.array(sizes), errors)


def test_by_region_gives_numbers_vectors_and_matrices():
    mesh = layers("triangle", 4, "solid")
    assert fd.assemble(lps.by_region(mesh, {"solid": 4, REGIONS["fluid"]: 1}) * dx) == pytest.approx(3)
    assert fd.assemble(lps.by_region(mesh, {"solid": (1, 6)}, default=0)[1] * dx) == pytest.approx(3)
    matrix = lps.by_region(mesh, {("solid", "fluid"): 2, "solid": [[1, 8], [0, 1]]})
    assert [fd.assemble(matrix[0, j] * dx) for j in (0, 1)] == pytest.approx([2.5, 4])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"solid": 1}, r"no value for the region 11 \('fluid'\)"),
        ({"solid": 1, "air": 2}, r"no region 'air'; its regions are \[11 \('fluid'\), 12 \('solid'\)\]"),
        ({"solid": 1, "fluid": np.inf}, "value for 'fluid' must be a finite"),
        ({"solid": 1, "fluid": fd.Constant(1)}, "multiply it by"),
        ({"solid": 1, "fluid": (1, 2)}, "one shape"),
        ([1, 2], "dictionary"),
    ],
)
def test_by_region_names_wrong_input(values, cause):
    with pytest.raises(lps.InputError, match=cause):
        lps.by_region(layers("triangle", 4, "solid"), values)


def test_a_negative_diffusivity_in_one_region_is_refused():
    with pytest.raises(lps.InputError, match="diffusivity of heat must not be negative, but is -2"):
        lps.Scalar("heat", lps.by_region(layers("triangle", 4, "solid"), {"solid": -2, "fluid": 1}))


def heated_solid_beside_a_channel(mesh, elements):
    """Poiseuille flow takes up all the heat that a solid makes, so the temperature rises linearly along it."""
    z, (x, y) = fd.Function(scalar_flow_space(mesh, elements)), fd.SpatialCoordinate(mesh)
    space, u = z.function_space(), as_vector([conditional(y > 0, 6 * y * (1 - y), 0), 0])
    exact = x + conditional(y > 0, 3 * (y**3 - y**4 / 2 - y) / 0.5, -6 * (y**2 + y) / 2 / 10)
    heat = lps.Scalar(
        "heat",
        lps.by_region(mesh, {"solid": 10, "fluid": 0.5}),
        capacity=lps.by_region(mesh, {"solid": 50, "fluid": 3}),
        source=lps.by_region(mesh, {"solid": 6, "fluid": 0}),
    )
    inflow = fd.DirichletBC(space.sub(0), as_vector([6 * y * (1 - y), 0]), 1)  # which the solid overrides
    bcs = [inflow, fd.DirichletBC(space.sub(0), 0, 4), fd.DirichletBC(space.sub(2), exact, (1, 2))]
    return lps.NavierStokes(z, nu=0.1, scalars=heat, solid="solid", bcs=bcs), u, exact


@SLOW
@pytest.mark.parametrize(
    ("shape", "elements", "preset"),
    [("quadrilateral", "2/2/2", "multigrid"), ("triangle", "2/1/2", "multigrid")],
)
def test_a_heated_solid_beside_a_channel(shape, elements, preset, caplog):
    sizes, errors = (4, 8, 16), []
    for cells in sizes:
        flow, u, exact = heated_solid_beside_a_channel(layers(shape, cells, "solid", 1 + (cells > 4)), elements)
        lps.solve_steady(flow, preset=preset, rtol=1e-10)
        errors.append(lps.error_norm(exact, flow.fields["heat"]))
        assert lps.error_norm(u, flow.velocity) < 1e-8
    assert order_of(errors, sizes) > 2.8
    for where in (INTERFACE, "solid"):
        assert lps.BoundaryForce(flow, where)() == pytest.approx([0.6, -0.6], rel=1e-6)
        assert lps.BoundaryFlux(flow, where, "heat")() == pytest.approx(3, rel=1e-3)
    assert lps.BoundaryFlux(flow, "fluid", "heat")() == pytest.approx(-3, rel=1e-3)
    assert lps.BoundaryFlux(flow, "on_boundary", "heat")() == pytest.approx(3, rel=1e-8)
    assert not warned(caplog, "stalled")


def boxes(where):
    return lps.refine(with_regions(fd.UnitSquareMesh(5, 5, quadrilateral=True), where), 2)


@SLOW
def test_an_immersed_solid_gives_off_exactly_its_heat_and_feels_its_uplift():
    mesh = boxes(lambda x, y: "solid" if max(abs(x - 0.5), abs(y - 0.5)) < 0.1 else "fluid")
    space = scalar_flow_space(mesh, "2/2/2")
    source = lps.by_region(mesh, {"solid": 25}, default=0)
    heat = lps.Scalar("heat", lps.by_region(mesh, {"solid": 1, "fluid": 0.01}), source=source, robin={4: (1, 0)})
    bcs = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    flow = lps.NavierStokes(fd.Function(space), nu=0.1, forcing=(0, -10), scalars=heat, solid="solid", bcs=bcs)
    lps.solve_steady(flow)
    assert lps.BoundaryFlux(flow, "solid", "heat")() == pytest.approx(1, rel=1e-7)
    assert lps.BoundaryForce(flow, "solid")() == pytest.approx([0, 10 * 0.04], abs=1e-8)  # Archimedes


@pytest.mark.parametrize("preset", ["direct", "multigrid"])
def test_a_wall_between_two_enclosed_fluids(preset, caplog):
    mesh = boxes(lambda x, y: "solid" if abs(x - 0.5) < 0.1 else "fluid")
    space, (x, _) = scalar_flow_space(mesh, "2/2/2"), fd.SpatialCoordinate(mesh)
    heat = lps.Scalar("heat", lps.by_region(mesh, {"solid": 0.1, "fluid": 0.01}), buoyancy=(0, 1))
    bcs = [fd.DirichletBC(space.sub(0), 0, "on_boundary")]
    bcs += [fd.DirichletBC(space.sub(2), 0.5, 1), fd.DirichletBC(space.sub(2), -0.5, 2)]
    flow = lps.NavierStokes(fd.Function(space), nu=0.007, scalars=heat, solid="solid", bcs=bcs)
    lps.solve_steady(flow, preset=preset)
    for side in (x < 0.4, x > 0.6):
        assert fd.assemble(conditional(side, flow.pressure, 0) * dx(degree=4)) == pytest.approx(0, abs=1e-10)
    left, right = (lps.Probe(flow.velocity, point)() for point in ((0.1, 0.4), (0.9, 0.6)))
    assert left[1] > 0.02
    assert right == pytest.approx(-left, abs=1e-7)  # the box is the same upside down
    assert not warned(caplog, "stalled")


@pytest.mark.parametrize(
    ("shape", "pair"), [("quadrilateral", "2/2"), pytest.param("triangle", "2/1", marks=SLOW)], ids=str
)
def test_a_channel_over_an_anisotropic_porous_bed(shape, pair):
    """Brinkman's equation for nu = 1, a drag of 16 along the bed, and a unit force."""
    rows = [[np.cosh(2), -np.sinh(2), 0], [1, 0, 1], [0, 4, -1]]  # at rest at both walls, and with no kink
    a, b, slope = np.linalg.solve(rows, [-1 / 16, 1 / 2 - 1 / 16, 0])
    sizes, errors = (4, 8, 16), []
    for cells in sizes:
        mesh = layers(shape, cells, "porous")
        space, (_, y) = flow_space(mesh, pair), fd.SpatialCoordinate(mesh)
        in_bed, above = 1 / 16 + a * cosh(4 * y) + b * sinh(4 * y), a + 1 / 16 + slope * y - y**2 / 2
        drag = lps.by_region(mesh, {"porous": [[16, 0], [0, 1e6]], "fluid": 0})
        bcs = [fd.DirichletBC(space.sub(0), 0, (3, 4)), fd.DirichletBC(space.sub(0).sub(1), 0, (1, 2))]
        flow = lps.NavierStokes(fd.Function(space), nu=1, reaction=drag, forcing=(1, 0), bcs=bcs)
        lps.solve_steady(flow)
        errors.append(lps.error_norm(as_vector([conditional(y < 0, in_bed, above), 0]), flow.velocity))
    assert order_of(errors, sizes) > 2.8


@SLOW
@pytest.mark.parametrize("preset", ["direct", "multigrid"])
def test_the_pressure_drop_over_a_filter_is_that_of_darcy_and_forchheimer(preset):
    mesh = boxes(lambda x, y: "porous" if abs(x - 0.5) < 0.1 else "fluid")
    space, in_filter = flow_space(mesh, "2/2"), lps.by_region(mesh, {"porous": 1}, default=0)
    inflow = fd.DirichletBC(space.sub(0), fd.Constant((2, 0)), 1)
    drag = {"reaction": 1.5e-5 / 1e-9 * in_filter, "forchheimer": 4e3 * in_filter}
    flow = lps.NavierStokes(fd.Function(space), nu=1.5e-5, bcs=inflow, slip=(3, 4), **drag)
    lps.solve_steady(flow, preset=preset)
    assert lps.Probe(flow.pressure, (0.1, 0.3))() == pytest.approx(0.2 * (1.5e4 * 2 + 4e3 * 2**2), rel=1e-6)


def test_in_2d_rotation_only_changes_the_pressure():
    space = flow_space(unit_mesh("quadrilateral", 4), "2/2")
    bcs = fd.DirichletBC(space.sub(0), fd.Constant((1, 0)), "on_boundary")
    flow = lps.NavierStokes(fd.Function(space), nu=0.1, rotation=3, bcs=bcs)
    lps.solve_steady(flow)
    assert lps.error_norm(-6 * (fd.SpatialCoordinate(flow.mesh)[1] - 0.5), flow.pressure) < 1e-7


@SLOW
@pytest.mark.parametrize("method", [None, lps.SUPGPSPG()])
def test_an_ekman_layer(method):
    sizes, errors = (2, 4, 8), []
    for cells in sizes:
        mesh = unit_mesh("hexahedron", cells)
        space, height = flow_space(mesh, "2/2"), 3 * fd.SpatialCoordinate(mesh)[2]  # in units of the layer's thickness
        exact = as_vector([1 - exp(-height) * cos(height), exp(-height) * sin(height), 0])
        bcs = fd.DirichletBC(space.sub(0), exact, "on_boundary")
        flow = lps.NavierStokes(fd.Function(space), nu=1, rotation=(0, 0, 9), bcs=bcs, stabilization=method)
        lps.solve_steady(flow)
        errors.append(lps.error_norm(exact, flow.velocity))
    assert order_of(errors, sizes) > 2.7


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"solid": "fin"}, "no region 'fin'"),
        ({"solid": ("solid", "fluid")}, "covers the whole mesh"),
        ({"rotation": (0, 0, 1)}, "rotation, in 2D a number"),
        ({"forchheimer": -1}, "forchheimer must not be negative"),
        ({"reaction": [[1, 2, 3]]}, r"reaction must have shape \(\) or, as a matrix, \(2, 2\)"),
    ],
)
def test_a_flow_names_wrong_input(keywords, cause):
    with pytest.raises(lps.InputError, match=cause):
        lps.Stokes(fd.Function(flow_space(layers("quadrilateral", 4, "solid"), "1/1")), nu=1, **keywords)
