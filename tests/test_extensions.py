"""A scheme and a term from outside the package, and subclasses with names of their own."""

import ast

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from commands import ROOT
from fractional_step import FractionalStep
from porous_drag import porous_drag
from problems import cavity, distance, flow_space, unit_mesh

import firedrake_lps as lps


def porous_channel(darcy=5.0):
    mesh = unit_mesh("quadrilateral", 4)
    z = fd.Function(flow_space(mesh, "2/2"))
    walls = fd.DirichletBC(z.function_space().sub(0), 0, (3, 4))
    forcing = fd.as_vector([3 + fd.SpatialCoordinate(mesh)[1], 0])
    drag = porous_drag(z, darcy, 2.0)
    method = lps.SUPGPSPG(design="global", speed=1)
    return lps.NavierStokes(z, nu=0.05, bcs=walls, forcing=forcing, extra=drag, stabilization=method)


def test_they_use_public_names_alone():
    for path in (ROOT / "examples/extensions").glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        ours = {n.attr for n in nodes if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") == "lps"}
        assert ours <= set(lps.__all__)
        assert not [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("firedrake_lps")]
        assert not [n for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]


@pytest.mark.slow
@pytest.mark.mpi
def test_they_adapt_their_steps_and_resume(folder):
    def run(name, t_end, scheme=FractionalStep, tolerance=1e-3):
        flow = porous_channel()
        stepper = lps.TimeStepper(flow, scheme(), 0.01, tolerance=tolerance, rtol=1e-10)
        lps.run(stepper, t_end, folder / name, resume=True, progress=False, fields_interval=0.25)
        return flow.velocity

    run("parts", 0.25)
    resumed, whole = run("parts", 0.5), run("whole", 0.5)
    assert distance(whole, resumed) < 1e-8
    assert distance(run("reference", 0.5, lps.CrankNicolson, 1e-5), whole) < 2e-3
    assert np.ptp(np.log2(lps.read_history(folder / "whole")["dt"])) > 2


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("keywords", [{}, {"tolerance": 1e-2}], ids=["fixed", "adaptive"])
def test_they_have_a_gradient(keywords):
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        darcy = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "R", 0), val=5.0)
        flow = porous_channel(darcy)
        stepper = lps.TimeStepper(flow, FractionalStep(), 0.1, rtol=1e-11, **keywords)
        force = lps.BoundaryForce(stepper, 3)
        for _ in range(2):
            stepper.advance()
        functional = fd.assemble(flow.velocity**2 * fd.dx) + force()[0]
        adjoint.pause_annotation()
        reduced = adjoint.ReducedFunctional(functional, adjoint.Control(darcy))
        assert adjoint.taylor_test(reduced, darcy, fd.Function(darcy).assign(1)) > 1.9


def test_a_stage_that_the_scheme_has_not_announced_is_refused():
    class Forgetful(FractionalStep):
        theta = 1.0

    with pytest.raises(lps.InputError, match="theta below one"):
        lps.TimeStepper(cavity(4), Forgetful(), 0.1).advance()


def test_subclasses_may_use_the_usual_words_for_their_own_ends():
    class OwnScheme(lps.Scheme):
        name, order, step, stages = "own-words", 1, "mine", ()

    class OwnModel(lps.Model):
        def __init__(self):
            self.terms = self.wind = self.velocity = self.equation = self.smoothing = self.revision = "mine"
            u = fd.Function(fd.FunctionSpace(unit_mesh("quadrilateral", 4), "CG", 1))
            v = fd.TestFunction(u.function_space())
            super().__init__(u, (lps.Dt(u) - 1) * v * fd.dx(degree=4))
            self.residual -= v * fd.dx(degree=4)

    model = OwnModel()
    lps.TimeStepper(model, OwnScheme(), 0.5).advance()
    assert model.state.dat.data_ro == pytest.approx(1)
    assert {model.terms, model.wind, model.velocity, model.equation} == {"mine"}
