"""Conditions on the pressure; inner, periodic, empty and overlapping tags; data that admit no flow."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, as_vector, dx
from gmsh_meshes import gmsh_model
from problems import coarse_mesh, flow_space, near, warned, with_tags

import firedrake_lps as lps
from firedrake_lps.assembly.vectors import VectorAssembler

pytestmark = pytest.mark.mpi
SLOW = pytest.mark.slow
CUT, LOOP, LOWER_LEFT, PLATE, MIDDLE = 11, 12, 13, 14, 15
TIGHT = {"rtol": 1e-12, "progress": False}


@cache
def box(shape="quadrilateral", levels=1):
    """The unit square or cube, with inner tags and with one that overlaps a part of the sides 1 and 3."""
    where = {
        CUT: lambda x, *_: near(x, 0.5),
        LOOP: lambda *x: near(max(abs(np.array(x) - 0.5)), 0.25) and shape != "triangle",
        LOWER_LEFT: lambda x, y, *_: (near(x, 0) and y < 0.6) or (near(y, 0) and x < 0.6),
        PLATE: lambda x, y, *_: near(y, 0.5) and 0.2 < x < 0.8,
        MIDDLE: lambda x, y, *_: near(y, 0.5),
    }
    mesh = with_tags(coarse_mesh(shape, 4), where)
    return lps.refine(mesh, levels) if levels else mesh


def poiseuille(mesh, pair="2/2", **keywords):
    """Return the flow with u = 6 y (1 - y) and p = 12 (1 - x), unsolved."""
    space, x = flow_space(mesh, pair), fd.SpatialCoordinate(mesh)
    profile = as_vector([6 * x[1] * (1 - x[1]), *[0] * (len(x) - 1)])
    sides = (1, *range(3, 2 * len(x) + 1))
    return lps.Stokes(fd.Function(space), nu=1, **{"bcs": DirichletBC(space.sub(0), profile, sides)} | keywords)


def solved(model, **keywords):
    lps.solve_steady(model, **TIGHT | keywords)
    return model


def conduction(mesh, cold, **keywords):
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    bcs = [DirichletBC(u.function_space(), value, tags) for tags, value in cold.items()]
    return solved(lps.ConvectionDiffusion(u, **{"nu": 1, "wind": (0, 0), "bcs": bcs} | keywords))


@pytest.mark.parametrize(
    ("shape", "pair", "stress"),
    [("quadrilateral", "2/2", None), pytest.param("triangle", "2/1", "symmetric", marks=SLOW)],
)
def test_pressures_at_both_ends_drive_a_channel(shape, pair, stress, caplog):
    space, inlet = flow_space(box(shape), pair), fd.Constant(17.0)
    bcs = [DirichletBC(space.sub(0), 0, (3, 4)), DirichletBC(space.sub(1), inlet, 1), DirichletBC(space.sub(1), 5, 2)]
    flow = solved(lps.NavierStokes(fd.Function(space), nu=1, bcs=bcs, stress=stress))
    assert [lps.BoundaryFlux(flow, tag)() for tag in (1, 2)] == pytest.approx([-1, 1])
    assert lps.error_norm(17 - 12 * fd.SpatialCoordinate(flow.mesh)[0], flow.pressure) < 1e-8
    assert lps.BoundaryForce(flow, 1)()[0] == pytest.approx(-17)
    inlet.assign(29)
    assert lps.BoundaryFlux(solved(lps.Stokes(flow.state, nu=1, bcs=flow.bcs)), 2)() == pytest.approx(2)
    assert not caplog.text
    bcs[1].set_value(3)
    with pytest.raises(lps.InputError, match="Write it with a Constant"):
        solved(flow)


@SLOW
def test_a_pressure_that_changes_in_time_keeps_the_order_of_the_scheme():
    space, t, errors = flow_space(box(), "2/2"), fd.Constant(0.0), []
    bcs = [DirichletBC(space.sub(1), fd.cos(3 * t), 1), DirichletBC(space.sub(1), 0, 2)]
    for steps in (4, 8):
        flow = lps.NavierStokes(fd.Function(space), nu=0.1, bcs=bcs, slip="on_boundary", time=t.assign(0))
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 1 / steps, rtol=1e-10)
        for _ in range(steps):
            stepper.advance()
        errors.append(abs(lps.BoundaryFlux(flow, 2)() - np.sin(3) / 3))
    assert lps.fitted_order([2, 1], errors) == pytest.approx(2, abs=0.05)


def test_a_pressure_where_the_velocity_is_given_sets_the_level_and_loses_no_mass(caplog):
    space = (flow := poiseuille(box())).state.function_space()
    closed = DirichletBC(space.sub(0), flow.bcs[0].function_arg, "on_boundary")
    flow = solved(poiseuille(box(), bcs=[closed, DirichletBC(space.sub(1), 100, 2)]))
    assert lps.error_norm(112 - 12 * fd.SpatialCoordinate(flow.mesh)[0], flow.pressure) < 1e-8
    assert warned(caplog, "on boundary 2 the velocity or the traction is given as well as the pressure")


class AtOneNode(DirichletBC):
    def __init__(self, space, value):
        super().__init__(space, value, 1)
        owned = self.nodes[self.nodes < space.node_set.size]
        is_first_owner = not space.comm.exscan(len(owned))
        self.nodes = owned[:1] if is_first_owner else owned[:0]


@SLOW
def test_a_pressure_at_one_node_is_kept_and_hides_no_inflow(caplog):
    space, y = flow_space(box(), "2/2"), fd.SpatialCoordinate(box())[1]
    pin, profile = AtOneNode(space.sub(1), 7), as_vector([6 * y * (1 - y), 0])
    flow = solved(poiseuille(box(), bcs=[DirichletBC(space.sub(0), profile, "on_boundary"), pin]))
    assert lps.Probe(flow.pressure, [(0, 0.3), (1, 0.3)])() == pytest.approx([7, -5])
    with pytest.raises(lps.InputError, match="net inflow"):
        poiseuille(box(), bcs=[DirichletBC(space.sub(0), profile, 1), DirichletBC(space.sub(0), 0, (2, 3, 4)), pin])
    poiseuille(box(), bcs=[DirichletBC(space.sub(0), profile, (1, 3, 4)), pin])
    assert warned(caplog, "fixed at single nodes")


@SLOW
@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_a_heated_line_and_the_heat_that_crosses_lines(shape):
    model = conduction(box(shape), {(1, 2): 0}, neumann={CUT: 2})
    assert lps.error_norm(0.5 - abs(fd.SpatialCoordinate(model.mesh)[0] - 0.5), model.state) < 1e-10
    assert [lps.BoundaryFlux(model, tag)() for tag in (1, 2, 3, CUT)] == pytest.approx([1, 1, 0, -2], abs=1e-9)
    held = conduction(box(shape), {(1, 2): 0, CUT: 0.5})
    assert lps.BoundaryFlux(held, CUT)() == pytest.approx(-2)
    carried = conduction(box(shape), {1: 1, 2: 0}, wind=(0, 3))
    assert [lps.BoundaryFlux(carried, tag)() for tag in (CUT, MIDDLE)] == pytest.approx([1, 1.5])


@SLOW
@pytest.mark.parametrize(
    ("shape", "levels"),
    [
        ("quadrilateral", 1),
        ("triangle", 1),
        ("tetrahedron", 0),
        ("hexahedron", 0),
    ],
)
def test_a_cross_section_has_one_direction(shape, levels):
    flow = solved(poiseuille(box(shape, levels), "2/1", stabilization=lps.Galerkin()))
    fluxes = [lps.BoundaryFlux(flow, tags)() for tags in (CUT, (1, CUT), MIDDLE)]
    assert fluxes == pytest.approx([1, 0, 0], abs=1e-8)
    assert lps.BoundaryForce(flow, CUT)()[:2] == pytest.approx([6, 0], abs=1e-7)


def test_a_closed_line_counts_outwards():
    model = conduction(box(), {"on_boundary": -(fd.SpatialCoordinate(box())[0] ** 2)}, forcing=2)
    assert lps.BoundaryFlux(model, LOOP)() == pytest.approx(2 * 0.25)


@SLOW
def test_a_force_on_a_line_and_the_force_and_shear_on_a_thin_wall():
    space, y = flow_space(box(), "2/2"), fd.SpatialCoordinate(box())[1]
    walls = [DirichletBC(space.sub(0), 0, (3, 4)), DirichletBC(space.sub(0).sub(1), 0, (1, 2))]
    pushed = solved(lps.Stokes(fd.Function(space), nu=1, bcs=walls, neumann={MIDDLE: (4, 0)}, stress="symmetric"))
    pulled = solved(lps.Stokes(fd.Function(space), nu=1, bcs=[*walls, DirichletBC(space.sub(0), (1, 0), MIDDLE)]))
    for flow in (pushed, pulled):
        assert lps.error_norm(as_vector([1 - abs(2 * y - 1), 0]), flow.velocity) < 1e-9
        assert lps.BoundaryForce(flow, MIDDLE)() == pytest.approx([-4, 0], abs=1e-8)
        assert lps.BoundaryTorque(flow, MIDDLE)() == pytest.approx(2)
    assert lps.Probe(lps.wall_shear_stress(pulled, MIDDLE), (0.3, 0.5))() == pytest.approx([-4, 0], abs=1e-8)


def test_what_an_inner_line_cannot_have_is_refused():
    space = flow_space(box(), "2/2")
    z, v = fd.Function(space), fd.TestFunctions(space)[0]
    attempts = {
        "slip needs a boundary, but 11 lies inside": {"slip": (3, CUT)},
        "outflow needs a boundary": {"outflow": CUT},
        "a pressure is given on 11": {"bcs": DirichletBC(space.sub(1), 1, CUT)},
        "Write the direction as a vector": {"neumann": {CUT: fd.FacetNormal(box())}},
        r"Integrate over them with dS\(11\)": {"extra": v[0] * fd.ds(CUT)},
        r"Integrate over them with ds\(1\)": {"extra": v[0]("+") * fd.dS(1)},
        "a tag is a whole number": {"slip": 1.5},
    }
    for cause, keywords in attempts.items():
        with pytest.raises(lps.InputError, match=cause):
            lps.NavierStokes(z, nu=1, **keywords)
    u = fd.Function(fd.FunctionSpace(box(), "CG", 1))
    with pytest.raises(lps.InputError, match="Integrate your flux over it with dS"):
        lps.BoundaryFlux(lps.Model(u, u * fd.TestFunction(u.function_space()) * dx), CUT)


@SLOW
def test_a_facet_with_two_tags_counts_once():
    v = fd.TestFunction(fd.FunctionSpace(box(), "CG", 2))
    model = conduction(box(), {2: 0}, neumann={(1, LOWER_LEFT): 1}, extra=-0.25 * v * fd.ds)
    fluxes = [lps.BoundaryFlux(model, tags)() for tags in (1, 3, LOWER_LEFT, (1, 3, LOWER_LEFT), 4, 2)]
    assert fluxes == pytest.approx([-1.25, -0.75, -1.25, -2, -0.25, 2.25])
    flow = solved(poiseuille(box()))
    assert lps.BoundaryFlux(flow, (1, LOWER_LEFT))() == pytest.approx(-1)
    assert lps.BoundaryForce(flow, (1, 3, LOWER_LEFT))() == pytest.approx(lps.BoundaryForce(flow, (1, 3))())


@pytest.mark.parametrize("preset", ["direct", pytest.param("multigrid", marks=SLOW)])
def test_slip_leaves_alone_what_has_another_condition(preset):
    space = flow_space(box(levels=2), "2/2")
    inlet = DirichletBC(space.sub(0), (1, 0), (1, LOWER_LEFT))
    flow = lps.NavierStokes(fd.Function(space), nu=0.1, bcs=inlet, slip="on_boundary", outflow=2)
    assert lps.error_norm(as_vector([1, 0]), solved(flow, preset=preset).velocity) < 1e-9


def test_data_that_another_condition_overrides_are_named(caplog):
    poiseuille(box(), neumann={3: (1, 0)}, slip=4, outflow=1, stress="laplacian")
    for words in ("neumann has no effect on boundary 3", "slip has no effect on boundary 4", "outflow has no effect"):
        assert warned(caplog, words)


@SLOW
def test_a_wind_on_a_slip_wall_acts_along_it(caplog):
    space, y = flow_space(box(), "2/2"), fd.SpatialCoordinate(box())[1]
    bcs = DirichletBC(space.sub(0), as_vector([y, 0]), (1, 2, 3))
    flow = solved(lps.Stokes(fd.Function(space), nu=2, bcs=bcs, slip=4, neumann={4: (2, -50)}, stress="symmetric"))
    assert lps.error_norm(as_vector([y, 0]), flow.velocity) < 1e-9
    assert warned(caplog, "only the tangential part")


def test_forces_and_fluxes_of_boundaries_that_touch_add_up():
    space, x = flow_space(box(), "2/2"), fd.SpatialCoordinate(box())
    bcs = [DirichletBC(space.sub(0), as_vector([1, x[1] / 3]), 1), DirichletBC(space.sub(0), 0, (3, PLATE))]
    flow = solved(lps.Stokes(fd.Function(space), nu=0.3, bcs=bcs, slip=4, forcing=(1, -2), stress="symmetric"))
    forces = [lps.BoundaryForce(flow, tag)() for tag in (1, 2, 3, 4, PLATE)]
    assert sum(forces) == pytest.approx([1, -2])
    assert forces[1] == pytest.approx([0, 0], abs=1e-10)
    assert sum(lps.BoundaryFlux(flow, tag)() for tag in (1, 2, 3, 4)) == pytest.approx(0, abs=1e-12)


@SLOW
def test_two_rules_on_the_facets_of_hexahedra_compile():
    mesh = coarse_mesh("hexahedron", 2)
    space, n, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.FacetNormal(mesh), fd.SpatialCoordinate(mesh)
    u, v, y = fd.Function(space), fd.TestFunction(space), fd.dot(fd.Constant((0, 1, 0)), x)
    form = fd.dot(fd.grad(y**2 * fd.Constant((1, 0, 0))) * n - y * n, v) * fd.ds(1)
    form += fd.dot(fd.dot(n, fd.grad(u)) - fd.div(u) * n, v) * fd.ds(1, degree=6)
    assert mesh.comm.allreduce(VectorAssembler(form)().dat.data_ro.sum()) == pytest.approx(0.5)


def test_no_tags_are_nothing_and_a_mesh_without_a_boundary_takes_no_data():
    flow = solved(poiseuille(box(), neumann={(): (1, 0)}, stress="laplacian"))
    assert [*lps.BoundaryForce(flow, ())(), lps.BoundaryFlux(flow, [])()] == [0, 0, 0]
    assert fd.norm(lps.wall_shear_stress(flow, ())) == 0
    torus = fd.PeriodicUnitSquareMesh(3, 3)
    with pytest.raises(lps.InputError, match="this mesh has none"):
        conduction(torus, {}, neumann={"on_boundary": 1})
    with pytest.raises(lps.InputError, match="needs a wall"):
        lps.stream_function(fd.Function(fd.VectorFunctionSpace(torus, "CG", 1)))


@pytest.mark.parametrize("wall", ["on_boundary", (3, 4), 1])
def test_a_stream_function_needs_one_streamline(wall):
    flow = solved(poiseuille(box()))
    assert lps.Probe(lps.stream_function(flow.velocity, 3), (0.3, 1))() == pytest.approx(1, rel=1e-3)
    with pytest.raises(lps.InputError, match="one connected wall"):
        lps.stream_function(flow.velocity, wall)


@SLOW
def test_the_named_ends_of_a_periodic_channel_are_a_cross_section(folder):
    with gmsh_model(folder / "channel.msh", 2, MeshSizeMax=0.3) as gmsh:
        if gmsh:
            gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
            for name, lines in {"inlet": [4], "outlet": [2], "bottom": [1], "top": [3]}.items():
                gmsh.model.addPhysicalGroup(1, lines, name=name)
            gmsh.model.addPhysicalGroup(2, [1])
    mesh = lps.read_mesh(folder / "channel.msh")
    space = flow_space(mesh, "2/1")
    flow = solved(poiseuille(mesh, "2/1", bcs=DirichletBC(space.sub(0), 0, "on_boundary"), forcing=(12, -1)))
    assert [lps.BoundaryFlux(flow, tags)() for tags in ("inlet", "outlet")] == pytest.approx([1, 1])
    assert lps.BoundaryForce(flow, "bottom")() == pytest.approx([12, -1])
    assert lps.BoundaryTorque(flow, "bottom")() == pytest.approx(-1)
    with pytest.raises(lps.InputError, match="periodic seam"):
        poiseuille(mesh, "2/1", bcs=DirichletBC(space.sub(1), 1, lps.tags(mesh)["inlet"]))


def closed_box(t, inflow, outflow, **keywords):
    space, y = flow_space(box(), "2/2"), fd.SpatialCoordinate(box())[1]
    ends = [
        DirichletBC(space.sub(0), as_vector([6 * q * y * (1 - y), 0]), tag) for tag, q in ((1, inflow), (2, outflow))
    ]
    return lps.NavierStokes(
        fd.Function(space), nu=0.1, bcs=[*ends, DirichletBC(space.sub(0), 0, (3, 4))], time=t, **keywords
    )


@SLOW
def test_data_that_cease_to_balance_end_a_run_at_its_last_good_state(folder):
    t = fd.Constant(0.0)
    flow = closed_box(t, fd.sin(5 * np.pi * t) + fd.max_value(t - 0.25, 0), fd.cos(5 * np.pi * t - np.pi / 2))
    stepper = lps.TimeStepper(flow, lps.BDF2(), 0.1)
    with pytest.raises(lps.InputError, match=r"boundary 1, 2 give a net inflow of 0.05 at t = 0.3"):
        lps.run(stepper, 1, folder, fields_every=0, progress=False)
    assert (stepper.step, float(t), lps.BoundaryFlux(flow, 2)()) == pytest.approx((2, 0.2, 0))
    assert (folder / "checkpoints/step_00000002.h5").exists()
    assert '"failed"' in (folder / "summary.json").read_text()


def test_any_change_of_the_data_is_checked():
    source, outflow = fd.Function(fd.FunctionSpace(box(), "CG", 1)), fd.Constant(1.0)
    flow = solved(closed_box(None, 1, outflow, divergence=source))
    outflow.assign(1.5)
    with pytest.raises(lps.InputError, match=r"net outflow of 0\.5"):
        solved(flow)
    source.assign(0.5)
    assert lps.BoundaryFlux(solved(flow), 2)() == pytest.approx(1.5)
    with pytest.raises(lps.InputError, match="the sources give a net inflow of 2"):
        closed_box(None, 0, 0, divergence=2)
    with pytest.raises(lps.InputError, match=r"net inflow of 0\.03"):
        closed_box(None, 1, 0.97)


@SLOW
def test_data_that_only_the_nodes_put_out_of_balance_are_not_refused(caplog):
    mesh = coarse_mesh("triangle", 4)
    x, y = mesh.coordinates.dat.data.T
    y[:] = y ** (1 + x)
    space = flow_space(mesh, "2/1")
    bcs = [DirichletBC(space.sub(0), 0, (1, 2, 3)), DirichletBC(space.sub(0), (1, 0), 4)]
    lps.Stokes(fd.Function(space), nu=1, bcs=bcs)
    assert warned(caplog, "put the wall's condition last")


@SLOW
def test_a_source_that_is_an_unknown_balances_by_itself():
    space = fd.MixedFunctionSpace([*flow_space(box(), "2/1"), fd.FunctionSpace(box(), "R", 0, name="source")])
    z, x = fd.Function(space), fd.SpatialCoordinate(box())
    (_, p, source), test = fd.split(z), fd.TestFunctions(space)[2]
    bcs = DirichletBC(space.sub(0), x, "on_boundary")
    flow = solved(lps.Stokes(z, nu=1, bcs=bcs, divergence=source, extra=p * test * dx(degree=2)))
    assert float(flow.fields["source"]) == pytest.approx(2)
