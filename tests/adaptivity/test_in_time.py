"""`AdaptiveMeshStepper`: its accuracy, what it carries from mesh to mesh, and its runs."""

import gc
import json
import shutil
import signal
import weakref

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, PYTHON, ROOT, rows_in, run, start, wait_for
from firedrake import dx, pi
from problems import cavity, coarse_mesh, flow_space, warned

import firedrake_lps as lps
from firedrake_lps import backend

SLOW = pytest.mark.slow
SCRIPT = ROOT / "tests/support/adaptive_run.py"


def hump(mesh, t):
    """A periodic one, which crosses the seam of the unit square."""
    x, y = fd.SpatialCoordinate(mesh)
    return fd.exp(-(fd.sin(pi * (x - 0.8 - t)) ** 2 + fd.sin(pi * (y - 0.5 - t / 2)) ** 2) / 0.02)


def carried_hump(mesh, **keywords):
    c = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(hump(mesh, 0))
    return lps.ConvectionDiffusion(c, nu=0, wind=(1, 0.5), **keywords)


def hump_stepper(scheme=None, dt=0.005, build=carried_hump, **keywords):
    keywords = {"max_unknowns": 2500, "adapt_every": 10} | keywords
    return lps.AdaptiveMeshStepper(
        build, fd.PeriodicUnitSquareMesh(3, 3), scheme or lps.CrankNicolson(), dt, **keywords
    )


def advance(stepper, steps):
    for _ in range(steps):
        stepper.advance()
    return stepper


def error_of(stepper):
    return fd.assemble((stepper.model.state - hump(stepper.model.mesh, stepper.t)) ** 2 * dx(degree=8)) ** 0.5


@SLOW
@pytest.mark.mpi
def test_the_mesh_follows_a_hump_across_a_seam_and_keeps_its_total():
    stepper = hump_stepper(dt=0.002, adapt_every=20, rtol=1e-12)
    total, first = fd.assemble(stepper.model.state * dx), weakref.ref(stepper.model)
    for _ in range(120):
        stepper.advance()
        assert 1800 < stepper.model.state.function_space().dim() <= 2500
    assert stepper.mesh_changes > 5
    assert fd.assemble(stepper.model.state * dx) == pytest.approx(total, rel=1e-10)
    uniform = lps.TimeStepper(carried_hump(lps.refine(fd.PeriodicUnitSquareMesh(22, 22))), lps.CrankNicolson(), 0.002)
    assert uniform.model.state.function_space().dim() > 3 * 2500
    assert error_of(stepper) < error_of(advance(uniform, 120))
    gc.collect()
    assert first() is None


@SLOW
def test_by_default_the_mesh_changes_as_often_as_a_feature_on_a_circle_needs():
    def hill(mesh, t):
        x, y = fd.SpatialCoordinate(mesh)
        return fd.exp(-((x - 0.5 - 0.3 * np.cos(t)) ** 2 + (y - 0.5 - 0.3 * np.sin(t)) ** 2) / 0.002)

    def build(mesh):
        c, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(hill(mesh, 0)), fd.SpatialCoordinate(mesh)
        bcs = fd.DirichletBC(c.function_space(), 0, "on_boundary")
        return lps.ConvectionDiffusion(c, nu=0, wind=fd.as_vector([0.5 - y, x - 0.5]), bcs=bcs)

    adaptive = lps.AdaptiveMeshStepper(build, coarse_mesh("triangle", 3), lps.CrankNicolson(), 0.01, max_unknowns=2000)
    uniform = lps.TimeStepper(build(lps.refine(coarse_mesh("triangle", 20))), lps.CrankNicolson(), 0.01)
    errors = [fd.errornorm(hill(advance(s, 200).model.mesh, s.t), s.model.state) for s in (adaptive, uniform)]
    assert uniform.model.state.function_space().dim() > 3 * 2000
    assert errors[0] < errors[1]
    assert 2 < adaptive.mesh_changes < 12


