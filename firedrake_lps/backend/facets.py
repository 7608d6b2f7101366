"""Firedrake's facets: their tags, their cells, and selections of them that no tag has."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyop2 import op2

from firedrake_lps.backend.meshes import are_in_regions, region_tags
from firedrake_lps.backend.types import Mesh


@dataclass(frozen=True)
class FacetTable:
    """A rank's exterior or interior facets, of which the first are `owned`.

    Attributes
    ----------
    cells, places
        Each one's cell, for an interior facet that on the "+" side, and its number in that cell.
    """

    points: np.ndarray
    owned: int
    cells: np.ndarray
    places: np.ndarray


def _facets(mesh: Mesh, is_exterior: bool) -> Any:
    return mesh.topology.exterior_facets if is_exterior else mesh.topology.interior_facets


def facet_table(mesh: Mesh, is_exterior: bool) -> FacetTable:
    """Return the exterior or the interior facets. Collective."""
    facets, sides = _facets(mesh, is_exterior), 1 if is_exterior else 2
    places = facets.local_facet_dat.data_ro_with_halos.reshape(-1, sides)[:, 0].astype(int)
    return FacetTable(facets.facets, facets.set.size, facets.facet_cell.reshape(-1, sides)[:, 0], places)


def tagged_points(mesh: Mesh, tag: int) -> np.ndarray:
    """Return the DMPlex points of this rank that have a facet tag."""
    plex = mesh.topology_dm
    return plex.getStratumIS("Face Sets", tag).indices if plex.getStratumSize("Face Sets", tag) else np.zeros(0, int)


def facets_between_regions(mesh: Mesh) -> dict[int, tuple[tuple[int, ...], ...]]:
    """Return the rows of the interior `facet_table` whose cells differ in a tag, with the tags of each. Collective."""
    tags = region_tags(mesh)
    if not tags:
        return {}
    cells = mesh.topology.interior_facets.facet_cell.reshape(-1, 2)
    members = np.column_stack([are_in_regions(mesh, [tag]) for tag in tags])
    rows = np.flatnonzero((members[cells[:, 0]] != members[cells[:, 1]]).any(axis=1))
    return {
        row: tuple(sorted(tuple(itertools.compress(tags, side)) for side in sides))
        for row, sides in zip(rows.tolist(), members[cells[rows]].tolist(), strict=True)
    }


def name_facets(mesh: Mesh, is_exterior: bool, number: int, chosen: np.ndarray) -> None:
    """Make ``ds(number)`` or ``dS(number)`` mean these rows of the `facet_table`. The mesh's tags stay as they are."""
    facets = _facets(mesh, is_exterior)
    if (number,) not in facets._subsets:
        facets._subsets[(number,)] = op2.Subset(facets.set, chosen)
