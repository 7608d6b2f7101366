"""Runs whose step changes: by hand, by a tolerance, and across a resume."""

import json
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from problems import cavity, distance

import firedrake_lps as lps
from firedrake_lps.cli import main

QUIET = {"progress": False, "fields_every": 0}


def stepper(scheme=lps.BDF2, dt=0.1, **keywords):
    return lps.TimeStepper(cavity(4), scheme(), dt, **keywords)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.CrankNicolson, lps.BDF2, lps.ESDIRK4])
def test_a_resumed_run_takes_the_steps_of_the_uninterrupted_one(folder, scheme):
    lps.run(whole := stepper(scheme, tolerance=1e-3), 1.3, folder / "whole", **QUIET)

    def stop(run):
        if run.step in (1, 4, 5) and fd.COMM_WORLD.rank == 0:
            (folder / "parts/STOP").touch()

    for _ in range(3):
        with pytest.raises(lps.RunStopped):
            lps.run(stepper(scheme, tolerance=1e-3), 1.3, folder / "parts", resume=True, callbacks=[stop], **QUIET)
    lps.run(part := stepper(scheme, tolerance=1e-3), 1.3, folder / "parts", resume=True, **QUIET)
    times = [lps.read_history(folder / name)["t"].tolist() for name in ("whole", "parts")]
    assert (times[1], times[1][-1]) == (times[0], 1.3)
    assert distance(whole.model.state, part.model.state) < 1e-5


@pytest.mark.slow
def test_a_step_that_was_changed_by_hand_survives_a_resume(folder):
    def halve(run):
        run.dt = 0.05 if run.step == 2 else run.dt

    lps.run(stepper(), 0.3, folder, callbacks=[halve], **QUIET)
    lps.run(stepper(), 0.4, folder, resume=True, callbacks=[halve], **QUIET)
    with pytest.raises(lps.CheckpointError, match=r"set stepper\.dt = 0\.2"):
        lps.run(stepper(dt=0.2), 0.6, folder, resume=True, **QUIET)
    for t_end in (0.6, 0.8):
        (resumed := stepper(dt=0.2)).dt = 0.2
        lps.run(resumed, t_end, folder, resume=True, **QUIET)
    steps, direct = [0.1, 0.1, 0.05, 0.05, 0.05, 0.05, 0.2, 0.2], stepper()
    assert np.diff(lps.read_history(folder)["t"]) == pytest.approx(steps)
    for direct.dt in steps:
        direct.advance()
    assert distance(direct.model.state, resumed.model.state) < 1e-5


@pytest.mark.parametrize(("tolerance", "expected"), [(1e-2, [0, 0.25, 0.5, 0.7]), (None, [0, 0.3, 0.5, 0.7])])
def test_fields_at_intervals_of_time(folder, tolerance, expected):
    lps.run(stepper(tolerance=tolerance), 0.7, folder, fields_interval=0.25, progress=False)
    snapshots = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    assert [float(entry.get("timestep")) for entry in snapshots] == pytest.approx(expected, abs=1e-15)


def test_a_users_column_named_dt_stays_theirs(folder):
    lps.run(stepper(), 0.1, folder, columns={"dt": lambda: 7.0}, **QUIET)
    assert lps.read_history(folder)["dt"].tolist() == [7, 7]


def test_start_from_says_that_it_resets_the_time_or_keeps_it(folder, caplog):
    lps.run(stepper(), 0.2, folder / "first", **QUIET)
    lps.start_from(cavity(4), folder / "first")
    assert "t = 0.2 becomes that of t = 0." in caplog.text
    second = stepper(dt=0.05)
    lps.run(
        second,
        0.3,
        folder / "second",
        initial=lambda: lps.start_from(second.model, folder / "first", keep_time=True),
        **QUIET,
    )
    lps.run(stepper(dt=0.05), 0.35, folder / "second", resume=True, **QUIET)
    assert lps.read_history(folder / "second")["t"] == pytest.approx([0.2, 0.25, 0.3, 0.35])


@pytest.mark.slow
def test_the_command_changes_steps(folder):
    job = str(folder / "run")
    assert main(["run", "cavity", "--cells", "4", "--t-end", "0.1", "--fields-every", "0", "--output", job]) == 0
    assert main(["resume", job, "--t-end", "0.3", "--dt", "0.1"]) == main(["resume", job, "--t-end", "0.4"]) == 0
    assert lps.read_history(job)["t"] == pytest.approx([0, 0.05, 0.1, 0.2, 0.3, 0.4])
    assert main(["resume", job, "--t-end", "1.234", "--tolerance", "1e-3"]) == 0
    assert json.loads((folder / "run/summary.json").read_text())["t"] == 1.234
    assert main(["resume", job, "--t-end", "1.4", "--tolerance", "0"]) == 0
    assert lps.read_history(job)["t"][-3:] == pytest.approx([1.234, 1.334, 1.434])


def test_averages_and_spectra_of_unequal_steps():
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.1, 600))
    assert lps.main_frequency(t, np.sin(2 * np.pi * 0.61 * t)) == pytest.approx(0.61, rel=1e-3)
    assert lps.spectrum(t, 3 * np.sin(2 * np.pi * 0.61 * t), padding=16)[1].max() == pytest.approx(3, rel=5e-3)
    average = lps.TimeAverage(pressure := cavity(4).pressure)
    for time in t[:20]:
        pressure.assign(time)
        average.update(time)
    assert average.mean.dat.data_ro == pytest.approx((t[0] + t[19]) / 2)