@SLOW
def test_the_corners_of_a_driven_lid_do_not_draw_all_cells():
    keywords = {"max_unknowns": 4000, "adapt_every": 4, "rtol": 1e-3}
    stepper = lps.AdaptiveMeshStepper(
        lambda mesh: cavity(0, mesh=mesh), coarse_mesh("triangle", 2), lps.BDF2(), 0.5, **keywords
    )
    x, y = advance(stepper, 40).model.mesh.coordinates.dat.data_ro.T
    assert np.mean(np.hypot(np.minimum(x, 1 - x), 1 - y) < 0.002) < 0.1


@pytest.mark.mpi
def test_a_resume_remembers_where_the_solution_has_been_rough(folder):
    first, resumed = (hump_stepper(adapt_every=30) for _ in range(2))
    for stepper in (first, resumed):
        lps.run(stepper, 0.1, folder, resume=True, fields_every=0, progress=False)
    wanted, found = (fd.assemble(fd.exp(s.roughness.logarithms / 4) * dx) for s in (first, resumed))
    assert resumed.roughness.checks == first.roughness.checks == 4
    assert found == pytest.approx(wanted, rel=1e-12)


@SLOW
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (lps.BDF2(), 2),
        (lps.CrankNicolson(), 2),
        (lps.SemiImplicitCrankNicolson(), 2),
        (lps.ESDIRK4(), 3),
    ],
)
def test_a_scheme_keeps_its_order_though_the_mesh_changes_every_few_steps(scheme, order):
    def build(mesh):
        """The first field is a polynomial in space, so its error is the scheme's. The second one moves the mesh."""
        space, t = fd.FunctionSpace(mesh, "CG", 2), fd.Constant(0.0)
        z, (x, y) = fd.Function(space * space), fd.SpatialCoordinate(mesh)
        (a, b), (v, w) = fd.split(z), fd.TestFunctions(z.function_space())
        front = fd.tanh(20 * (x - 0.2 - t / 2))
        form = (lps.Dt(a) + a - (1 + y**2) * (3 * fd.cos(3 * t) + fd.sin(3 * t))) * v + (
            lps.Dt(b) + 10 * (1 - front**2)
        ) * w
        z.subfunctions[1].interpolate(front)
        return lps.Model(z, form * dx(degree=6), time=t)

    errors, counts = [], (8, 16, 32)
    for count in counts:
        keywords = {"max_unknowns": 4000, "adapt_every": 4, "rtol": 1e-12}
        stepper = lps.AdaptiveMeshStepper(build, coarse_mesh("triangle", 2), scheme, 1 / count, **keywords)
        probe = lps.Probe(stepper.model.state.subfunctions[0], (0.5, 0))
        # The largest over time, since the error at one time can pass through zero.
        errors.append(max(abs(np.sin(3 * advance(stepper, 1).t) - probe()) for _ in range(count)))
        assert stepper.mesh_changes >= count // 8
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] > order - 0.25


@pytest.mark.parametrize(
    ("scheme", "pair"), [(lps.CrankNicolson(), "2/2"), pytest.param(lps.BDF2(), "2/1", marks=SLOW)]
)
def test_a_force_shows_no_spike(scheme, pair):
    def build(mesh):
        z, (x, y) = fd.Function(flow_space(mesh, pair)), fd.SpatialCoordinate(mesh)
        stream = 0.05 * fd.exp(-((x - 0.4) ** 2 + (y - 0.45) ** 2) / 0.012)
        z.subfunctions[0].interpolate(fd.as_vector([1 + stream.dx(1), -stream.dx(0)]))
        bcs = fd.DirichletBC(z.function_space().sub(0), fd.Constant((1, 0)), (1, 3, 4))
        return lps.NavierStokes(z, nu=1e-3, bcs=bcs, outflow=2)

    keywords = {"max_unknowns": 4000, "adapt_every": 1000, "consistent_start": True}
    stepper = advance(lps.AdaptiveMeshStepper(build, coarse_mesh("triangle", 3), scheme, 0.002, **keywords), 30)
    readers = lps.BoundaryForce(stepper, 3), lps.Probe(stepper.model.pressure, (0.46, 0.45))
    stepper.dt = 2e-5  # a spike would grow like one over this

    def readings(steps):
        return np.array([[advance(stepper, 1) and readers[0]()[1], readers[1]()] for _ in range(steps)])

    before = readings(12)
    assert stepper.adapt()
    after = readings(6)
    assert np.abs(after - before[-1]).max() < 0.05 * abs(before[-1, 1])


