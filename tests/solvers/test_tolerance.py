"""A solve that is called converged has converged: in every field, in any units, and whatever the form."""

from dataclasses import dataclass, replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, dot, grad, inner
from hypothesis import example, given, settings, strategies as st
from problems import cavity, coarse_mesh, flow_space, unit_mesh

import firedrake_lps as lps

dx = fd.dx(degree=4)
powers_of_ten = st.integers(-120, 120).map(lambda tenths: 10.0 ** (tenths / 10))


def largest(values):
    return max(fd.COMM_WORLD.allgather(np.abs(values).max(initial=0)))


def membrane():
    space = fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    return fd.Function(space), fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")


@pytest.mark.mpi
def test_a_lagged_source_is_iterated_to_its_fixed_point():
    u, v, bc = membrane()
    model = lps.Model(u, (inner(grad(u), grad(v)) - 5 * fd.exp(lps.lagged(u)) * v) * dx, bcs=bc)
    lps.solve_steady(model, iteration=lps.OseenIteration())
    assert largest(u.dat.data_ro) == pytest.approx(0.569555, abs=1e-5)


def test_a_source_that_switches_has_no_jacobian_but_is_not_linear():
    u, v, bc = membrane()
    lps.solve_steady(lps.Model(u, (inner(grad(u), grad(v)) - conditional(u > 0.03, 3.0, 1.0) * v) * dx, bcs=bc))
    assert largest(u.dat.data_ro) == pytest.approx(0.228717, abs=1e-5)


@pytest.mark.mpi
def test_a_view_of_the_unknown_is_the_unknown():
    space = fd.VectorFunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    lps.solve(inner(u - fd.Constant((1, 0)), v) * dx - u.sub(0) * v[1] * dx == 0, u)
    assert u.dat.data_ro == pytest.approx(1)
    rotation = lps.Model(u, inner(lps.Dt(u) - as_vector([-u.sub(1), u.sub(0)]), v) * dx)
    lps.TimeStepper(rotation, lps.CrankNicolson(), 2.0).advance()  # the trapezoidal rule turns it by a right angle
    assert largest(u.dat.data_ro - (-1, 1)) < 1e-6


def test_a_form_that_cancels_digits_converges_from_its_own_solution():
    u, v, bc = membrane()
    kelvin = u + 273.15
    model = lps.Model(u, (inner(grad(u), grad(v)) + (kelvin**2 - 273.16**2) * v) * dx, bcs=bc)
    lps.solve_steady(model)
    solved = u.dat.data_ro.copy()
    lps.solve_steady(model)
    assert u.dat.data_ro == pytest.approx(solved, rel=1e-7)


def test_an_equation_with_no_solution_is_not_hidden_by_a_larger_one():
    u, _, _ = membrane()
    z = fd.Function(u.function_space() * u.function_space())
    (a, b), (v, w) = fd.split(z), fd.TestFunctions(z.function_space())
    z.subfunctions[1].assign(0.3)
    form = (1e12 * (a - 1) * v + 1e-12 * (b**2 + 1) * w) * dx
    for solve in (lambda: lps.solve(form == 0, z), lambda: lps.solve_steady(lps.Model(z, form))):
        with pytest.raises(lps.ConvergenceError):
            solve()


def test_a_condition_follows_a_new_expression():
    u, v, bc = membrane()
    model = lps.Model(u, (lps.Dt(u) * v + inner(grad(u), grad(v))) * dx, bcs=bc)
    stepper = lps.TimeStepper(model, lps.ImplicitEuler(), 0.1)
    bc.function_arg = 2 * model.time
    for _ in range(3):
        stepper.advance()
    assert largest(u.dat.data_ro) == pytest.approx(0.6)


def test_a_slow_lid():
    space = flow_space(unit_mesh("quadrilateral", 32, 3), "2/2")
    bcs = [fd.DirichletBC(space.sub(0), fd.Constant((1e-9, 0)), 4), fd.DirichletBC(space.sub(0), 0, (1, 2, 3))]
    flow = lps.NavierStokes(fd.Function(space), nu=1e-11, bcs=bcs)
    lps.solve_steady(flow)
    assert lps.profile_extrema(flow.velocity[0], (0.5, 0), (0.5, 1))[0].value / 1e-9 == pytest.approx(-0.2140, abs=5e-4)


