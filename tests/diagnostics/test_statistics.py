"""Means, their sampling errors, wall units and spectra, against formulas."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import scipy.signal
from commands import PYTHON, ROOT, run
from firedrake import as_vector, cos, pi, sin
from problems import coarse_mesh, flow_space

import firedrake_lps as lps
from firedrake_lps.diagnostics.statistics.batches import Batches


def velocity_on(mesh, degree, expression):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(expression)


def sampled(mean, times, change=lambda t: None):
    for t in times:
        change(t)
        mean.update(t)
    return mean


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_a_layered_mesh_has_a_mean_on_each_plane_of_nodes(shape):
    mesh, t = coarse_mesh(shape, 3), fd.Constant(0.0)
    mesh.coordinates.dat.data[:, 1] **= 2
    x, y, z = fd.SpatialCoordinate(mesh)
    u = velocity_on(mesh, 2, as_vector([y**2, x, z]))
    mean = sampled(lps.Mean(t * fd.grad(u), over="xz", start=1), [0, 0.5, 1, 1.5, 3], t.assign)
    assert mean.points == pytest.approx(np.interp(np.arange(7) / 2, range(4), np.arange(4) ** 2 / 9))
    assert mean.value[:, 0, 1] == pytest.approx(4 * mean.points)
    assert (mean.duration, mean.value[:, 1, 0]) == (2, pytest.approx(2))
    assert np.isnan(mean.error).all()
    lines = sampled(lps.Mean(u[0] + u[1], over="z"), [0])
    assert lines.points.shape == (49, 2)
    assert lines.value == pytest.approx(lines.points[:, 0] + lines.points[:, 1] ** 2)
    assert sampled(lps.Mean(u[1], over="xyz"), [0]).value == pytest.approx(0.5)


@pytest.mark.mpi
def test_an_unstructured_mesh_has_means_in_bins():
    mesh = coarse_mesh("triangle", 24)
    points = mesh.coordinates.dat.data
    points[:, 1] += 0.1 * np.sin(np.pi * points[:, 1]) * np.cos(7 * points[:, 0])
    x, y = fd.SpatialCoordinate(mesh)
    mean = sampled(lps.Mean(as_vector([3 * y, sin(3 * y) + cos(2 * pi * x)]), over="x"), [0, 1])
    assert len(mean.points) == 24
    assert mean.value[:, 0] == pytest.approx(3 * mean.points)
    assert mean.value[:, 1] == pytest.approx(np.sin(3 * mean.points), abs=0.05)
    assert len(lps.Mean(y, over="x", bins=5).points) == 5


def test_the_sampling_error_is_the_scatter_between_runs():
    """Each column is a run of a process whose correlation time is 20 steps."""
    noise = np.random.default_rng(0).standard_normal((3200, 400))
    signals = scipy.signal.lfilter([1], [1, -0.95], noise, axis=0)[200:]
    batches, integrals = Batches(32), np.zeros((32, 2, 400))
    for number, signal in enumerate(signals):
        batches.add(integrals, np.array([signal, signal**2]), 0.01 * (1 + number % 3))
    for statistic in (lambda means: means[0], lambda means: means[1] - means[0] ** 2):
        value, error = batches.estimate(integrals, statistic)
        assert np.sqrt(np.mean(error**2)) == pytest.approx(value.std(), rel=0.2)


def shear_flow(mesh):
    z = fd.Function(flow_space(mesh, "3/2"))
    return lps.NavierStokes(z, nu=0.1, stabilization=lps.OneLevelLPS())


@pytest.mark.mpi
def test_reynolds_stresses_as_fields_and_in_wall_units():
    mesh = fd.RectangleMesh(2, 4, 1, 2, quadrilateral=True)
    flow, t, y = shear_flow(mesh), fd.Constant(0.0), fd.SpatialCoordinate(mesh)[1]
    velocity = y * (2 - y) * as_vector([20 + 2 * sin(t), (y - 1) * sin(t)])
    profiles, fields = lps.FlowStatistics(flow, over="x"), lps.FlowStatistics(flow)
    for time in np.linspace(0, 4 * np.pi, 41):
        t.assign(time)
        flow.velocity.interpolate(velocity)
        profiles.update(time)
        fields.update(time)
    assert lps.Probe(fields.reynolds_stress.value, (0.3, 0.5))() == pytest.approx(
        0.75**2 * np.array([[2, -0.5], [-0.5, 0.125]])
    )
    assert lps.Probe(fields.velocity.value, (0.3, 0.5))() == pytest.approx([15, 0], abs=1e-12)
    assert lps.Probe(fields.velocity.error, (0.3, 0.5))()[0] > 0.1
    wall = profiles.in_wall_units()
    assert wall.friction_velocity.value == pytest.approx(2)
    distance = wall.y_plus / 20
    bump = distance * (2 - distance)
    assert (distance[0], distance[-1]) == pytest.approx((0, 1))
    assert wall.velocity.value == pytest.approx(10 * bump, abs=1e-12)
    assert wall.rms.value[:, 0] == pytest.approx(bump / np.sqrt(2), abs=1e-7)
    assert wall.shear_stress.value == pytest.approx(bump**2 * (1 - distance) / 4, abs=1e-12)
    assert wall.bulk_velocity.value == pytest.approx(20 / 3)
    assert profiles.in_wall_units("upper", friction_velocity=1).y_plus[-1] == pytest.approx(20)


@pytest.mark.mpi
def test_a_spectrum_has_each_waves_energy_in_its_shell():
    def spectrum(mesh, **keywords):
        x, y = fd.SpatialCoordinate(mesh)
        return lps.EnergySpectrum(velocity_on(mesh, 6, as_vector([2 * sin(3 * x) * cos(4 * y), sin(y)])), **keywords)

    box = fd.PeriodicSquareMesh(10, 10, 2 * np.pi, quadrilateral=True)
    whole = spectrum(box)
    expected = np.zeros((len(whole.wavenumbers), 2))
    expected[5, 0], expected[1, 1] = 0.5, 0.25
    assert whole.wavenumbers[:3] == pytest.approx([0, 1, 2])
    assert whole() == pytest.approx(expected, abs=1e-5)
    assert spectrum(fd.SquareMesh(5, 5, np.pi), mirrored=True)() == pytest.approx(expected, abs=1e-3)
    line = sampled(lps.Mean(spectrum(box, at={"y": 0.5})), [0, 1])
    assert line.value[[3, 0], [0, 1]] == pytest.approx([np.cos(2) ** 2, np.sin(0.5) ** 2 / 2], abs=1e-4)


def test_the_q_criterion_is_positive_in_a_vortex_and_negative_in_strain():
    mesh = coarse_mesh("triangle", 2)
    x, y = fd.SpatialCoordinate(mesh)
    flows = [velocity_on(mesh, 1, as_vector(components)) for components in ((-2 * y, 2 * x), (x, -y), (y, 0))]
    assert [fd.assemble(lps.q_criterion(u) * fd.dx) for u in flows] == pytest.approx([4, -1, 0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda u: lps.Mean(u, over="xz"), "letters of 'xy'"),
        (lambda u: lps.Mean(u, bins=3), "Name the homogeneous ones"),
        (lambda u: lps.Mean(3.0), "UFL expression or a function"),
        (lambda u: lps.Mean(lambda: 1, over="x"), "Leave out `over`"),
        (lambda u: lps.Mean(u, start=2).value, "begins at t = 2"),
        (lambda u: lps.EnergySpectrum(u, at={"y": 3}), "y = 3 is outside"),
        (lambda u: lps.EnergySpectrum(u, points=5000), "fewer `points`"),
        (lambda u: lps.FlowStatistics(u), "needs a built-in flow"),
        (lambda u: lps.q_criterion(u[0]), "needs a velocity"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(lps.InputError, match=words):
        make(fd.Function(fd.VectorFunctionSpace(coarse_mesh("triangle", 2), "CG", 1)))


def test_a_tape_does_not_take_a_mean_for_a_constant():
    mean = sampled(lps.Mean(lambda: 2.0), [0, 1])
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            with pytest.raises(lps.InputError, match=r"cannot follow lps\.Mean"):
                mean.estimate()
            with pyadjoint.stop_annotating():
                assert mean.value == 2
        finally:
            pyadjoint.pause_annotation()


@pytest.mark.slow
def test_statistics_survive_a_resume_on_other_ranks(folder):
    script = ROOT / "tests/support/stored_statistics.py"
    run(*PYTHON, script, "whole", 0.5, cwd=folder)
    for ranks, t_end in ((2, 0.02), (3, 0.3), (1, 0.5)):
        run(*PYTHON, script, "pieces", t_end, cwd=folder, ranks=ranks)
    whole, pieces = (np.load(folder / f"{name}.npz") for name in ("whole", "pieces"))
    for name in whole:
        assert np.abs(whole[name]).max() > 0
        assert pieces[name] == pytest.approx(whole[name], abs=1e-6 * np.abs(whole[name]).max())
    snapshot = max(folder.glob("pieces/fields/*.vtu")).read_bytes()
    assert all(
        f'Name="{name}"'.encode() in snapshot
        for name in ("fields_reynolds_stress", "mean_pressure", "mean_long_3", "Q")
    )
    assert "the mean of something else" in run(*PYTHON, script, "pieces", 0.6, "y", cwd=folder, status=1)