@SLOW
@pytest.mark.mpi
def test_a_bounded_front_keeps_its_bounds_and_total_under_steps_that_adapt():
    def build(mesh):
        c = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.conditional(hump(mesh, 0) > 0.05, 1, 0))
        return lps.ConvectionDiffusion(c, nu=0, wind=(1, 0.5), bounds=(0, 1))

    stepper = hump_stepper(build=build, max_unknowns=1000, adapt_every=5, max_courant=1, rtol=1e-10)
    total = fd.assemble(stepper.model.state * dx)
    advance(stepper, 20)
    assert stepper.mesh_changes > 1
    assert stepper.model.formulation.fields[0].extremes() == pytest.approx((0, 1), abs=1e-2)
    assert fd.assemble(stepper.model.state * dx) == pytest.approx(total, rel=1e-6)


@SLOW
@pytest.mark.mpi
def test_what_a_callback_has_changed_goes_along_and_the_rest_is_built_anew():
    def build(mesh):
        space = fd.FunctionSpace(mesh, "CG", 2)
        source, shape, decay = fd.Function(space), fd.Function(space).interpolate(hump(mesh, 0.3)), fd.Constant(0.0)
        model = carried_hump(mesh, forcing=source + 1e-9 * shape, reaction=decay)
        model.own = source, shape, decay
        return model

    stepper = hump_stepper(build=build)
    source, shape, decay = stepper.model.own
    probe = lps.Probe(source * decay + stepper.model.time, (0.5, 0.5))
    source.assign(2)
    decay.assign(3)
    assert advance(stepper, 15).mesh_changes > 0
    assert probe() == pytest.approx(6 + stepper.t)
    shape = stepper.model.own[1]
    anew = fd.Function(shape.function_space()).interpolate(hump(stepper.model.mesh, 0.3))
    np.testing.assert_array_equal(shape.dat.data_ro, anew.dat.data_ro)


@pytest.mark.mpi
def test_diagnostics_follow_the_mesh_or_say_that_they_cannot(folder, caplog):
    stepper = hump_stepper(dt=0.0025, adapt_every=20)
    first = stepper.model
    averages = {"mean": lps.TimeAverage(first.state), "square": lps.Mean(first.state**2)}
    averages["spectrum"] = lps.Mean(lps.EnergySpectrum(first.state, points=64))
    columns = {"probe": lps.Probe(first.state, (0.9, 0.55)), "stale": lambda: fd.assemble(first.state * dx)}
    stranded = lps.Probe(first.state.copy(deepcopy=True), (0.9, 0.55))
    snapshot = stepper.snapshot()
    lps.run(
        stepper, 0.2, folder, columns=columns, averages=averages, fields={"slope": first.state.dx(0)}, progress=False
    )
    history, mesh = lps.read_history(folder), stepper.model.mesh
    t = history["t"]
    exact = np.exp(-(np.sin(np.pi * (0.1 - t)) ** 2 + np.sin(np.pi * (0.05 - t / 2)) ** 2) / 0.02)
    assert history["probe"] == pytest.approx(exact, abs=0.02)
    assert lps.Probe(averages["mean"].mean, (0.9, 0.55))() == pytest.approx(np.trapezoid(exact, t) / 0.2, rel=0.03)
    square = fd.assemble(hump(mesh, 0) ** 2 * dx(degree=8))
    assert fd.assemble(averages["square"].value * dx) == pytest.approx(square, rel=0.02)
    assert 2 * np.pi * averages["spectrum"].value.sum() == pytest.approx(square / 2, rel=0.02)
    assert history["unknowns"][-1] == stepper.model.state.function_space().dim()
    assert np.isnan(history["stale"][-1])
    assert warned(caplog, "the column 'stale' is NaN")
    with pytest.raises(lps.InputError, match="has stayed behind"):
        stranded()
    with pytest.raises(lps.InputError, match="mesh has changed since this snapshot"):
        stepper.rewind(snapshot)


