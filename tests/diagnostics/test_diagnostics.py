"""Each diagnostic against a case that has a formula."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, dx, inner, pi, sin
from problems import cavity, flow_space, unit_mesh

import firedrake_lps as lps

pytestmark = pytest.mark.mpi


def interpolant(formula, cells=16):
    mesh = unit_mesh("quadrilateral", cells, 2)
    value = formula(*fd.SpatialCoordinate(mesh))
    return fd.Function((fd.VectorFunctionSpace if value.ufl_shape else fd.FunctionSpace)(mesh, "CG", 2)).interpolate(
        value
    )


def test_norms_and_orders():
    u = interpolant(lambda x, y: as_vector([x * x, 0 * y]))
    found = [lps.error_norm(as_vector([0, 0]), u, norm) for norm in ("L2", "H1", "div")]
    assert np.square(found) == pytest.approx([1 / 5, 4 / 3, 4 / 3])
    assert lps.fitted_order([1, 2, 4], [3, 24, 192]) == pytest.approx(3)


def test_probes_follow_their_function():
    u, points = interpolant(lambda x, y: as_vector([x * y, y])), np.random.default_rng(1).random((20, 2))
    probe = lps.Probe(u, points)
    u.assign(2 * u)
    assert probe() == pytest.approx(2 * np.column_stack([points.prod(axis=1), points[:, 1]]))
    assert lps.Probe.line(u[1], (0, 0), (1, 1), 5)() == pytest.approx([0, 0.5, 1, 1.5, 2])
    with pytest.raises(lps.InputError, match=r"\(3.0, 0.5\) is outside"):
        lps.Probe(u, [(0.5, 0.5), (3, 0.5)])


def test_stream_function_and_vorticity():
    u = interpolant(lambda x, y: as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)]))
    x, y = fd.SpatialCoordinate(u.function_space().mesh())
    assert lps.error_norm(sin(pi * x) * sin(pi * y) / pi, lps.stream_function(u)) < 2e-5
    assert lps.error_norm(2 * pi * sin(pi * x) * sin(pi * y), lps.vorticity(u)) < 5e-3


def test_extrema_lie_between_the_nodes():
    bowl = interpolant(lambda x, y: (x - 0.3141) ** 2 + 2 * (y - 0.7071) ** 2 - 1)
    assert lps.vortex_centre(bowl, (0, 0), (1, 1)).point == pytest.approx((0.3141, 0.7071), abs=2e-5)
    low, high = lps.profile_extrema(bowl, (0.3141, 0), (0.3141, 1))
    assert (low.value, low.point[1], high.point[1]) == pytest.approx((-1, 0.7071, 0), abs=1e-5)


def test_separation_and_reattachment():
    u = interpolant(lambda x, y: as_vector([y * (x - 0.27) * (x - 0.61), 0 * x]))
    separation, reattachment = lps.separation_points(u, (0, 0), (1, 0))
    assert np.vstack([separation, reattachment]) == pytest.approx(np.array([[0.27, 0], [0.61, 0]]), abs=1e-6)


def test_the_force_on_a_wall_includes_shear_pressure_and_inertia():
    mesh, t = lps.refine(fd.PeriodicUnitSquareMesh(3, 3, direction="x", quadrilateral=True)), fd.Constant(0.0)
    z, y = fd.Function(flow_space(mesh, "2/2")), fd.SpatialCoordinate(mesh)[1]
    u = as_vector([t * y * (1 - y), 0])
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    flow = lps.NavierStokes(z, nu=0.1, forcing=as_vector([y * (1 - y) + 0.2 * t, -4]), bcs=bcs, time=t)
    stepper = lps.TimeStepper(flow, lps.ImplicitEuler(), 0.5, rtol=1e-12)
    stepper.advance()
    assert lps.error_norm(u, flow.velocity) < 1e-11
    assert lps.BoundaryForce(stepper, min(mesh.exterior_facets.unique_markers))() == pytest.approx([0.05, -2])


def test_time_average():
    u = interpolant(lambda x, y: x)
    average = lps.TimeAverage(u, start=1)
    for t in (0, 1, 1.5, 3):
        u.assign(t)
        average.update(t)
    assert (average.duration, *np.unique(average.mean.dat.data_ro.round(12))) == (2, 2)


def test_the_scales_are_orthogonal_and_a_coarse_function_has_no_small_ones():
    u = interpolant(lambda x, y: sin(20 * x * y))
    large, small = lps.split_scales(u)
    assert fd.norm(small) > 1e-3 > 1e-13 > abs(fd.assemble(inner(large, small) * dx))
    coarse = lps.coarse_projection(interpolant(lambda x, y: x * x * y), 2)
    x, y = fd.SpatialCoordinate(coarse.function_space().mesh())
    assert coarse.function_space().dim() == 81
    assert lps.error_norm(x * x * y, coarse) < 1e-13


def test_the_dissipation_field_sums_to_the_total_and_peaks_at_the_lid():
    flow = cavity(8)
    lps.solve_steady(flow)
    field = lps.dissipation_field(flow)
    assert fd.assemble(field * dx) == pytest.approx(flow.diagnostics()["artificial_dissipation"] ** 2)
    corner, bottom = lps.Probe(field, [(0.9, 0.9), (0.4, 0.1)])()
    assert corner > 100 * bottom > 0


def test_spectrum():
    t = np.arange(2000) * 0.05
    signal = 3 + 0.01 * t + 0.2 * np.sin(2 * np.pi * 0.6137 * t) + 0.05 * np.sin(2 * np.pi * 1.4 * t)
    assert lps.main_frequency(t, signal) == pytest.approx(0.6137, abs=2e-4)
    assert lps.spectrum(t, signal, padding=16)[1].max() == pytest.approx(0.2, rel=1e-2)


def test_a_search_that_finds_nothing_is_an_error():
    t = np.arange(400) * 0.05
    for signal in (0 * t, 293 + 0 * t, 1 + t, np.exp(-t / 3), np.sin(2 * np.pi * 1.3 * t / t[-1])):
        with pytest.raises(lps.InputError, match="no oscillation"):
            lps.main_frequency(t, signal)
    assert lps.main_frequency(t, np.exp(-t / 3) + 1e-3 * np.sin(2 * np.pi * 3 * t)) == pytest.approx(3, rel=1e-3)
    assert lps.main_frequency(t, np.sin(2 * np.pi * 2.2 * t / 20)) == pytest.approx(0.11, rel=0.03)
    bowl = interpolant(lambda x, y: (x - 0.3) ** 2 + (y - 0.7) ** 2)
    for upper, clockwise in (((1, 0.5), True), ((1, 1), False)):
        with pytest.raises(lps.InputError, match="vortex in this box"):
            lps.vortex_centre(bowl, (0, 0), upper, clockwise=clockwise)
