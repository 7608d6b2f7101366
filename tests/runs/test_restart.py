"""`lps.run` from a script: what a checkpoint restores, and what it refuses."""

import json
from xml.etree import ElementTree

import firedrake as fd
import h5py
import numpy as np
import pytest
from problems import cavity, coarse_mesh, distance, flow_space, smooth_flow
from tiers import with_slow

import firedrake_lps as lps

pytestmark = pytest.mark.mpi
COMM = fd.COMM_WORLD
QUIET = {"progress": False, "fields_every": 0}


def graded():
    coarse = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    coarse.coordinates.dat.data[:] **= 1.5
    return lps.refine(coarse, 2)


def curved():
    return lps.refine(fd.UnitDiskMesh(0), curves={1: lambda x: x / np.linalg.norm(x, axis=1, keepdims=True)})


SETUPS = {
    "graded": (graded, "2/2", 0),
    "curved": (curved, "2/1", 0),
    "periodic": (lambda: lps.refine(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True)), "2/2", 0),
    "cube": (lambda: lps.refine(fd.UnitCubeMesh(2, 2, 2, hexahedral=True)), "1/1", 0),
    "tetrahedra": (lambda: fd.UnitCubeMesh(2, 2, 2), "2/1", 0),
    "enriched-triangles": (lambda: fd.UnitSquareMesh(4, 4), "1b/1b", 0),
    "enriched-quadrilaterals": (lambda: fd.UnitSquareMesh(4, 4, quadrilateral=True), "1b/1b", 1e-12),
}


def stirred(setup):
    make_mesh, pair, _ = SETUPS[setup]
    space, x = flow_space(mesh := make_mesh(), pair), fd.SpatialCoordinate(mesh)
    wave = (lambda s: 4 * s**2) if setup == "tetrahedra" else (lambda s: fd.sin(2 * fd.pi * s))
    forcing = fd.as_vector([wave(x[(axis + 1) % len(x)]) for axis in range(len(x))])
    bcs = [] if setup == "periodic" else fd.DirichletBC(space.sub(0), 0, "on_boundary")
    method = lps.ReducedSUPG() if setup == "tetrahedra" else None
    flow = lps.NavierStokes(fd.Function(space), nu=0.01, forcing=forcing, bcs=bcs, stabilization=method)
    return lps.TimeStepper(flow, lps.BDF2(), 0.1, rtol=1e-12), {"u": lps.TimeAverage(flow.velocity)}


def difference(a, b):
    """Compare sorted values, since two meshes may be partitioned differently. Misplaced ones spoil the next step."""
    a, b = ([np.sort(np.concatenate(COMM.allgather(dat.data_ro)), axis=0) for dat in f.dat] for f in (a, b))
    return max(np.abs(x - y).max() for x, y in zip(a, b, strict=True))


@pytest.mark.parametrize("setup", with_slow(SETUPS, "enriched-quadrilaterals", "tetrahedra"))
def test_a_resumed_run_is_the_uninterrupted_one(folder, setup):
    (first, first_averages), (second, second_averages) = stirred(setup), stirred(setup)
    lps.run(first, 0.2, folder, averages=first_averages, **QUIET)
    lps.run(second, 0.2, folder, resume=True, averages=second_averages, **QUIET)
    assert (second.step, second.t) == (2, 0.2)
    assert difference(first.model.state, second.model.state) <= SETUPS[setup][2]

    lps.run(second, 0.3, folder, resume=True, averages=second_averages, **QUIET)
    first.advance()
    first_averages["u"].update(first.t)
    assert difference(first.model.state, second.model.state) < 1e-10
    assert difference(first_averages["u"].mean, second_averages["u"].mean) < 1e-10


def stepper(cells=4, dt=0.1, scheme=lps.CrankNicolson, **keywords):
    return lps.TimeStepper(cavity(cells, **keywords), scheme(), dt)


def test_stock_tools_read_a_checkpoint(folder):
    run = stepper()
    lps.run(run, 0.3, folder, checkpoint_every=1, keep_checkpoints=2, **QUIET)
    paths = sorted(folder.glob("checkpoints/*"))
    assert [path.name for path in paths] == ["step_00000002.h5", "step_00000003.h5"]
    with fd.CheckpointFile(str(paths[-1]), "r") as file:
        mesh = file.load_mesh()
        for name, field in run.model.fields.items():
            assert fd.norm(file.load_function(mesh, name)) == pytest.approx(fd.norm(field), rel=1e-13)
    with h5py.File(paths[-1], locking=False) as file:
        metadata = json.loads(file["firedrake_lps/metadata"][()])
        assert (file["firedrake_lps"].attrs["format_version"], metadata["step"], metadata["settings"]["dt"]) == (
            2,
            3,
            0.1,
        )


