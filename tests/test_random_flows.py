"""What must hold for every flow. RANDOM_FLOWS=100:200 tries other seeds."""

import os

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, grad
from problems import distance
from random_flows import CUT, RandomFlow

import firedrake_lps as lps

SLOW = pytest.mark.slow
SEEDS = [pytest.param(1, marks=pytest.mark.mpi), pytest.param(2, marks=(SLOW, pytest.mark.mpi))]
SEEDS += [pytest.param(seed, marks=SLOW) for seed in range(3, 7)]
if "RANDOM_FLOWS" in os.environ:
    SEEDS = [pytest.param(n, marks=pytest.mark.mpi) for n in range(*map(int, os.environ["RANDOM_FLOWS"].split(":")))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_flow(seed, folder):
    case = RandomFlow.of(seed)
    print(case)
    mesh = case.mesh()
    assert_exact(case, mesh)
    assert_resumable(case, mesh, folder)
    assert_balanced(case, mesh)


def assert_exact(case, mesh):
    flow, u, p = case.build(mesh, is_disturbed=False)
    stepper = case.stepper(flow)
    for _ in range(3):
        stepper.advance()
    assert lps.error_norm(u, flow.velocity) < 1e-8 * lps.error_norm(0 * u, flow.velocity)
    assert lps.error_norm(p, flow.pressure, remove_mean=flow.nullspace is not None) < 1e-6 * fd.norm(p)
    inflow, across = (lps.BoundaryFlux(flow, tag)() for tag in (1, CUT))
    assert across == pytest.approx(-inflow + case.is_strained * case.speed * case.length ** (len(case.axes) - 1) / 4)


def assert_resumable(case, mesh, folder):
    def run(name, steps):
        flow = case.build(mesh, is_disturbed=True)[0]
        stepper = case.stepper(flow)
        keywords = {"columns": {"force": lps.BoundaryForce(stepper, 1)}, "fields_interval": 2 * case.dt}
        return flow, lps.run(stepper, steps * case.dt, folder / name, resume=True, progress=False, **keywords)["last"]

    run("parts", 2)
    (resumed, last), (whole, expected) = run("parts", 4), run("whole", 4)
    assert max(distance(whole.velocity, resumed.velocity), distance(whole.pressure, resumed.pressure)) < 1e-7
    assert [last["step"], last["force_0"]] == pytest.approx([expected["step"], expected["force_0"]], rel=1e-6, abs=0)


def assert_balanced(case, mesh):
    flow = case.build(mesh, is_disturbed=True)[0]
    before, sides = flow.velocity.copy(deepcopy=True), range(1, len(case.sides) + 1)
    stepper = lps.TimeStepper(flow, lps.ImplicitEuler(), case.dt, rtol=1e-11, preset=case.preset)
    stepper.advance()
    fluxes = np.array([lps.BoundaryFlux(stepper, tag)() for tag in sides])
    assert abs(fluxes.sum()) < 1e-9 * abs(fluxes).sum()

    u, equation = flow.velocity, flow.equation
    share = {"convective": 0, "skew": 0.5, "divergence": 1}[case.convection]
    convection = dot(grad(u), equation.wind) + share * div(equation.wind) * u
    gain = equation.forcing - (u - before) / fd.Constant(case.dt) - convection
    forces = np.array([lps.BoundaryForce(stepper, tag)() for tag in sides])
    expected = [lps.assemble(entry * equation.dx) for entry in gain]
    assert forces.sum(axis=0) == pytest.approx(expected, rel=0, abs=1e-8 * abs(forces).sum())
