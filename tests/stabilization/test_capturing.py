"""Discontinuity capturing: bounded layers, and nothing lost where the solution is smooth."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dot, dx, grad, inner
from problems import coarse_mesh, distance, element, manufactured, unit_mesh

import firedrake_lps as lps

SLOW = pytest.mark.slow


def front(mesh, name, method, *, length=1.0, speed=1.0, low=0.0, jump=1.0):
    """A step in the inflow, which crosses the cells at an angle."""
    u, x = fd.Function(fd.FunctionSpace(mesh, element(mesh, name))), fd.SpatialCoordinate(mesh)
    inflow = fd.Constant(low) + fd.Constant(jump) * conditional(x[1] > fd.Constant(0.27 * length), 1, 0)
    wind, bcs = fd.Constant(speed * np.array([1, 0.4, 0][: len(x)])), fd.DirichletBC(u.function_space(), inflow, (1, 3))
    return lps.ConvectionDiffusion(u, nu=fd.Constant(1e-8 * speed * length), wind=wind, bcs=bcs, stabilization=method)


def excess(u):
    return max(u.comm.allgather(np.abs(u.dat.data_ro - 0.5).max(initial=0))) - 0.5


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "cells", "name", "method"),
    [
        ("triangle", 16, "1", lps.SUPG),
        pytest.param("quadrilateral", 16, "2", lps.GradientLPS, marks=SLOW),
        pytest.param("triangle", 16, "2", lps.ThreeTermLPS, marks=SLOW),
        pytest.param("tetrahedron", 8, "2", lps.SUPG, marks=SLOW),
        pytest.param("hexahedron", 8, "1", lps.StreamlineLPS, marks=SLOW),
    ],
)
def test_a_front_stays_within_its_bounds_with_either_solver(shape, cells, name, method):
    mesh = unit_mesh(shape, cells, 2)
    plain, *captured = (front(mesh, name, method(capturing=capturing)) for capturing in (False, True, True))
    for model, preset in zip((plain, *captured), ("direct", "direct", "multigrid"), strict=True):
        lps.solve_steady(model, preset=preset)
    assert excess(captured[0].state) < 0.01 < 0.03 < excess(plain.state)
    assert distance(captured[0].state, captured[1].state) < 1e-5


def test_the_result_is_the_same_in_any_units():
    results = []
    for units in ({}, {"length": 1e-3, "speed": 40.0, "low": 3e-7, "jump": -2e-9}):
        mesh = fd.SquareMesh(12, 12, units.get("length", 1))
        lps.solve_steady(model := front(mesh, "1", lps.SUPG(capturing=True), **units), rtol=1e-11)
        results.append((model.state.dat.data_ro - units.get("low", 0)) / units.get("jump", 1))
    assert results[1] == pytest.approx(results[0], abs=1e-6)


@SLOW
@pytest.mark.parametrize("nu", [1e-6, 1.0])
@pytest.mark.parametrize(
    ("equation", "shape", "name", "method"),
    [
        ("scalar", "triangle", "1", lps.SUPG),
        ("scalar", "quadrilateral", "2", lps.ThreeTermLPS),
        ("navier-stokes", "quadrilateral", "2/2", lps.GradientLPS),
    ],
)
def test_a_smooth_solution_keeps_its_order(equation, shape, name, method, nu):
    def error(cells, capturing):
        model, exact = manufactured(equation, unit_mesh(shape, cells), name, method(capturing=capturing), nu)
        lps.solve_steady(model, rtol=1e-10)
        return lps.error_norm(exact[0], model.state.subfunctions[0])

    errors = [error(cells, True) for cells in (8, 16, 32)]
    assert lps.fitted_order([4, 2, 1], errors) > int(name[0]) + (0.5 if nu < 1 else 0.8)
    assert errors[-1] < (1.1 if name[0] == "2" else 2) * error(32, False)


def test_an_own_form_takes_the_viscosity():
    built_in = front(coarse_mesh("triangle", 12), "1", lps.Galerkin(capturing=1.5))
    space, wind = built_in.state.function_space(), built_in.equation.wind
    u, v = fd.Function(space), fd.TestFunction(space)
    nu = lps.capturing_viscosity(u, dot(wind, grad(u)), wind, space, strength=1.5)
    own = lps.Model(u, (dot(wind, grad(u)) * v + nu * inner(grad(u), grad(v))) * dx(degree=2), bcs=built_in.bcs)
    for model in (built_in, own):
        lps.solve_steady(model)
    assert distance(built_in.state, u) < 1e-4


@SLOW
@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [lps.CrankNicolson, lps.BDF2, lps.ESDIRK4])
def test_a_moving_front_keeps_its_mass_and_survives_a_resume(folder, scheme):
    mesh = fd.PeriodicUnitSquareMesh(24, 24)  # one for all runs, since each new one is partitioned anew

    def run(t_end, output, capturing=True):
        u, x = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
        u.interpolate(conditional(abs(x[0] - 0.5) < 0.26, 1, 0))
        model = lps.ConvectionDiffusion(u, nu=0, wind=(1, 0.3), stabilization=lps.SUPG(capturing=capturing))
        stepper = lps.TimeStepper(model, scheme(), 0.0125, rtol=1e-9)
        lps.run(stepper, t_end, folder / output, resume=True, fields_every=0, progress=False)
        return u.dat.data_ro, excess(u), fd.assemble(u * dx)

    run(0.1, "parts")
    (resumed, *_), (whole, beyond, mass) = run(0.25, "parts"), run(0.25, "whole")
    assert resumed == pytest.approx(whole, abs=1e-6)
    assert mass == pytest.approx(13 / 24)
    assert beyond < run(0.25, "plain", capturing=False)[1] / 3
    with pytest.raises(lps.CheckpointError, match="capturing was True and is now False"):
        run(0.3, "parts", capturing=False)


@pytest.mark.parametrize("capturing", ["yes", -1, float("nan")])
def test_a_bad_strength_is_refused(capturing):
    with pytest.raises(lps.InputError, match="capturing"):
        lps.SUPG(capturing=capturing)


def test_a_subclass_keeps_its_own_meaning_of_the_name():
    @dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
    class Own(lps.SUPG):
        capturing: str = "of the user's own terms"

    own, plain = (front(coarse_mesh("triangle", 4), "1", method()) for method in (Own, lps.SUPG))
    assert own.residual.plain.signature() == plain.residual.plain.signature()
