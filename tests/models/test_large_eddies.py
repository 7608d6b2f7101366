"""Mirror planes, eddy viscosities, one-level LPS, and the two turbulent cases."""

import json

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, run
from firedrake import as_vector, dx
from problems import coarse_mesh, flow_space, manufactured, near, warned, with_tags

import firedrake_lps as lps
from firedrake_lps.cli import main

SLOW = pytest.mark.slow


def half_channel(mesh, **keywords):
    z = fd.Function(flow_space(mesh, "2/1"))
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, 3)
    return lps.Stokes(z, nu=1, bcs=bcs, stabilization=lps.Galerkin(), **keywords)


@pytest.mark.mpi
def test_a_mirror_holds_exactly_and_has_no_integrals_over_it():
    mesh = coarse_mesh("triangle", 4)
    x, y = fd.SpatialCoordinate(mesh)
    flow = half_channel(mesh, mirror="on_boundary", forcing=as_vector([y**3, x]))
    lps.solve_steady(flow)
    assert lps.assemble(fd.dot(flow.velocity, fd.FacetNormal(mesh)) ** 2 * fd.ds) < 1e-30 < fd.norm(flow.velocity)
    assert {integral.integral_type() for integral in flow.residual.integrals()} == {"cell"}
    mesh.coordinates.dat.data[:, 0] *= 2
    lps.solve_steady(flow)
    mesh.coordinates.dat.data[:, 1] += 0.1 * mesh.coordinates.dat.data[:, 0]
    with pytest.raises(lps.InputError, match=r"mirror 4 has turned with it. Pass it as `slip`"):
        lps.solve_steady(flow)


@pytest.mark.mpi
def test_an_oblique_mirror_is_a_slip_wall(caplog):
    mesh, turn = coarse_mesh("triangle", 3), np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ turn
    flow = half_channel(mesh, mirror=4, forcing=turn[0])
    assert warned(caplog, "mirror 4 is imposed weakly")
    lps.solve_steady(flow, rtol=1e-12)
    height = fd.dot(fd.SpatialCoordinate(mesh), fd.Constant(turn[1]))
    assert lps.error_norm(height * (1 - height / 2) * fd.Constant(turn[0]), flow.velocity) < 1e-10


def test_a_mirror_inside_the_domain_is_refused():
    with pytest.raises(lps.InputError, match="mirror needs a boundary"):
        half_channel(with_tags(coarse_mesh("triangle", 2), {7: lambda x, y: near(x, 0.5)}), mirror=7)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_eddy_viscosities_have_their_papers_values(shape):
    mesh = coarse_mesh(shape, 2)
    z, x = fd.Function(flow_space(mesh, "2/1")), fd.SpatialCoordinate(mesh)

    def values(gradient):
        z.subfunctions[0].interpolate(fd.Constant(gradient) * x)
        return [fd.assemble(model(fd.split(z)[0]) * dx(degree=1)) for model in (lps.smagorinsky, lps.wale)]

    gradient = np.random.default_rng(0).standard_normal((3, 3))
    strain, square = ((g + g.T) / 2 for g in (gradient, gradient @ gradient))
    shear, swirl = (strain**2).sum(), ((square - np.trace(square) / 3 * np.eye(3)) ** 2).sum()
    expected = [(0.1 / 4) ** 2 * (2 * shear) ** 0.5, (0.5 / 4) ** 2 * swirl**1.5 / (shear**2.5 + swirl**1.25)]
    assert values(gradient) == pytest.approx(expected)
    assert values([[0, 3, 0], [0, 0, 0], [0, 0, 0]]) == pytest.approx([3 * (0.1 / 4) ** 2, 0], abs=1e-15)
    assert values(np.zeros((3, 3))) == pytest.approx([0, 0], abs=1e-15)
    with pytest.raises(lps.InputError, match="needs the velocity"):
        lps.wale(fd.split(z)[1])


