"""Each term, flux and average at its own time."""

import re

import firedrake as fd
import numpy as np
import pytest
from commands import ROOT
from firedrake import as_vector, cos, dot, grad, inner, sin
from fractional_step import FractionalStep
from problems import cavity, distance, flow_space, unit_mesh

import firedrake_lps as lps

SLOW = pytest.mark.slow
dx = fd.dx(degree=6)


def order_of(build, scheme, counts=(8, 16, 32)):
    """`build` returns a model, and a function that gives its error at t = 1."""
    errors = []
    for count in counts:
        model, error = build()
        stepper = lps.TimeStepper(model, scheme, 1 / count, rtol=1e-11)
        for _ in range(count):
            stepper.advance()
        errors.append(error())
    return lps.fitted_order([1 / count for count in counts], errors)


def windkessel():
    """A plug flow U, driven by the inlet's pressure, against an outlet with P' = U - P, and 2 U more across it."""
    mesh, t = unit_mesh("quadrilateral", 4), fd.Constant(0.0)
    reals = [fd.FunctionSpace(mesh, "R", 0, name=name) for name in ("P", "Q")]
    z = fd.Function(fd.MixedFunctionSpace([*flow_space(mesh, "2/2"), *reals]))
    (u, _, P, Q), (v, _, w, r) = fd.split(z), fd.TestFunctions(z.function_space())
    n, outlet = fd.FacetNormal(mesh), fd.ds(2, degree=6)
    extra = (P + 2 * Q) * dot(v, n) * outlet + (lps.Dt(P) + P - Q) * w * dx + (Q - dot(u, n)) * r * outlet
    speed, capacitor = sin(t) + cos(t) - 1, sin(t) - 1  # which solve those equations
    inlet = cos(t) - sin(t) + capacitor + 2 * speed
    walls = fd.DirichletBC(z.function_space().sub(0).sub(1), 0, (3, 4))
    z.subfunctions[2].assign(-1)
    flow = lps.Stokes(z, nu=0.1, bcs=walls, neumann={1: (inlet, 0)}, extra=extra, time=t, stress="laplacian")
    return flow, lambda: abs(float(flow.fields["P"]) - (np.sin(1) - 1))


@SLOW
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        pytest.param(lps.CrankNicolson(), 2, marks=pytest.mark.mpi),
        (lps.BDF2(), 2),
        (FractionalStep(), 2),
        (lps.ESDIRK4(), 4),
    ],
)
def test_a_windkessel_outlet_has_the_order_of_the_scheme(scheme, order):
    assert order_of(windkessel, scheme, (4, 8, 16) if order > 2 else (16, 32, 64)) > order - 0.15


@SLOW
def test_a_mass_source_in_extra_holds_at_the_new_time():
    mesh, t = unit_mesh("quadrilateral", 4), fd.Constant(0.0)
    z = fd.Function(flow_space(mesh, "2/1"))
    walls = fd.DirichletBC(z.function_space().sub(0), 0, (1, 3, 4))
    flow = lps.Stokes(z, nu=0.1, bcs=walls, extra=-t * fd.TestFunctions(z.function_space())[1] * dx, time=t)
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.1, rtol=1e-11)
    stepper.advance()
    assert lps.BoundaryFlux(stepper, 2)() == pytest.approx(0.1)


def decay():
    u, t = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)).assign(1), fd.Constant(0.0)
    residual = (lps.Dt(u) + u**2 - (1 + sin(t)) ** 2 - cos(t)) * fd.TestFunction(u.function_space()) * dx
    return lps.Model(u, residual, time=t), lambda: lps.error_norm(1 + np.sin(1), u)


def test_the_manuals_bdf3_has_order_three():
    (source,) = re.findall(r"^class BDF3.*?(?=^```)", (ROOT / "docs/architecture.md").read_text(), re.M | re.S)
    exec(source, names := {"lps": lps})
    assert order_of(decay, names["BDF3"](), (64, 128, 256)) == pytest.approx(3, abs=0.15)


def test_other_schemes_from_outside_have_their_orders():
    class BDF4(lps.Scheme):
        levels = 4

    assert order_of(decay, BDF4(), (16, 32, 64)) == pytest.approx(4, abs=0.25)
    assert order_of(decay, FractionalStep(), (32, 64)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("level", "expected"), [(None, 0.6), ("averaged", 0.6), ("new", 2 / 3)])
def test_a_term_is_taken_at_the_level_of_its_label(level, expected):
    u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)).assign(1)
    v = fd.TestFunction(u.function_space())
    model = lps.Model(u, [lps.Dt(u) * v * dx, lps.Term(u * v * dx, time_level=level)])
    lps.TimeStepper(model, lps.CrankNicolson(), 0.5, rtol=1e-12).advance()
    assert u.dat.data_ro == pytest.approx(expected)


@pytest.mark.parametrize("scheme", [lps.CrankNicolson(), lps.BDF2()])
def test_a_cofunction_counts_once(scheme):
    space = fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    z = fd.Function(space * space)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(z.function_space())
    model = lps.Model(z, (lps.Dt(u) * v + p * q) * dx - fd.assemble((v + 3 * q) * dx))
    lps.TimeStepper(model, scheme, 0.5, rtol=1e-12).advance()
    assert [part.dat.data_ro.max() for part in z.subfunctions] == pytest.approx([0.5, 3])


