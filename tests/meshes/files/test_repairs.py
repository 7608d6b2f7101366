"""Defects are repaired or named, thin walls stay, and mixed cells become a conforming mesh."""

import itertools

import numpy as np
import pytest
from mesh_files import DUCT, SAMPLES, assert_facts, facts, saved_by_gmsh, size_and_centre, write_msh

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.checked import read_checked

LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM = range(1, 7)
# Two squares side by side. The points 6 and 7 double 1 and 4, which lie between them.
POINTS = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (1, 0), (1, 1)]
LEFT, RIGHT, APART = [(0, 1, 4), (0, 4, 3)], [(1, 2, 5), (1, 5, 4)], [(6, 2, 5), (6, 5, 7)]
SIDES = [(LINE, 1, [(0, 3)]), (LINE, 2, [(2, 5)]), (LINE, 3, [(0, 1), (6, 2), (5, 7), (4, 3)])]


@pytest.fixture
def duct(tmp_path):
    return lambda cells, *more, points=POINTS: write_msh(
        tmp_path / "a.msh", points, (TRIANGLE, 9, cells), *SIDES, *more
    )


def test_unused_nodes_and_either_orientation_need_no_word(duct, caplog):
    path = duct([LEFT[0][::-1], LEFT[1], *RIGHT], points=[*POINTS, (np.nan, 50)])
    assert_facts(facts(path), DUCT | {"domain": (2, 1, 0.5)})
    assert not caplog.text


@pytest.mark.parametrize("gap", [0, 1e-6])
def test_parts_that_were_never_joined_become_one(duct, caplog, gap):
    points = np.array(POINTS, float)
    points[6:, 0] += gap
    assert_facts(facts(duct(LEFT + APART, points=points)), DUCT, tolerance=1e-5)
    assert "1 doubled facet(s), such as at (1, 0.5), whose nodes are now joined" in caplog.text


def test_a_cell_that_is_listed_twice_counts_once(duct, caplog):
    assert_facts(facts(duct([*LEFT, *RIGHT, (4, 0, 1)])), DUCT | {"domain": (2, 1, 0.5)})
    assert "lists 1 cell(s) twice" in caplog.text


@pytest.mark.parametrize(
    ("tagged", "join", "vertices"), [(True, None, 8), (True, True, 6), (False, False, 8), (False, None, 6)]
)
def test_a_thin_wall_stays_if_it_is_meant(duct, tagged, join, vertices):
    path = duct(LEFT + APART, (LINE, 4, [(1, 4), (6, 7)] if tagged else []))
    assert len(np.unique(read_checked(path, join=join).cells.nodes)) == vertices


def test_a_slit_that_is_tagged_on_both_sides_needs_no_word(tmp_path, caplog):
    cells = [*LEFT, (6, 2, 5), (6, 5, 4), (3, 4, 8), (4, 5, 8)]  # a roof joins the two sides
    sides = [*SIDES[:2], (LINE, 3, [(0, 1), (6, 2), (5, 8), (8, 3)]), (LINE, 4, [(1, 4), (6, 4)])]
    mesh = read_checked(write_msh(tmp_path / "a.msh", [*POINTS, (1, 2)], (TRIANGLE, 9, cells), *sides))
    assert (len(mesh.boundaries[4]), caplog.text) == (2, "")


def test_a_boundary_without_a_tag_is_pointed_out(tmp_path, caplog):
    found = facts(write_msh(tmp_path / "a.msh", POINTS, (TRIANGLE, 9, LEFT + RIGHT), SIDES[0], SIDES[2]))
    assert found["untagged"] == pytest.approx(DUCT["outlet"])
    assert "no tag on 1 of its 6 boundary facets, such as at (2, 0.5)" in caplog.text