@SLOW
@pytest.mark.parametrize(
    ("equation", "shape", "name"),
    [("oseen", "quadrilateral", "4/3"), ("oseen", "triangle", "3/3"), ("scalar", "triangle", "4")],
)
def test_one_level_lps_converges_on_meshes_without_a_parent(equation, shape, name):
    sizes, errors = (4, 8, 16), []
    for n in sizes:
        model, exact = manufactured(equation, coarse_mesh(shape, n), name, lps.OneLevelLPS(), 1e-6)
        lps.solve_steady(model, rtol=1e-11)
        errors.append(lps.error_norm(exact[0], model.state.subfunctions[0]))
    assert lps.fitted_order([1 / n for n in sizes], errors) > int(name[0]) - 0.5


def test_one_level_lps_refuses_linear_elements():
    with pytest.raises(lps.InputError, match="degree 2 or more"):
        manufactured("scalar", coarse_mesh("triangle", 2), "1", lps.OneLevelLPS(), 1e-3)


def results_of(folder, *options):
    assert main(["run", *map(str, options), "--output", str(folder), "--quiet"]) == 0
    return json.loads((folder / "summary.json").read_text())["results"]


@SLOW
def test_the_eighth_of_the_vortex_gives_the_whole_cubes_curve(folder):
    options = ("taylor-green", "--nodes", 16, "--t-end", 4, "--rtol", 1e-7, "--fields-every", 0)
    results_of(folder / "whole", *options)
    results_of(folder / "eighth", *options, "--symmetric")
    whole, eighth = (lps.read_history(folder / name)["kinetic_energy"] for name in ("whole", "eighth"))
    assert whole[-1] < 0.97 * whole[0]
    assert 8 * eighth == pytest.approx(whole, rel=1e-6)


@SLOW
def test_the_vortex_follows_the_spectral_run_and_its_budget_closes(folder):
    results = results_of(folder, "taylor-green", "--nodes", 48, "--symmetric", "--t-end", 12, "--fields-every", 1000)
    assert results["energy_error"] < 0.045
    assert results["budget_error"] < 0.02
    assert b'Name="q_criterion"' in next(folder.glob("fields/*.vtu")).read_bytes()


@SLOW
def test_the_channel_draws_its_profiles_before_and_after_its_means_begin(folder):
    results = results_of(folder, "channel", "--nodes", 12, "--t-end", 0.03, "--average-from", 0.05, "--fields-every", 0)
    assert results["bulk_velocity_sampling_error"] is None
    assert main(["resume", str(folder), "--t-end", "0.2", "--quiet"]) == 0
    results, history = json.loads((folder / "summary.json").read_text())["results"], lps.read_history(folder)
    bulk_velocity = history["bulk_velocity"][history["t"] > 0.05].mean()
    assert results["bulk_velocity"] * results["re_tau"] / 180 == pytest.approx(bulk_velocity, rel=1e-3)
    assert (folder / "profiles.png").exists()
    assert np.isfinite(np.loadtxt(folder / "profiles.csv", delimiter=",", skiprows=1)).all()


@SLOW
def test_the_channel_needs_few_iterations_on_two_ranks(folder):
    run(*CLI, "run", "channel", "--t-end", 0.033, "--fields-every", 0, cwd=folder, ranks=2)
    assert lps.read_history(folder / "channel")["linear_iterations"].max() <= 6


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        (lps.TaylorGreen, {"nodes": 22, "symmetric": True}, "multiple of 16 and at least 32. Try 32"),
        (lps.TaylorGreen, {"nodes": 32, "cells": 16}, "either --nodes or --cells"),
        (lps.Channel, {"nodes": 0}, "--nodes must be"),
        (lps.Channel, {"steady": True}, "Leave out --steady"),
    ],
)
def test_bad_options_are_refused(case, options, words):
    with pytest.raises(lps.InputError, match=words):
        case.resolved(**options)