def heated_channel(is_own):
    mesh, t = unit_mesh("quadrilateral", 4), fd.Constant(0.0)
    c = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    wind = as_vector([(1 + t) * (1 + fd.SpatialCoordinate(mesh)[1]), 0])
    bcs = fd.DirichletBC(c.function_space(), sin(4 * t), 1)
    if is_own:
        w = fd.TestFunction(c.function_space())
        form = ((lps.Dt(c) + dot(wind, grad(c))) * w + 0.1 * inner(grad(c), grad(w))) * dx + t * c * w * fd.ds(3)
        return lps.Model(c, form, bcs=bcs, time=t, wind=wind)
    return lps.ConvectionDiffusion(c, nu=0.1, wind=wind, bcs=bcs, neumann={3: t**2}, time=t, stabilization=lps.SUPG())


def rate_of_change(scheme, contents, dt):
    """Return the change in the last step over its size. A BDF scheme's step has its own formula for that."""
    if isinstance(scheme, lps.BDF2):
        return (3 * contents[-1] - 4 * contents[-2] + contents[-3]) / (2 * dt)
    return (contents[-1] - contents[-2]) / dt


SCHEMES = [
    pytest.param(lps.CrankNicolson(), marks=pytest.mark.mpi),
    pytest.param(lps.ESDIRK4(), marks=pytest.mark.mpi),
    *(scheme() for scheme in (lps.ImplicitEuler, lps.BDF2, FractionalStep, lps.SemiImplicitCrankNicolson)),
]


@SLOW
@pytest.mark.parametrize("scheme", SCHEMES, ids=type)
@pytest.mark.parametrize("is_own", [False, True])
def test_what_a_step_gains_has_come_through_the_boundary(scheme, is_own):
    model = heated_channel(is_own)
    stepper, contents = lps.TimeStepper(model, scheme, 0.1, rtol=1e-11), [0.0]
    fluxes = [lps.BoundaryFlux(stepper, tags) for tags in (1, 2, (3, 4))]
    for step in range(3):
        stepper.advance()
        contents.append(lps.assemble(model.state * dx))
        if step > 0 or scheme.levels == 1:
            assert -sum(flux() for flux in fluxes) == pytest.approx(rate_of_change(scheme, contents, 0.1), rel=1e-8)
    assert float(model.time) == stepper.t


@SLOW
@pytest.mark.parametrize("scheme", [lps.CrankNicolson(), lps.ESDIRK4(), lps.BDF2()], ids=type)
def test_the_walls_take_the_momentum_that_a_step_does_not_gain(scheme):
    mesh, t = lps.refine(fd.PeriodicUnitSquareMesh(3, 2, direction="x", quadrilateral=True)), fd.Constant(0.0)
    z, x = fd.Function(flow_space(mesh, "2/2")), fd.SpatialCoordinate(mesh)[0]
    bcs = fd.DirichletBC(z.function_space().sub(0), as_vector([sin(3 * t), 0]), "on_boundary")
    forcing = as_vector([2 + sin(2 * fd.pi * x), cos(2 * fd.pi * x)])
    flow = lps.Stokes(z, nu=0.1, bcs=bcs, forcing=forcing, time=t)
    stepper, momenta = lps.TimeStepper(flow, scheme, 0.1, rtol=1e-11), []
    for _ in range(3):
        stepper.advance()
        momenta.append(lps.assemble(flow.velocity[0] * dx))
    force = lps.BoundaryForce(stepper, "on_boundary")()[0]
    assert 2 - force == pytest.approx(rate_of_change(scheme, momenta, 0.1), rel=1e-8)


def test_the_last_stage_gives_the_flux_at_the_end_of_a_step():
    u, t = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)), fd.Constant(0.0)
    stepper = lps.TimeStepper(
        lps.ConvectionDiffusion(u, nu=1, wind=(0, 0), neumann={1: t**2}, time=t), lps.ESDIRK4(), 1
    )
    stepper.advance()
    fluxes = [lps.BoundaryFlux(stepper, 1, last_stage=last_stage)() for last_stage in (False, True)]
    assert fluxes == pytest.approx([-1 / 3, -1])


@pytest.mark.parametrize("scheme", [lps.ImplicitEuler(), lps.CrankNicolson()], ids=type)
def test_a_step_in_parts_is_balanced_as_a_whole(scheme, caplog):
    u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)).assign(1)
    v = fd.TestFunction(u.function_space())
    model = lps.Model(u, (lps.Dt(u) * v + 10 * inner(grad(u), grad(v))) * dx - u**2 * v * fd.ds(1, degree=4))
    stepper = lps.TimeStepper(model, scheme, 0.5, rtol=1e-11)
    stepper.advance()
    assert "sub-steps" in caplog.text
    assert -0.5 * lps.BoundaryFlux(stepper, 1)() == pytest.approx(lps.assemble(u * dx) - 1, rel=1e-8)


@pytest.mark.parametrize("start", [-1, 0, 1, 4, 5, 8])
def test_an_average_begins_at_its_start(start):
    function = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1))
    average = lps.TimeAverage(function, start=start)
    for t in (0, 4, 8):
        function.assign(t)
        average.update(t)
    assert average.mean.dat.data_ro == pytest.approx((max(start, 0) + 8) / 2)
    assert average.duration == 8 - max(start, 0)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.BDF2(), lps.ESDIRK4()], ids=type)
def test_steps_after_a_rewind_are_taken_again(scheme):
    stepper = lps.TimeStepper(flow := cavity(4), scheme, 0.05, tolerance=1e-2, rtol=1e-11)
    for _ in range(4):
        stepper.advance()
    snapshot = stepper.snapshot()
    records, first = [stepper.advance() for _ in range(3)], flow.state.copy(deepcopy=True)
    stepper.rewind(snapshot)
    assert (stepper.step, float(flow.time)) == (4, records[0].start_time)
    assert [stepper.advance().dt for _ in range(3)] == [record.dt for record in records]
    assert distance(first, flow.state) < 1e-9
