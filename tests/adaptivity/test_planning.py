"""Where the next mesh is made fine, for a layer whose place and motion are known."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_lps as lps
from firedrake_lps.adaptivity.built import Built
from firedrake_lps.adaptivity.motion import feature_shifts
from firedrake_lps.adaptivity.planning import planned_forest
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.meshes.adapted.forest import Forest
from firedrake_lps.meshes.adapted.meshing import Domain

pytestmark = pytest.mark.mpi


@pytest.fixture
def built():
    def build(mesh):
        return lps.ConvectionDiffusion(fd.Function(fd.FunctionSpace(mesh, "CG", 2)), nu=0, wind=(1,))

    domain = Domain.of(fd.UnitIntervalMesh(4), None)
    return Built.on(build, domain, Forest.of(domain.roots).refined(np.full(4, 5)))


def put_layer(built, place):
    """Return the change that a shift by one would make, to first order."""
    state = built.model.state
    layer = fd.tanh((fd.SpatialCoordinate(built.model.mesh)[0] - fd.Constant(place)) / 0.02)
    state.interpolate(layer)
    return values_of(fd.Function(state.function_space()).interpolate(-layer.dx(0)))


def centres_of(forest):
    return forest.roots.points(forest.leaves.roots, forest.leaves.corners).mean(axis=1)[:, 0]


def share_between(forest, left, right):
    centres = centres_of(forest)
    return np.mean((left < centres) & (centres < right))


def test_a_translation_is_found_and_growth_is_not_taken_for_one(built):
    change = 0.1 * put_layer(built, 0.5)
    is_in_layer = np.abs(centres_of(built.forest) - 0.5) < 0.03
    shifts = built.adapted.by_leaf(feature_shifts(built.model, change))[is_in_layer]
    assert shifts == pytest.approx(0.1, rel=0.03)
    shifts = built.adapted.by_leaf(feature_shifts(built.model, 20 * values_of(built.model.state)))[is_in_layer]
    assert np.abs(shifts).max() < 0.01


@pytest.mark.parametrize(
    ("places", "least", "most"),
    [((0.1, 0.2, 0.3, 0.4), 0.5, 1), ((0.4, 0.41, 0.4, 0.39), 0, 0.1)],
    ids=["travels", "sways"],
)
def test_only_a_layer_that_has_come_from_elsewhere_gets_cells_ahead(built, places, least, most):
    for place in places:
        change = 0.4 * put_layer(built, place)
        built.roughness.check()
    forest = planned_forest(built, 100, change)
    assert least < share_between(forest, 0.5, 0.85) < most
    assert share_between(forest, 0, 0.3) < 0.1


def test_the_misfit_is_one_where_all_cells_have_the_same_error(built):
    built.model.state.interpolate(fd.SpatialCoordinate(built.model.mesh)[0] ** 3)
    assert built.roughness.check() == pytest.approx(1, rel=1e-3)
    put_layer(built, 0.5)
    assert built.roughness.check() > 100