def test_no_kernel_is_compiled_after_the_first_change():
    stepper = advance(hump_stepper(), 5)
    libraries = backend.Toolchain.of(fd.COMM_WORLD)._libraries
    known = len(libraries)
    assert advance(stepper, 30).mesh_changes > 2
    assert len(libraries) == known


@pytest.mark.mpi
def test_what_no_other_mesh_could_take_over_is_refused():
    def build(mesh):
        c = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        return lps.ConvectionDiffusion(c, nu=1, wind=(0, 0), bcs=fd.DirichletBC(c.function_space(), 1, 1))

    def stepper(**keywords):
        return lps.AdaptiveMeshStepper(
            build, coarse_mesh("triangle", 2), lps.BDF2(), 0.1, **{"max_unknowns": 99} | keywords
        )

    for keywords, words in [
        ({"max_unknowns": 5}, "already gives 25"),
        ({"max_unknowns": 10**12}, "GB of memory"),
        ({"adapt_every": 0}, "adapt_every"),
    ]:
        with pytest.raises(lps.InputError, match=words):
            stepper(**keywords)
    replaced, moved = stepper(), stepper()
    replaced.model.bcs[0].set_value(2)
    moved.model.mesh.coordinates.dat.data[:] *= 2
    for changed, words in ((replaced, "was given another value"), (moved, "cannot move too")):
        with pytest.raises(lps.InputError, match=words):
            changed.adapt()
    with backend.own_tape(), pytest.raises(lps.InputError, match="tape cannot follow"):
        moved.advance()


def assert_same_history(found, wanted):
    for name in ("unknowns", "kinetic_energy", "force_0", "force_1", "probe", "mean", "profile", "heat_total"):
        offset = 293 if name in ("probe", "mean", "profile") else 0
        assert found[name] - offset == pytest.approx(wanted[name] - offset, rel=1e-3, abs=1e-3 * np.ptp(wanted[name]))


@SLOW
def test_a_run_that_is_killed_resumes_on_other_ranks_across_changes_of_mesh(folder):
    run(*PYTHON, SCRIPT, "whole", 1.6, cwd=folder)
    for ranks, rows in ((2, 12), (3, 26)):
        job = start(*PYTHON, SCRIPT, "parts", 1.6, 0.05, cwd=folder, ranks=ranks)
        wait_for(lambda rows=rows: rows_in(folder / "parts") > rows, job)
        run("pkill", "-KILL", "-s", job.pid, cwd=folder)
        assert job.wait() == -signal.SIGKILL
    run(*PYTHON, SCRIPT, "parts", 1.6, cwd=folder)
    whole, parts = (lps.read_history(folder / name) for name in ("whole", "parts"))
    assert len(set(whole["unknowns"])) > 4
    assert_same_history(parts, whole)
    assert (folder / "parts/fields.pvd").read_text().count("DataSet") == 5
    assert "mesh: adaptive" in run(*CLI, "info", "parts", cwd=folder)
    assert lps.plot_run(folder / "parts").exists()


