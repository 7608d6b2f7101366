"""Bisection, the meshes that it gives, and the interpolation between them."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from commands import ROOT
from firedrake import ds, dx
from problems import coarse_mesh, warned
from tiers import with_slow

import firedrake_lps as lps
from firedrake_lps.meshes.adapted.forest import Forest, Places
from firedrake_lps.meshes.adapted.meshing import AdaptedMesh, Domain
from firedrake_lps.meshes.adapted.transfer import Interpolation
from firedrake_lps.meshes.patches import cell_vertices

COARSE = {
    "interval": lambda: fd.UnitIntervalMesh(4),
    "triangle": lambda: coarse_mesh("triangle", 3),
    "quadrilateral": lambda: coarse_mesh("quadrilateral", 3),
    "tetrahedron": lambda: coarse_mesh("tetrahedron", 2),
    "hexahedron": lambda: coarse_mesh("hexahedron", 2),
    "periodic triangle": lambda: fd.PeriodicUnitSquareMesh(3, 3, direction="x"),
    "periodic hexahedron": lambda: fd.PeriodicBoxMesh(
        3, 2, 2, 1, 1, 1, directions=(True, False, False), hexahedral=True
    ),
}


def at_random(domain, seed, rounds=3):
    random, forest = np.random.default_rng(seed), Forest.of(domain.roots)
    for _ in range(rounds):
        forest = forest.refined(random.choice([0, 1, 3], len(forest.leaves), p=[0.85, 0.1, 0.05]))
    return forest


@pytest.mark.mpi
@pytest.mark.parametrize("name", with_slow(COARSE, "periodic hexahedron", "tetrahedron"))
def test_a_mesh_is_conforming_keeps_its_tags_and_takes_polynomials_exactly(name, caplog):
    coarse = COARSE[name]()
    domain = Domain.of(coarse, None)
    assert warned(caplog, "are split into") == (not coarse.ufl_cell().is_simplex)
    first, second = (AdaptedMesh(domain, at_random(domain, seed)) for seed in (1, 2))
    assert len(first.forest.leaves) > len(domain.roots)
    assert fd.assemble(1 * dx(first.mesh)) == pytest.approx(1)
    tags = [tag for tag in range(1, 2 * coarse.topological_dimension + 1) if "periodic" not in name or tag > 2]
    assert fd.assemble(1 * ds(first.mesh)) == pytest.approx(len(tags))  # a hanging node would add facets
    assert [fd.assemble(1 * ds(tag, domain=first.mesh)) for tag in tags] == pytest.approx(np.ones(len(tags)))

    def cubic(mesh):
        x = fd.SpatialCoordinate(mesh)
        values = fd.as_vector([x[0] * (1 - x[0]) * (2 + x[len(x) - 1]), x[len(x) - 1] ** 3])
        return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3, dim=2)).interpolate(values)

    exact = cubic(second.mesh)
    found = fd.Function(exact.function_space())
    Interpolation(first, second)(cubic(first.mesh), found)
    assert found.dat.data_ro == pytest.approx(exact.dat.data_ro, abs=1e-12)


@pytest.mark.parametrize("shape", ["triangle", "tetrahedron"])
def test_cells_keep_their_shapes_at_any_depth(shape):
    coarse = coarse_mesh(shape, 2)
    coarse.coordinates.dat.data[:] += np.random.default_rng(0).uniform(-0.1, 0.1, coarse.coordinates.dat.data_ro.shape)
    roots = Domain.of(coarse, None).roots
    size = roots.dimension + 1
    places = Places(np.arange(6), np.random.default_rng(0).dirichlet(np.ones(size), 6))

    def worst(forest):
        corners = roots.points(forest.leaves.roots, forest.leaves.corners)
        longest = np.max(
            [np.linalg.norm(a - b, axis=1) for a, b in itertools.combinations(corners.swapaxes(0, 1), 2)], 0
        )
        return (forest.volumes / longest**roots.dimension).min()

    deep = Forest.of(roots).resolving(places, np.full(6, 15 * roots.dimension))
    assert deep.leaves.depths[deep.locate(places).cells].min() >= 15 * roots.dimension
    assert deep.volumes.sum() == pytest.approx(roots.volumes.sum())
    assert worst(deep) > 0.2 * worst(Forest.of(roots))


def test_the_children_of_a_tetrahedron_have_no_needlessly_long_edge():
    domain = Domain.of(coarse_mesh("tetrahedron", 1), None)
    adapted = AdaptedMesh(domain, at_random(domain, 0))

    def longest_edges(vertices):
        return np.linalg.norm(vertices[..., None, :] - vertices[..., None, :, :], axis=-1).max(axis=(-1, -2))

    children = longest_edges(cell_vertices(adapted.mesh)[adapted.patches.cells]).max(axis=1)
    assert (children / longest_edges(adapted.patches.corners())).max() < 0.6


def test_a_boundary_layer_is_refined_towards_its_wall_too():
    domain = Domain.of(fd.RectangleMesh(2, 2, 1, 1e-3), None)
    forest = Forest.of(domain.roots).refined(np.full(8, 8))
    heights = np.ptp(domain.roots.points(forest.leaves.roots, forest.leaves.corners)[..., 1], axis=1)
    assert heights.max() <= 0.5e-3 / 4


def test_a_record_gives_the_same_cells_or_none():
    domain = Domain.of(coarse_mesh("tetrahedron", 1), None)
    forest = at_random(domain, 0, rounds=5)
    again = Forest.from_record(domain.roots, forest.record())
    assert np.array_equal(again.leaves.corners[again.locate(forest.centres).cells], forest.leaves.corners)
    assert len(again.leaves) == len(forest.leaves)
    assert Forest.from_record(Domain.of(coarse_mesh("tetrahedron", 2), None).roots, forest.record()) is None


@pytest.mark.mpi
@pytest.mark.parametrize("shape", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_the_roots_do_not_depend_on_the_partition(shape):
    own, shared = (Domain.of(coarse_mesh(shape, 3, comm), None).roots for comm in (fd.COMM_SELF, fd.COMM_WORLD))
    assert own.has_same_cells(shared)
    assert np.allclose(own.squared_lengths, shared.squared_lengths, rtol=1e-12)


@pytest.mark.mpi
def test_names_and_regions_survive():
    coarse = lps.read_mesh(ROOT / "tests/data/meshes/mixed.geo")
    domain = Domain.of(coarse, None)
    mesh = AdaptedMesh(domain, at_random(domain, 0, rounds=1)).mesh
    assert lps.tags(mesh) == lps.tags(coarse)
    assert fd.assemble(lps.by_region(mesh, {"porous": 5, "fluid": 1}) * dx) == pytest.approx(7)
    assert fd.assemble(1 * ds(lps.tags(mesh)["walls"], domain=mesh)) == pytest.approx(12)


@pytest.mark.mpi
def test_a_wall_stays_on_its_curve_however_small_its_cells_get():
    def onto_circle(points):
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    domain = Domain.of(fd.UnitDiskMesh(0), {"on_boundary": onto_circle})
    errors = []
    for depth in (2, 4, 6):
        forest = Forest.of(domain.roots).refined(np.full(len(domain.roots), depth))
        errors.append(abs(fd.assemble(1 * dx(AdaptedMesh(domain, forest).mesh)) - np.pi))
    assert -np.polyfit([1, 2, 3], np.log2(errors), 1)[0] > 3.8
    root, facet = np.argwhere(domain.roots.neighbours < 0)[0]
    at_wall = Places(np.array([root]), np.insert([0.3, 0.7], facet, 0)[None])
    mesh = AdaptedMesh(domain, Forest.of(domain.roots).resolving(at_wall, np.array([24]))).mesh
    assert fd.assemble(1 * dx(mesh)) == pytest.approx(np.pi, rel=1e-4)


def test_too_short_a_period_is_refused():
    with pytest.raises(lps.InputError, match="three cells along each period"):
        Domain.of(fd.PeriodicRectangleMesh(2, 3, 1, 1, direction="x", quadrilateral=True), None)
