"""Observed orders, extrapolated values and error bars."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, finish, rows_in, run, start, wait_for

import firedrake_lps as lps

ORDERS = {"usual_order": 2, "highest_order": 4}


@pytest.mark.parametrize("order", [1, 1.5, 2, 4])
@pytest.mark.parametrize("runs", [3, 4])
def test_a_power_law_gives_its_order_and_its_limit(order, runs):
    values = 7 - 3 * 0.5 ** (order * np.arange(runs))
    found = lps.Convergence.of(values, **ORDERS)
    assert (found.order, found.extrapolated, found.is_asymptotic) == (pytest.approx(order), pytest.approx(7), True)
    assert abs(values[-1] - 7) < found.error < 7 * abs(values[-1] - 7)


@pytest.mark.parametrize("values", [(1, 2, 1.5), (1, 2, 4), (1, 2, 2.9), (1, 2, 2.001), (1, 2, 2), (0, 1, 1.5, 1.55)])
def test_values_that_swing_grow_or_change_their_order_are_not_extrapolated(values):
    found = lps.Convergence.of(values, **ORDERS)
    assert (found.is_asymptotic, found.extrapolated) == (False, None)
    assert found.error >= abs(values[-1] - values[-2])


def test_a_value_that_does_not_change_is_converged():
    assert dataclasses.astuple(lps.Convergence.of([0.0] * 3, **ORDERS))[1:] == (None, 0, 0, True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cooling(lps.Case):
    """A sine decays by diffusion, to exp(-pi^2 t / re)."""

    re: float = 10.0
    dt: float = 0.25
    t_end: float = 0.9
    pair: str = "1/1"
    cells: int = 8

    def model(self):
        space = fd.FunctionSpace(fd.UnitIntervalMesh(self.cells), "CG", 1)
        c = fd.Function(space).interpolate(fd.sin(fd.pi * fd.SpatialCoordinate(space.mesh())[0]))
        bcs = fd.DirichletBC(space, 0, "on_boundary")
        return lps.ConvectionDiffusion(c, nu=1 / self.re, wind=(0,), bcs=bcs, stabilization=lps.Galerkin())

    def report(self, flow, folder):
        return {"peaks": [lps.Probe(flow.state, (0.5,))()], "word": "no number"}


@pytest.mark.mpi
def test_a_study_finds_the_exact_value_within_its_bar_and_goes_on_with_more_runs(folder):
    exact, quiet = np.exp(-(np.pi**2) / 10), {"fields_every": 0, "progress": False}  # the first run ends at t = 1
    peak = lps.convergence_study(Cooling(), folder, **quiet)["peaks 0"]
    assert peak.order == pytest.approx(2, abs=0.05)
    assert abs(peak.extrapolated - exact) < 0.02 * abs(peak.values[-1] - exact) < 0.02 * peak.error
    with pytest.raises(lps.InputError, match="already holds a run"):
        lps.convergence_study(Cooling(), folder, **quiet)
    with pytest.raises(lps.InputError, match="another study: re was 10"):
        lps.convergence_study(Cooling(re=5), folder, resume=True, **quiet)
    written = (folder / "run-3/summary.json").stat().st_mtime_ns
    more = lps.convergence_study(Cooling(), folder, runs=4, resume=True, **quiet)["peaks 0"]
    assert (more.values[:3], (folder / "run-3/summary.json").stat().st_mtime_ns) == (peak.values, written)
    assert abs(more.values[-1] - exact) < more.error < 1.3 * abs(more.values[-1] - exact)
    euler = Cooling(scheme="implicit-euler")
    in_time = lps.convergence_study(euler, folder, refine="step", overwrite=True, **quiet)["peaks 0"]
    assert in_time.order == pytest.approx(1, abs=0.12)
    assert not (folder / "run-4").exists()


@pytest.mark.parametrize(
    ("case", "keywords", "words"),
    [
        (lps.Cavity(), {"runs": 2}, "at least 3"),
        (lps.Cavity(steady=True), {"refine": "step"}, "no step to refine"),
        (lps.Cavity(adapt=True), {}, "Leave out --adapt"),
        (lps.Case(), {}, "finer_mesh"),
        (lps.Cavity, {}, "needs a case"),
    ],
)
def test_a_study_that_cannot_be_done_is_refused_at_once(folder, case, keywords, words):
    with pytest.raises(lps.InputError, match=words):
        lps.convergence_study(case, folder / "study", **keywords)
    assert not (folder / "study").exists()


@pytest.mark.slow
def test_the_command_stops_and_resumes_like_a_run(folder):
    study = folder / "cavity-study"
    job = start(*CLI, "converge", "cavity", "--cells", 4, "--re", 100, "--t-end", 3, "--fields-every", 0, cwd=folder)
    wait_for(lambda: rows_in(study / "run-2") > 1, job)
    (study / "STOP").touch()
    finish(job, 75)
    assert "status: stopped (the STOP file)" in run(*CLI, "info", study, cwd=folder)
    output = run(*CLI, "resume", study, cwd=folder, ranks=2)
    assert (output.count("last kinetic_energy   "), "run 1 of 3" in output) == (1, False)
    assert [rows_in(study / f"run-{number}") for number in (1, 2, 3)] == [61, 121, 241]
    assert "comparison.png" in run(*CLI, "plot", study, cwd=folder)
