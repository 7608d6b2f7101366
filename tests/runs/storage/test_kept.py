"""The state of a run's callbacks comes back in a resume, or its loss is named."""

import functools
from collections import deque

import firedrake as fd
import numpy as np
import pytest
from problems import warned

import firedrake_lps as lps

pytestmark = pytest.mark.mpi


def clock(scheme=lps.BDF2, dt=0.1, power=1):
    """Return a stepper whose state is a power of the time."""
    u, t = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(3, 3, quadrilateral=True), "CG", 1)), fd.Constant(0.0)
    residual = (lps.Dt(u) - power * t ** (power - 1)) * fd.TestFunction(u.function_space()) * fd.dx(degree=4)
    return lps.TimeStepper(lps.Model(u, residual, time=t), scheme(), dt, rtol=1e-12)


def run(stepper, t_end, folder, **keywords):
    return lps.run(stepper, t_end, folder, **{"resume": True, "progress": False, "fields_every": 0} | keywords)


class Carrier:
    def __init__(self, tracer):
        self.tracers = [tracer]

    def __call__(self, stepper):
        self.tracers[0].advance()


WAYS = {
    "closure": lambda tracer: lambda stepper: tracer.advance(),
    "default": lambda tracer: lambda stepper, other=tracer: other.advance(),
    "partial": lambda tracer: functools.partial(lambda other, stepper: other.advance(), tracer),
    "object": Carrier,
    "method": lambda tracer: Carrier(tracer).__call__,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_second_stepper_goes_on(way, folder, caplog):
    for t_end in (0.2, 0.5):
        tracer = clock(lps.ESDIRK4, 0.2, power=3)
        run(clock(), t_end, folder, callbacks=[WAYS[way](tracer)])
    assert (tracer.step, tracer.t) == (5, 1)
    assert tracer.model.state.dat.data_ro == pytest.approx(1)
    assert not caplog.text


def test_a_second_stepper_that_lives_on_in_memory(folder):
    stepper, tracer = clock(), clock()
    for t_end in (0.2, 0.5):
        run(stepper, t_end, folder, callbacks=[lambda _: tracer.advance()])
    assert tracer.model.state.dat.data_ro == pytest.approx(0.5)


def test_a_renamed_stepper_is_refused_and_the_remedy_works(folder):
    tracer, dye = clock(), clock()
    run(clock(), 0.2, folder, callbacks=[lambda _: tracer.advance()])
    with pytest.raises(lps.CheckpointError, match=r"holds tracer, but the script now has dye.*keep=\{'tracer'"):
        run(clock(), 0.5, folder, callbacks=[lambda _: dye.advance()])
    run(clock(), 0.5, folder, callbacks=[lambda _: dye.advance()], keep={"tracer": dye})
    assert dye.model.state.dat.data_ro == pytest.approx(0.5)


class Controller:
    def __init__(self, stepper):
        self.state = stepper.model.state
        self.count, self.gain = 0, fd.Constant(1.0)
        self.peak, self.average = fd.Function(self.state), lps.TimeAverage(self.state, start=0.1)
        self.log = {(0, "a"): [], "recent": deque(maxlen=2), "bounds": np.array([np.inf, 0])}
        self.noise, self.is_new = np.random.default_rng(3), True

    def __call__(self, stepper):
        self.count += 1
        self.gain.assign(2 * float(self.gain))
        self.peak.assign(self.peak + self.state)
        self.average.update(stepper.t)
        self.log[0, "a"].append((np.float32(stepper.step), self.noise.random(), 1j))
        self.log["recent"].append(stepper.step)
        self.log["bounds"][1] += 1
        vars(self).pop("is_new", None)

    def contents(self):
        sums = [round(lps.assemble(function * fd.dx(degree=4)), 10) for function in (self.peak, self.average.mean)]
        return repr([self.count, float(self.gain), self.log, hasattr(self, "is_new"), sums])


def test_a_callbacks_own_state_is_kept(folder, caplog):
    def controlled(name, t_end):
        controller = Controller(stepper := clock())
        run(stepper, t_end, folder / name, callbacks=[controller], keep={"the/controller": controller})
        return controller.contents()

    controlled("parts", 0.2)
    assert controlled("parts", 0.5) == controlled("whole", 0.5)
    assert not caplog.text


def test_state_that_was_not_kept_is_named_at_the_resume(folder, caplog):
    def job(t_end):
        stepper, times, total, unchanged = clock(), [], 0.0, [1, 2]
        hidden = iter(lambda other=clock(): other.advance(), None)  # noqa: B008

        def note(stepper):
            nonlocal total
            total += stepper.t * unchanged[0]
            times.append(stepper.t)
            next(hidden)

        run(stepper, t_end, folder, callbacks=[note], keep={"times": times})
        return times

    job(0.2)
    assert not caplog.text
    assert job(0.4) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert warned(caplog, "had changed a TimeStepper of a Model, total, which no checkpoint holds")


def test_each_rank_gets_its_own_data_back(folder):
    for t_end in (0.1, 0.2):
        ranks = []
        run(clock(), t_end, folder, callbacks=[lambda _, r=ranks: r.append(fd.COMM_WORLD.rank)], keep={"r": ranks})
    assert ranks == [fd.COMM_WORLD.rank] * 2


@pytest.mark.parametrize("value", [3.0, "text", (1, 2), print])
def test_what_cannot_be_filled_in_is_refused_at_once(value, folder):
    with pytest.raises(lps.InputError, match="which a resume cannot fill in"):
        run(clock(), 0.1, folder, keep={"x": value})
    assert not list(folder.iterdir())


def averaged(t_end, folder, **starts):
    stepper = clock()
    averages = {name: lps.TimeAverage(stepper.model.state, start) for name, start in starts.items()}
    run(stepper, t_end, folder, averages=averages)
    return [lps.assemble(average.mean * fd.dx(degree=4)) for average in averages.values()]


def test_an_average_is_added_after_the_spin_up_and_then_goes_on(folder):
    averaged(0.4, folder, first=0.15)
    assert averaged(0.6, folder, first=0.15, u=0, later=0.65) == pytest.approx([0.375, 0.5, 0])
    assert averaged(0.8, folder, first=0.15, u=0, later=0.65) == pytest.approx([0.475, 0.6, 0.725])


def test_an_average_begins_anew_but_is_never_lost_in_silence(folder, caplog):
    averaged(0.3, folder, u=0)
    for starts, words in (({}, "which would be lost"), ({"u": 0.1}, "which has passed")):
        with pytest.raises(lps.CheckpointError, match=words):
            averaged(0.5, folder, **starts)
    assert averaged(0.5, folder, u=0.3) == pytest.approx([0.4])
    assert warned(caplog, "the average 'u' begins anew")


def test_the_average_of_a_real_unknown(folder):
    for t_end in (0.2, 0.4):
        stepper = clock()
        level = fd.Function(fd.FunctionSpace(stepper.model.mesh, "R", 0))
        average = lps.TimeAverage(level)
        keywords = {"averages": {"level": average}, "callbacks": [lambda s, level=level: level.assign(s.t)]}
        run(stepper, t_end, folder, fields_every=1, **keywords)
    assert float(average.mean) == pytest.approx(0.2)
