"""A user's own Model that has said which field is which."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, grad, inner
from problems import cavity, distance, flow_space, unit_mesh, warned

import firedrake_lps as lps

SLOW = pytest.mark.slow
dx = fd.dx(degree=6)
FLOW = {"u": "velocity", "p": "pressure"}


def boussinesq(mesh, rayleigh, *, density=1.0, sign=1, is_reordered=False):
    """De Vahl Davis's cavity in units of the free-fall speed, with Taylor-Hood elements and grad-div."""
    nu, diffusivity = fd.Constant(np.sqrt(0.71 / rayleigh)), fd.Constant(1 / np.sqrt(0.71 * rayleigh))
    spaces = dict(zip("up", flow_space(mesh, "2/1"), strict=True)) | {"T": fd.FunctionSpace(mesh, "CG", 2)}
    names = "Tpu" if is_reordered else "upT"
    space = fd.MixedFunctionSpace([spaces[name] for name in names])
    z = fd.Function(space)
    (u, p, T), (v, q, w) = ([parts[names.index(n)] for n in "upT"] for parts in (fd.split(z), fd.TestFunctions(space)))
    momentum = inner(lps.Dt(u) + dot(grad(u), u), v) + nu * inner(grad(u), grad(v)) - T * v[1] + 0.01 * div(u) * div(v)
    heat = (lps.Dt(T) + dot(u, grad(T))) * w + diffusivity * inner(grad(T), grad(w))
    form = (density * momentum - p * div(v) + sign * q * div(u) + heat) * dx
    bcs = [fd.DirichletBC(space.sub(names.index("u")), 0, "on_boundary")]
    bcs += [fd.DirichletBC(space.sub(names.index("T")), value, tag) for tag, value in ((1, 0.5), (2, -0.5))]
    roles = FLOW | {"T": "scalar"}
    model = lps.Model(z, form, bcs=bcs, fields={name: roles[name] for name in names})
    return model, lambda: lps.BoundaryFlux(model, 2, "T")() / float(diffusivity)


@SLOW
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        pytest.param("quadrilateral", {}, marks=pytest.mark.mpi),
        ("triangle", {"density": 1e3, "sign": -1, "is_reordered": True}),
    ],
)
def test_a_taylor_hood_boussinesq_model_has_multigrid_and_continuation(shape, keywords, caplog):
    caplog.set_level("INFO", "firedrake_lps")
    model, nusselt = boussinesq(unit_mesh(shape, 32), 1e6, **keywords)
    lps.solve_steady(model, preset="multigrid", iteration=lps.Newton(max_iterations=7))  # too few to get there at once
    assert nusselt() == pytest.approx(8.825, rel=0.01)  # Le Quéré
    assert warned(caplog, "times the viscosity")
    assert not warned(caplog, "multigrid")
    assert abs(lps.assemble(model.fields["p"] * dx)) < 1e-10 * keywords.get("density", 1)

    # The buoyancy's work is dissipated, or goes into the convection of a velocity that is not quite solenoidal.
    u, T, values = model.fields["u"], model.fields["T"], model.diagnostics()
    work = lps.assemble((T * u[1] - dot(dot(grad(u), u), u)) * dx)
    assert values["physical_dissipation"] ** 2 + values["artificial_dissipation"] ** 2 == pytest.approx(work, rel=1e-6)
    assert values["artificial_dissipation"] == pytest.approx(0.1 * values["divergence"])


@SLOW
def test_such_a_model_on_tetrahedra_takes_multigrid_by_itself_and_resumes(folder, caplog):
    caplog.set_level("INFO", "firedrake_lps")
    for t_end in (0.5, 1):
        stepper = lps.TimeStepper(boussinesq(unit_mesh("tetrahedron", 6), 1e4)[0], lps.CrankNicolson(), 0.25)
        last = lps.run(stepper, t_end, folder, resume=True, fields_every=0, progress=False)["last"]
    assert (stepper.preset, last["step"]) == ("multigrid", 4)
    assert last["linear_iterations"] < 60
    assert 0 < last["unresolved_share"] < 1
    assert not warned(caplog, "multigrid")


@pytest.mark.parametrize(("density", "sign"), [(1, 1), pytest.param(998.0, -1, marks=SLOW)])
def test_it_has_the_diagnostics_of_the_built_in_flow_that_it_equals(density, sign):
    flow = cavity(4, stabilization=lps.GradientLPS(delta=0.01, alpha=0.02), stress="symmetric")
    z = cavity(4).state
    (u, p), (v, q), kappa = fd.split(z), fd.TestFunctions(z.function_space()), lps.Fluctuation(flow.mesh, 1)
    momentum = inner(lps.Dt(u) + dot(grad(u), u), v) + 0.02 * inner(fd.sym(grad(u)), fd.sym(grad(v)))
    form = (density * momentum - p * div(v) + sign * q * div(u)) * dx
    form += kappa.inner(grad(u), grad(v), 0.01 * density) + kappa.inner(grad(p), grad(q), sign * 0.02 / density)
    own = lps.Model(z, form, bcs=flow.bcs, fields=FLOW)
    for model in (flow, own):
        lps.solve_steady(model, rtol=1e-11)
    assert own.diagnostics() == pytest.approx(flow.diagnostics(), rel=1e-8)
    for diagnostic in (lps.dissipation_field, lps.wall_shear_stress):
        assert distance(diagnostic(flow), diagnostic(own)) < 1e-7


@SLOW
@pytest.mark.parametrize("is_labelled", [False, True])
def test_streamline_diffusion_is_not_taken_for_viscosity(is_labelled):
    z = cavity(4, "2/1").state
    (u, p), (v, q), (x, y) = fd.split(z), fd.TestFunctions(z.function_space()), fd.SpatialCoordinate(z.ufl_domain())
    z.subfunctions[0].interpolate(fd.as_vector([1 + y**2, x]))
    nu = 0.1 * (1 + inner(grad(u), grad(u))) ** -0.25
    galerkin = (inner(dot(grad(u), u), v) + nu * inner(grad(u), grad(v)) + dot(grad(p), v) - dot(u, grad(q))) * dx
    streamline = 0.3 * dot(dot(grad(u), u), dot(grad(v), u)) * dx
    terms = [galerkin, lps.Term(streamline, is_stabilization=is_labelled)]
    values = lps.Model(z, terms, fields=FLOW).diagnostics()
    assert values["physical_dissipation"] ** 2 == pytest.approx(lps.assemble(nu * inner(grad(u), grad(u)) * dx))
    if is_labelled:
        assert values["artificial_dissipation"] ** 2 == pytest.approx(lps.assemble(lps.action(streamline, z)))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"u": "velocity"}, "each of the state's 2 parts"),
        ({"p": "pressure", "u": "velocity"}, "p cannot be a pressure"),
        ({"u": "velocity", "p": "temperature"}, "the role of p must be one of"),
        ({"u": "velocity", "p": "global"}, "for the Real space alone"),
        ({"u": "other", "p": "pressure"}, "one pressure with it"),
        (FLOW, "does not read p"),
    ],
)
def test_fields_that_do_not_fit_are_named(fields, words):
    z = fd.Function(flow_space(unit_mesh("quadrilateral", 4), "2/1"))
    with pytest.raises(lps.InputError, match=words):
        lps.Model(z, inner(z, fd.TestFunction(z.function_space())) * dx, fields=fields)
