"""Boundaries that a file gives only by their nodes."""

from collections.abc import Mapping

import numpy as np

from firedrake_lps.meshes.files.contacts import Outside, normals
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.faces import RowIndex
from firedrake_lps.meshes.files.shapes import FACE_SHAPES

_SMOOTH = np.cos(np.radians(30))  # between the normals of two facets


def facets_of_node_sets(outside: Outside, node_sets: Mapping[int, np.ndarray]) -> list[Elements]:
    """Return the outer facets whose corners are all in a set, with its tag. The set of a region has none."""
    chosen = {tag: rows for tag, nodes in node_sets.items() if len(rows := _enclosed(outside, nodes))}
    groups = np.bincount(np.concatenate([np.flatnonzero(outside.is_tagged), *chosen.values()]), minlength=1)
    sizes, facets = (outside.corners >= 0).sum(axis=1), []
    neighbours = _neighbours(outside, sizes) if groups.max() > 1 else None
    for tag, rows in chosen.items():
        if neighbours is not None:
            rows = rows[(groups[rows] == 1) | ~_are_round_a_corner(rows, len(sizes), *neighbours)]
        for size, shape in FACE_SHAPES.items():
            facets.append(Elements.of(shape, outside.corners[rows[sizes[rows] == size], :size], tag))
    return facets


def _enclosed(outside: Outside, nodes: np.ndarray) -> np.ndarray:
    is_member = np.zeros(len(outside.points), bool)
    is_member[nodes] = True
    filled = np.concatenate(
        [block.corners[is_member[block.corners].all(axis=1)].ravel() for block in outside.faces.cells]
    )
    everything = sum(block.corners.size for block in outside.faces.cells)
    if len(filled) == everything or not np.isin(filled, outside.corners).all():
        return np.zeros(0, int)
    return np.flatnonzero((is_member[outside.corners] | (outside.corners < 0)).all(axis=1))


def _neighbours(outside: Outside, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``[pair, 2]`` of adjacent outer facets, in both orders, and whether each pair is smooth."""
    rows, places = np.nonzero(outside.corners >= 0)
    ridges = outside.corners[rows, places][:, None]
    corners = outside.points[np.where(outside.corners < 0, outside.corners[:, :1], outside.corners)]
    if corners.shape[1] > 2:
        ridges = np.column_stack([ridges, outside.corners[rows, (places + 1) % sizes[rows]]])
        directions = normals(corners)
    else:
        directions = corners[:, 1] - corners[:, 0]
    index = RowIndex(ridges)
    pairs = rows[np.column_stack([index.firsts, index.lasts])[index.counts == 2]]
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    first, second = directions[pairs.T]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return pairs, np.abs((first * second).sum(axis=1)) > _SMOOTH * lengths


def _are_round_a_corner(rows: np.ndarray, count: int, pairs: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
    """Find the facets that a set holds by accident, as the walls' nodes enclose a triangle in an inlet's corner.

    Such a facet meets the set's others only at kinks, and goes on smoothly into facets that are not in the set.
    """
    has_member = np.isin(pairs[:, 1], rows)
    kinds = (has_member & ~is_smooth, ~has_member & is_smooth, has_member & is_smooth)
    at_kink, goes_on_outside, goes_on_inside = (
        np.bincount(pairs[kind, 0], minlength=count)[rows] > 0 for kind in kinds
    )
    return at_kink & goes_on_outside & ~goes_on_inside
