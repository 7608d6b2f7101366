"""A solution that the elements hold is found exactly, whatever terms the user adds."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, div, dot, grad, inner, sqrt
from gmsh_meshes import gmsh_model
from porous_drag import porous_drag
from problems import coarse_mesh, flow_space, unit_mesh, warned

import firedrake_lps as lps

SLOW = pytest.mark.slow
dx = fd.dx(degree=6)
NU = 0.02


def exact_flow(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return as_vector([1 + y**2, x * (1 - x)]), x * y - 0.25


# Each gives a term's strong form at a velocity, and its weak form if that is another.
def drag(u, v):
    return 50 * u, None


def coriolis(u, v):
    return 8 * fd.perp(u), None


def quadratic_drag(u, v):
    return 5 * sqrt(dot(u, u) + 1e-20) * u, None


def eddy_viscosity(u, v):
    stress = (0.3 + fd.SpatialCoordinate(v.ufl_domain())[0]) * fd.sym(grad(u))
    return -div(stress), inner(stress, grad(v))


def weight_by_parts(u, v):
    potential = 9.81 * fd.SpatialCoordinate(v.ufl_domain())[1]
    return grad(potential), -potential * div(v)


def solved_with(term, method, pair="2/2"):
    mesh = unit_mesh("quadrilateral", 4)
    z = fd.Function(flow_space(mesh, pair))
    (u, p), v = exact_flow(mesh), fd.TestFunctions(z.function_space())[0]
    strong, weak = term(fd.split(z)[0], v)
    forcing = dot(grad(u), u) - NU * div(grad(u)) + grad(p) + term(u, v)[0]
    extra = (dot(strong, v) if weak is None else weak) * dx
    bcs = fd.DirichletBC(z.function_space().sub(0), u, "on_boundary")
    flow = lps.NavierStokes(z, nu=NU, forcing=forcing, extra=extra, bcs=bcs, stabilization=method)
    lps.solve_steady(flow, rtol=1e-11)
    return max(lps.error_norm(u, flow.velocity), lps.error_norm(p, flow.pressure))


@SLOW
@pytest.mark.parametrize(
    ("term", "method", "pair"),
    [
        pytest.param(coriolis, lps.SUPGPSPG(), "2/2", marks=pytest.mark.mpi),
        (eddy_viscosity, lps.SUPGPSPG(), "2/2"),
        (drag, lps.GLS(), "2/2"),
        (quadratic_drag, lps.ReducedSUPG(), "2/1"),
        (weight_by_parts, lps.ASGS(), "2/2"),
        (coriolis, lps.LeastSquaresLPS(), "2/2"),
    ],
)
def test_a_residual_based_method_sees_a_term_in_extra(term, method, pair, caplog):
    assert solved_with(term, method, pair) < 1e-8
    assert not warned(caplog, "strong form")


@pytest.mark.mpi
@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=SLOW)])
def test_water_through_a_porous_plug_in_si_units(dimension, folder):
    """It loses darcy * speed of pressure per metre of the plug, with the default method of an unrefined mesh."""
    with gmsh_model(folder / "plug.msh", dimension, MeshSizeMax=0.006) as gmsh:
        if gmsh:
            occ = gmsh.model.occ
            add = occ.addRectangle if dimension == 2 else lambda *box: occ.addBox(*box, 0.01)
            parts = [(dimension, add(x, 0, 0, 0.01, 0.01)) for x in (0, 0.01, 0.02)]
            occ.fragment(parts[:1], parts[1:])
            occ.synchronize()
            places = {tag: occ.getCenterOfMass(dimension - 1, tag)[0] for _, tag in occ.getEntities(dimension - 1)}
            gmsh.model.addPhysicalGroup(dimension - 1, [t for t, x in places.items() if x < 1e-9], 1)
            gmsh.model.addPhysicalGroup(
                dimension - 1, [t for t, x in places.items() if abs(x % 0.01 - 0.005) < 1e-6], 2
            )
            gmsh.model.addPhysicalGroup(dimension, [1, 3], 1)
            gmsh.model.addPhysicalGroup(dimension, [2], 2)
    z = fd.Function(flow_space(lps.read_mesh(folder / "plug.msh"), "1/1"))
    inflow = fd.DirichletBC(z.function_space().sub(0), fd.Constant([0.1, 0, 0][:dimension]), 1)
    flow = lps.NavierStokes(z, nu=1e-6, bcs=inflow, slip=2, extra=porous_drag(z, 1e4, region=2))
    lps.solve_steady(flow)
    assert lps.Probe(flow.pressure, [0.002, 0.005, 0.005][:dimension])() == pytest.approx(10, rel=1e-5)


def test_a_reaction_may_be_an_absolute_value():
    mesh = unit_mesh("quadrilateral", 4)
    c, rate = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), abs(fd.SpatialCoordinate(mesh)[0] - 2)
    lps.solve_steady(lps.ConvectionDiffusion(c, nu=1, wind=(1, 0), reaction=rate, forcing=3 * rate))
    assert lps.error_norm(3, c) < 1e-7


def test_a_scalar_with_a_sink_in_extra_and_a_compressing_wind():
    mesh = unit_mesh("quadrilateral", 4)
    c = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    (x, y), w = fd.SpatialCoordinate(mesh), fd.TestFunction(c.function_space())
    exact, wind = 1 + x * y + y**2, as_vector([1 + x, y])
    forcing = div(wind * exact) - 1e-3 * div(grad(exact)) + 7 * exact
    keywords = {"bcs": fd.DirichletBC(c.function_space(), exact, "on_boundary"), "stabilization": lps.SUPG()}
    keywords |= {"forcing": forcing, "extra": 7 * c * w * dx, "convection": "divergence"}
    lps.solve_steady(lps.ConvectionDiffusion(c, nu=1e-3, wind=wind, **keywords), rtol=1e-11)
    assert lps.error_norm(exact, c) < 1e-9


@SLOW
@pytest.mark.parametrize(
    ("convection", "method", "wind", "in_extra"),
    [
        ("skew", None, "itself", False),
        ("divergence", lps.SUPGPSPG(), "itself", True),
        ("skew", lps.ThreeTermLPS(), "itself", True),
        ("skew", None, "the solution", False),
        ("divergence", lps.GLS(), "free of divergence", False),
    ],
)
def test_every_form_of_convection_with_a_mass_source(convection, method, wind, in_extra):
    mesh = unit_mesh("quadrilateral", 4)
    z, (x, y) = fd.Function(flow_space(mesh, "2/2")), fd.SpatialCoordinate(mesh)
    u, q = as_vector([x, 0]), fd.TestFunctions(z.function_space())[1]
    b = as_vector([y, 1]) if wind == "free of divergence" else u
    keywords = {"extra": -q * dx} if in_extra else {"divergence": 1}
    keywords |= {"nu": 0.01, "forcing": dot(grad(u), b), "convection": convection, "stabilization": method}
    keywords["bcs"] = fd.DirichletBC(z.function_space().sub(0), u, "on_boundary")
    flow = lps.NavierStokes(z, **keywords) if wind == "itself" else lps.Oseen(z, wind=b, **keywords)
    lps.solve_steady(flow, rtol=1e-11)
    assert max(lps.error_norm(u, flow.velocity), fd.norm(flow.pressure), flow.diagnostics()["divergence"]) < 1e-8


def test_a_load_without_a_strong_form_is_named_and_the_remedy_works(caplog):
    mesh = coarse_mesh("triangle", 4)
    z = fd.Function(flow_space(mesh, "1/1"))
    weight = fd.Constant((0, 9.81))
    load = fd.assemble(dot(weight, fd.TestFunctions(z.function_space())[0]) * dx)
    keywords = {"nu": 0.1, "bcs": fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")}
    flow = lps.NavierStokes(z, extra=lps.Term(load, strong_form=weight), **keywords)
    lps.solve_steady(flow)
    assert np.abs(flow.velocity.dat.data_ro).max() < 1e-8
    assert not warned(caplog, "no strong form")
    lps.NavierStokes(z, extra=load, **keywords)
    assert warned(caplog, "extra holds a Cofunction, which has no strong form")


@SLOW
def test_an_eddy_viscosity_that_is_not_smooth_at_rest_starts_from_rest():
    mesh = coarse_mesh("triangle", 4)
    z = fd.Function(flow_space(mesh, "2/2"))
    u, v = fd.split(z)[0], fd.TestFunctions(z.function_space())[0]
    strain = fd.sym(grad(lps.lagged(u)))
    smagorinsky = (0.1 * fd.CellDiameter(mesh)) ** 2 * sqrt(inner(strain, strain)) * inner(grad(u), grad(v)) * dx
    bcs = [fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")]
    flow = lps.NavierStokes(z, nu=1e-3, bcs=bcs, extra=smagorinsky, forcing=(fd.SpatialCoordinate(mesh)[1], 0))
    lps.TimeStepper(flow, lps.BDF2(), 0.1).advance()
    assert 0 < flow.diagnostics()["kinetic_energy"] < 0.01


def test_a_rule_has_a_name_and_a_number():
    assert lps.GradientLPS(rule="inf-sup").settings() == lps.GradientLPS(rule="3.15").settings()
    assert lps.SUPG(design="equal-order").settings() == lps.SUPG(design="22").settings()
