"""Stops in the middle of a solve."""

import os
import signal

import firedrake as fd
import pytest
from problems import cavity, distance
from test_restart import QUIET

import firedrake_lps as lps
from firedrake_lps.solvers.residual import Residual

pytestmark = pytest.mark.mpi


@pytest.fixture
def plan(monkeypatch):
    """The last rank gets the `signal` once no more residuals are `left`."""
    evaluate, plan = Residual.__call__, {"left": -1}

    def counting(*arguments):
        plan["left"] -= 1
        if plan["left"] == 0 and fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
            os.kill(os.getpid(), plan["signal"])
        evaluate(*arguments)

    monkeypatch.setattr(Residual, "__call__", counting)
    return plan


@pytest.mark.parametrize("options", [{}, pytest.param({"tolerance": 1e-2}, marks=pytest.mark.slow)])
def test_sigterm_abandons_a_step_and_the_resume_repeats_it(folder, plan, options):
    def run(output, callbacks=()):
        stepper = lps.TimeStepper(cavity(8), lps.CrankNicolson(), 0.1, rtol=1e-10, **options)
        lps.run(stepper, 0.6, folder / output, resume=True, callbacks=callbacks, **QUIET)
        return stepper.model.state

    with pytest.raises(lps.RunStopped) as stop:
        run("parts", [lambda stepper: stepper.step == 3 and plan.update(left=1, signal=signal.SIGTERM)])
    assert (stop.value.reason, lps.read_history(folder / "parts")["step"][-1]) == ("SIGTERM", 3)
    assert (folder / "parts/checkpoints/step_00000003.h5").exists()
    assert distance(run("parts"), run("whole")) < 1e-8


def test_an_interrupted_steady_solve_keeps_its_work_for_the_resume(folder, plan):
    def run(output):
        flow = cavity(16, nu=1 / 3000, stabilization=lps.GradientLPS(speed=1))
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), 0.1)
        summary = lps.run(stepper, 0, folder / output, resume=True, initial=lambda: lps.solve_steady(flow), **QUIET)
        return flow.state, summary["last"]["nonlinear_iterations"]

    whole, iterations = run("whole")
    plan.update(left=-plan["left"] - 6, signal=signal.SIGUSR1)  # in the last stage of the continuation
    with pytest.raises(lps.RunStopped):
        run("parts")
    resumed, rest = run("parts")
    assert rest < iterations / 2
    assert distance(whole, resumed) < 1e-6
    assert not (folder / "parts/first_guesses.h5").exists()


def test_a_stop_file_is_obeyed_once_before_a_resume_removes_it(folder):
    def run():
        return lps.run(lps.TimeStepper(cavity(8), lps.CrankNicolson(), 0.1), 0.2, folder, resume=True, **QUIET)

    (folder / "STOP").touch()
    fd.COMM_WORLD.barrier()
    with pytest.raises(lps.RunStopped):
        run()
    assert run()["status"] == "finished"
    assert not (folder / "STOP").exists()