@pytest.mark.parametrize("dt", [1e-8, 1e8])
def test_a_steady_flow_stays_in_a_step_of_any_size(dt):
    flow = cavity(16, levels=2)
    lps.solve_steady(flow)
    before = flow.velocity.dat.data_ro.copy()
    lps.TimeStepper(flow, lps.CrankNicolson(), dt, max_substeps=1).advance()
    assert largest(flow.velocity.dat.data_ro - before) < 1e-6


@dataclass(frozen=True)
class Units:
    """The same flow otherwise written. The last three are relative to the flow's own scales."""

    length: float = 1.0
    speed: float = 1.0
    origin: float = 0.0
    pressure: float = 0.0
    gravity: float = 0.0

    def mesh(self, shape):
        is_refined = not shape.startswith("unrefined")
        coarse = coarse_mesh(shape.split()[-1], 2 if is_refined else 8)
        coarse.coordinates.dat.data[:] = (coarse.coordinates.dat.data_ro**1.2 + self.origin) * self.length
        mesh = lps.refine(coarse, 2) if is_refined else coarse
        return mesh, *(fd.SpatialCoordinate(mesh) / fd.Constant(self.length) - fd.Constant([self.origin] * 2))


def solved(model, is_steady, preset, dt, rtol=1e-6):
    if is_steady:
        lps.solve_steady(model, preset=preset)
        return
    stepper = lps.TimeStepper(model, lps.CrankNicolson(), dt, preset=preset, rtol=rtol, max_substeps=1)
    for _ in range(3):
        stepper.advance()
    assert stepper.preset == preset


@cache
def scaled_flow(shape, pair, preset, is_steady, is_open, units):
    """Return the velocity and the dynamic pressure, in units of the flow's scales."""
    (mesh, x, y), speed = units.mesh(shape), fd.Constant(units.speed)
    space, head = flow_space(mesh, pair), fd.Constant(units.pressure) - fd.Constant(units.gravity) * y
    moving, walls = (1, (3, 4)) if is_open else (4, (1, 2, 3))
    s = y if is_open else x
    profile = as_vector([30 * speed * s**2 * (1 - s) ** 3, 0])
    flow = lps.NavierStokes(
        fd.Function(space),
        nu=fd.Constant(units.speed * units.length / 50),
        forcing=fd.Constant((0, -units.gravity * units.speed**2 / units.length)),
        neumann={2: -(speed**2) * head * fd.FacetNormal(mesh)} if is_open else None,
        bcs=[fd.DirichletBC(space.sub(0), profile, moving), fd.DirichletBC(space.sub(0), 0, walls)],
    )
    assert (flow.nullspace is None) == is_open
    # Multigrid stops just below rtol, and a Taylor-Hood pressure's error is then fifty times that.
    rtol = 1e-8 if (pair, preset) == ("2/1", "multigrid") else 1e-6
    solved(flow, is_steady, preset, 0.05 * units.length / units.speed, rtol)
    static = head if is_open else fd.Constant(units.gravity) * (0.5 - y)
    dynamic = fd.Function(flow.pressure.function_space()).interpolate(flow.pressure / speed**2 - static)
    return flow.velocity.dat.data_ro / units.speed, dynamic.dat.data_ro


FLOWS = [
    ("quadrilateral", "2/2", "multigrid"),
    ("quadrilateral", "2/2", "direct"),
    ("triangle", "2/1", "direct"),
    pytest.param("triangle", "2/2", "multigrid", marks=pytest.mark.slow),
    pytest.param("triangle", "1b/1b", "direct", marks=pytest.mark.slow),
    pytest.param("unrefined triangle", "1/1", "multigrid", marks=pytest.mark.slow),
    pytest.param("unrefined triangle", "2/1", "multigrid", marks=pytest.mark.slow),
]
offsets = st.sampled_from([0.0, 1e3, 1e6])


@pytest.mark.parametrize(("shape", "pair", "preset"), FLOWS)
@settings(max_examples=6)
@given(st.booleans(), st.booleans(), st.builds(Units, powers_of_ten, powers_of_ten, st.just(0.0), offsets, offsets))
@example(False, True, Units(pressure=1e5))
@example(True, False, Units(1e-12, 1e-12))
@example(True, False, Units(origin=1e7))
def test_a_flow_does_not_depend_on_units_or_offsets(shape, pair, preset, is_steady, is_open, units):
    expected, found = (scaled_flow(shape, pair, preset, is_steady, is_open, u) for u in (Units(), units))
    for reference, field in zip(expected, found, strict=True):
        assert largest(field - reference) < (1e-6 if is_steady else 1e-5) * largest(reference)


