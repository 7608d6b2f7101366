"""The first guess for a step, against a sequence whose next member is known."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_lps.solvers.couplings import FieldLayout
from firedrake_lps.timestepping.predictor import Predictor


@pytest.mark.mpi
def test_the_guess_follows_decaying_swinging_and_alternating_modes():
    mesh = fd.UnitSquareMesh(4, 4)
    layout = FieldLayout(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3) * fd.FunctionSpace(mesh, "CG", 1))
    shapes = np.random.default_rng(mesh.comm.rank).standard_normal((4, layout.size))
    n, dt = np.arange(40), 0.1
    states = np.transpose([0.9**n, (-0.98) ** n, np.sin(0.7 * n), np.cos(0.7 * n)]) @ shapes
    predictor = Predictor(layout)
    assert predictor.guess(states[0], dt) is None
    for step in n[1:-1]:
        predictor.record((states[step] - states[step - 1]) / dt, np.ones(len(layout)))
        if step > len(shapes):
            assert predictor.guess(states[step], dt) == pytest.approx(states[step + 1], abs=1e-9)