@pytest.mark.parametrize(
    ("cells", "extra_points", "cause"),
    [
        ([*LEFT, (1, 2, 8), (8, 2, 5), (8, 5, 4)], [(1, 0.5)], r"hanging nodes.*Coherence"),
        ([*LEFT, (1, 2, 8), (8, 2, 5), (8, 5, 4), (1, 8, 4)], [(1, 0.5)], r"1 flat cell\(s\), .* near \(1, 0.5\)"),
        ([*LEFT, (1, 2, 8), (8, 2, 5), (8, 5, 4), (1, 8, 4)], [(2.3, 0.5)], r"1 inverted cell.* near \(2.1, 0.5\)"),
        ([*LEFT, *RIGHT, (8, 9, 10)], [(0.5, 0.1), (0.8, 0.1), (0.8, 0.4)], r"overlap at \(0.7, 0.2\)"),
        ([*LEFT, *RIGHT, (1, 4, 8)], [(1.5, 0.5)], r"more than two cells, such as at \(1, 0.5\)"),
        ([*LEFT, *RIGHT, (2, 5, 8)], [(np.inf, 0.5)], r"a node lies at \(inf"),
    ],
)
def test_a_defect_is_refused_with_its_place(duct, cells, extra_points, cause):
    with pytest.raises(InputError, match=cause):
        read_checked(duct(cells, points=POINTS + extra_points))


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1e6])
def test_the_checks_hold_in_any_units(duct, scale):
    found = facts(duct(LEFT + APART), scale=scale)
    assert "untagged" not in found
    assert np.divide(found["walls"], scale) == pytest.approx(DUCT["walls"])


def random_block(generator):
    """Return a grid of 3^3 boxes with shuffled points, in which some columns are prisms and the rest hexahedra."""
    axes = [np.cumsum(generator.uniform(0.01, 1, 4)) for _ in range(3)]
    numbers = generator.permutation(64).reshape(4, 4, 4)
    points = np.empty((64, 3))
    points[numbers.ravel()] = list(itertools.product(*axes))
    hexahedra, prisms = [], []
    for i, j in itertools.product(range(3), repeat=2):
        ring = np.roll(
            [numbers[i, j], numbers[i + 1, j], numbers[i + 1, j + 1], numbers[i, j + 1]], generator.integers(4), 0
        )
        bases = [ring] if (i, j) != (0, 0) and generator.random() < 0.5 else [ring[:3], ring[[0, 2, 3]]]
        for base, k in itertools.product(bases, range(3)):
            (hexahedra if len(base) == 4 else prisms).append([*base[:, k], *base[:, k + 1]])
    return points, hexahedra, prisms


@pytest.mark.parametrize("seed", range(10))
def test_split_cells_conform_and_keep_their_layers(tmp_path, caplog, seed):
    points, hexahedra, prisms = random_block(np.random.default_rng(seed))
    mesh = read_checked(write_msh(tmp_path / "a.msh", points, (HEXAHEDRON, 1, hexahedra), (PRISM, 2, prisms)))
    extents, corners = np.ptp(points, axis=0), mesh.points[mesh.cells.nodes]
    assert size_and_centre(corners)[0] == pytest.approx(extents.prod())
    assert size_and_centre(mesh.points[mesh.untagged])[0] == pytest.approx(2 * extents @ np.roll(extents, 1))
    layers = np.searchsorted(np.unique(points[:, 2]), corners[:, :, 2])
    assert (np.ptp(layers, axis=1) == 1).all()
    assert caplog.text.count("are split into") == 1


def test_a_quadrilateral_that_is_not_convex_is_split_inside(tmp_path):
    points = [(0, 0), (2, 1), (0, 2), (0.5, 1), (2, 0)]
    path = write_msh(tmp_path / "a.msh", points, (QUADRILATERAL, 1, [(0, 1, 2, 3)]), (TRIANGLE, 1, [(0, 4, 1)]))
    assert facts(path)["domain"][0] == pytest.approx(2.5)


def test_a_prism_that_is_written_as_a_hexahedron(tmp_path):
    points = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    path = write_msh(tmp_path / "a.msh", points, (HEXAHEDRON, 1, [(0, 1, 2, 2, 3, 4, 5, 5)]))
    assert facts(path)["domain"] == pytest.approx((0.5, 1 / 3, 1 / 3, 0.5))


def test_cells_of_one_shape_are_not_split(tmp_path):
    path = saved_by_gmsh(SAMPLES / "duct.geo", tmp_path / "a.msh", SubdivisionAlgorithm=1)
    assert read_checked(path).cells.shape.plural == "quadrilaterals"