@SLOW
def test_a_stored_adaptive_run_resumes(folder):
    """It is never regenerated. Its history goes on beyond its checkpoint, as that of a killed run does."""
    shutil.copytree(ROOT / "tests/data/adaptive-format-2", folder / "stored")
    wanted = lps.read_history(folder / "stored")
    run(*PYTHON, SCRIPT, "stored", wanted["t"][-1], cwd=folder)
    found = lps.read_history(folder / "stored")
    assert_same_history(*({name: rows[:16] for name, rows in history.items()} for history in (found, wanted)))
    assert found["probe"] == pytest.approx(wanted["probe"], abs=0.01)  # a later release may choose other meshes


@SLOW
@pytest.mark.mpi
def test_a_resume_refuses_another_kind_of_run_but_takes_another_limit(folder):
    def go(stepper, name, t_end):
        return lps.run(stepper, t_end, folder / name, resume=True, fields_every=0, progress=False)

    def fixed():
        return lps.TimeStepper(carried_hump(lps.refine(fd.PeriodicUnitSquareMesh(3, 3))), lps.CrankNicolson(), 0.005)

    go(hump_stepper(), "adaptive", 0.025)
    go(fixed(), "fixed", 0.005)
    for stepper, name, words in [
        (fixed(), "adaptive", "mesh was 'adaptive'"),
        (hump_stepper(), "fixed", "has a fixed mesh"),
        (hump_stepper(build=lambda mesh: carried_hump(mesh, forcing=1)), "adaptive", "another problem"),
    ]:
        with pytest.raises(lps.CheckpointError, match=words):
            go(stepper, name, 0.1)
    assert go(hump_stepper(max_unknowns=1000), "adaptive", 0.075)["last"]["unknowns"] <= 1000


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        "cavity --re 1000 --steady --adapt-tolerance 1e-3",
        "cavity --re 1000 --t-end 0.5 --adapt-every 4",
        "cylinder --t-end 0.05 --adapt-every 4",
        "step --re 100 --t-end 4 --adapt-every 4",
    ],
)
def test_the_command_adapts_and_resumes(folder, options):
    run(*CLI, "run", *options.split(), "--adapt", "--max-unknowns", 6000, "--output", "run", cwd=folder)
    summary = json.loads((folder / "run/summary.json").read_text())
    assert 1000 < summary["last"]["unknowns"] <= 6000
    if "--steady" in options:
        assert summary["results"]["goal"] == pytest.approx(summary["last"]["kinetic_energy"])
        error = summary["results"]["goal"] / 0.044503 - 1  # against Bruneau and Saad's
        assert 0.5 < summary["results"]["estimated_error"] / abs(error) < 2
    run(*CLI, "resume", "run", "--t-end", summary["t"] + 5 * summary["settings"]["dt"], cwd=folder)
    assert rows_in(folder / "run") == summary["step"] + 6


@pytest.mark.parametrize(
    ("options", "words"),
    [({"max_unknowns": 5000}, "needs --adapt"), ({"adapt": True, "cells": 8}, "--cells chooses a fixed mesh")],
)
def test_options_that_would_be_ignored_are_refused(options, words):
    with pytest.raises(lps.InputError, match=words):
        lps.Cavity.resolved(**options)


@pytest.mark.parametrize(("case", "pair"), [(lps.CubicCavity, "2/2"), (lps.Cavity, "1/1")])
def test_a_case_adapts_with_a_low_degree_on_simplices(case, pair):
    case = case.resolved(adapt=True, pair=pair)
    mesh = lps.refine(case.coarse_mesh()[0])
    default = cavity(0, pair, mesh=mesh).stabilization
    assert case.model_on(mesh).stabilization.projection.allow_unstable == default.projection.allow_unstable is True


def test_a_users_own_model_is_not_passed_over():
    class Own(lps.Cavity):
        def model(self):
            return super().model()

    with pytest.raises(lps.InputError, match="Own makes its own model"):
        Own(adapt=True)