def test_another_problem_is_refused_by_name(folder):
    lps.run(stepper(), 0.1, folder, **QUIET)
    history = (folder / "history.csv").read_text()
    moved = lps.refine(fd.RectangleMesh(2, 2, 1, 1.5, quadrilateral=True))
    others = {
        "nu was 0.01 and is now 0.02": {"nu": 0.02},
        "dt was 0.1": {"dt": 0.05},
        "scheme was 'crank-nicolson'": {"scheme": lps.BDF2},
        "cells was 16 and is now 64": {"cells": 8},
        "spaces: pressure": {"pair": "2/1"},
        "delta0": {"stabilization": lps.GradientLPS(delta0=7)},
        "the equations": {"forcing": (0, 1)},
        "mesh differ": {"mesh": moved},
    }
    for cause, change in others.items():
        with pytest.raises(lps.CheckpointError, match=cause):
            lps.run(stepper(**change), 0.2, folder, resume=True, **QUIET)
    with pytest.raises(lps.InputError, match="already holds a run"):
        lps.run(stepper(), 0.2, folder, **QUIET)
    assert (folder / "history.csv").read_text() == history


def test_a_slight_change_is_noticed_on_triangles(folder):
    lps.run(stepper(shape="triangle", reaction=1.0), 0.1, folder, **QUIET)
    with pytest.raises(lps.CheckpointError, match="the equations"):
        lps.run(stepper(shape="triangle", reaction=1.0001), 0.2, folder, resume=True, **QUIET)


@pytest.mark.slow
def test_a_checkpoint_starts_a_run_on_a_finer_mesh_at_another_reynolds_number(folder):
    coarse, fine = stepper(), cavity(8, nu=1e-3)
    lps.run(coarse, 0.2, folder, **QUIET)
    lps.start_from(fine, folder)
    points = [(0.3, 0.8), (0.71, 0.2)]
    assert lps.Probe(fine.state, points)() == pytest.approx(lps.Probe(coarse.model.state, points)(), abs=1e-12)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shapes", "pair"),
    [
        (("triangle", "quadrilateral"), "2/2"),
        (("hexahedron", "tetrahedron"), "2/1"),
    ],
)
def test_a_state_moves_to_an_unrelated_mesh_as_firedrake_would_move_it(folder, shapes, pair):
    source, target = (cavity(0, pair, mesh=coarse_mesh(shape, n)) for shape, n in zip(shapes, (3, 4), strict=True))
    for field, value in zip(source.state.subfunctions, smooth_flow(source.mesh), strict=True):
        field.interpolate(value)
    lps.run(lps.TimeStepper(source, lps.ImplicitEuler(), 0.1), 0, folder, **QUIET)
    lps.start_from(target, folder)
    for old, new in zip(source.state.subfunctions, target.state.subfunctions, strict=True):
        assert distance(new, new.copy(deepcopy=True).interpolate(old)) < 1e-12
    target.mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(lps.CheckpointError, match="does not cover"):
        lps.start_from(target, folder)


def test_every_step_stands_once_after_a_crash_that_left_half_a_line(folder):
    def crash(stepper):
        if stepper.step == 6:
            raise RuntimeError("crash")

    options = {"checkpoint_every": 3, "fields_every": 1, "progress": False, "resume": True}
    with pytest.raises(RuntimeError, match="crash"):
        lps.run(stepper(), 0.8, folder, callbacks=[crash], **options)
    if COMM.rank == 0:
        with (folder / "history.csv").open("a") as file:
            file.write("6,0.6,0.01")
    lps.run(stepper(), 0.8, folder, **options)
    assert lps.read_history(folder)["step"].tolist() == list(range(9))
    snapshots = list(ElementTree.parse(folder / "fields.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in snapshots] == pytest.approx(np.arange(9) / 10)
    assert all((folder / entry.get("file")).exists() for entry in snapshots)


@pytest.mark.slow
def test_columns_callbacks_and_the_data_that_they_change(folder):
    def make():
        mesh = cavity(4).mesh
        push = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
        run = stepper(forcing=push)
        extras = {
            "columns": {"u": lps.Probe(run.model.velocity, (0.5, 0.9))},
            "callbacks": [lambda s: push.interpolate(s.model.velocity)],
        }
        return run, extras | QUIET

    whole, options = make()
    lps.run(whole, 0.4, folder / "whole", **options)
    for t_end in (0.2, 0.4):
        part, options = make()
        lps.run(part, t_end, folder / "parts", resume=True, **options)
    assert distance(whole.model.state, part.model.state) < 1e-5
    assert lps.read_history(folder / "parts")["u_0"][-1] == lps.Probe(part.model.velocity, (0.5, 0.9))()[0]


def test_a_step_that_fails_leaves_a_checkpoint_of_the_last_good_state(folder):
    t = fd.Constant(0.0)
    run = stepper(forcing=fd.as_vector([fd.sqrt(0.25 - t), 0]), time=t)
    with pytest.raises(lps.ConvergenceError, match=r"step 3 .*NaN"):
        lps.run(run, 1, folder, **QUIET)
    assert (folder / "checkpoints/step_00000002.h5").exists()
    assert json.loads((folder / "summary.json").read_text())["status"] == "failed"
    assert np.isfinite(fd.norm(run.model.state))