@cache
def scaled_species(preset, is_steady, units, sizes, factors, order, names):
    """Three species that react, each in its own unit, with each equation times a factor."""
    (mesh, x, y), rate = units.mesh("quadrilateral"), fd.Constant(units.speed / units.length)
    space = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 2, name=names[i]) for i in order])
    z, kappa, places = fd.Function(space), lps.Fluctuation(mesh, 1), np.argsort(order)
    fields = [fd.split(z)[place] for place in places]
    a, b, c = (field / fd.Constant(size) for field, size in zip(fields, sizes, strict=True))
    wind, nu = fd.Constant(units.speed) * as_vector([1, x]), fd.Constant(units.speed * units.length / 20)
    form = 0
    for u, place, size, factor, source in zip(fields, places, sizes, factors, (1 - a * b, y - b * a, a * b - c**2)):  # noqa: B905
        v = fd.TestFunctions(space)[place]
        balance = (lps.Dt(u) + dot(wind, grad(u)) - fd.Constant(size) * rate * source) * v + nu * inner(
            grad(u), grad(v)
        )
        form += fd.Constant(factor) * (balance * dx + kappa.inner(grad(u), grad(v), nu / 10, quadrature_degree=4))
    model = lps.Model(z, form, bcs=[fd.DirichletBC(space.sub(int(place)), 0, (1, 3)) for place in places])
    solved(model, is_steady, preset, 0.2 * units.length / units.speed)
    return [z.dat[place].data_ro / size for place, size in zip(places, sizes, strict=True)]


three = st.tuples(*[powers_of_ten] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["direct", "multigrid"])
@settings(max_examples=6)
@given(
    st.booleans(),
    st.builds(Units, powers_of_ten, powers_of_ten),
    three,
    three,
    st.sampled_from([(0, 1, 2), (2, 0, 1)]),
    st.tuples(*[st.sampled_from([None, "c", "θ"])] * 3),
)
def test_fields_may_have_any_units_names_and_order(preset, is_steady, units, sizes, factors, order, names):
    expected = scaled_species(preset, is_steady, Units(), (1.0,) * 3, (1.0,) * 3, (0, 1, 2), (None,) * 3)
    found = scaled_species(preset, is_steady, units, sizes, factors, order, names)
    for reference, field in zip(expected, found, strict=True):
        assert largest(field - reference) < (1e-7 if is_steady else 1e-5) * largest(reference)


@pytest.mark.parametrize("preset", ["direct", "multigrid"])
@settings(max_examples=5)
@given(st.booleans(), st.builds(Units, powers_of_ten, powers_of_ten), powers_of_ten, offsets)
def test_a_scalar_does_not_depend_on_units_or_offsets(preset, is_steady, units, size, offset):
    found = []
    for scales, unit, base in ((replace(units, length=1.0, speed=1.0), 1.0, 0.0), (units, size, offset)):
        mesh, x, y = scales.mesh("quadrilateral")
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).assign(unit * base)
        bcs = fd.DirichletBC(u.function_space(), fd.Constant(unit) * (fd.Constant(base) + y**2), (1, 3))
        wind, nu = fd.Constant(scales.speed) * as_vector([1, x]), fd.Constant(scales.speed * scales.length / 50)
        solved(lps.ConvectionDiffusion(u, nu=nu, wind=wind, bcs=bcs), is_steady, preset, scales.length / scales.speed)
        found.append(u.dat.data_ro / unit - base)
    assert largest(found[1] - found[0]) < (1e-7 if is_steady else 1e-5)


def test_rtol_bounds_the_whole_residual_too():
    flow = cavity(8, nu=1e-3)
    for bc in flow.bcs:
        bc.apply(flow.state)
    norms = []
    for _ in range(2):
        with lps.assemble(flow.residual, bcs=flow.bcs).dat.vec_ro as residual:
            norms.append(residual.norm())
        lps.solve_steady(flow, rtol=1e-3, iteration=lps.OseenIteration())
    assert 1e-6 < norms[1] / norms[0] <= 1e-3
