"""A forest's way into Firedrake. Its leaves are the patches of the mesh that a model gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.adapted.forest import Forest, Leaves, Places
from firedrake_lps.meshes.adapted.roots import Roots
from firedrake_lps.meshes.patches import Patches, cell_vertices
from firedrake_lps.meshes.refinement import PointMap, checked_curves, curved_coordinates, default_degree, refine
from firedrake_lps.meshes.tags import give_names
from firedrake_lps.meshes.transfer import one_place_of_each
from firedrake_lps.neighbours import search_tree
from firedrake_lps.parallel import Comm

# Of the coarse cells along `curves`. What that misses of a curve is too little to fold even a tiny cell at the wall.
_CURVED_ROOT_DEGREE = 4
_PAIRINGS = np.array([(0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)])  # of opposite edges, by even permutations


@dataclass(frozen=True, eq=False)
class Domain:
    """What all adapted meshes of one problem share.

    Attributes
    ----------
    degree
        That of their coordinates.
    has_finer_level
        Whether their hierarchies have a level above them, on which to estimate errors.
    """

    roots: Roots
    curves: Mapping[Any, PointMap]
    degree: int
    comm: Comm
    has_finer_level: bool

    @classmethod
    def of(cls, coarse: Mesh, curves: Mapping[Any, PointMap] | None, *, has_finer_level: bool = False) -> "Domain":
        """Return that of a user's mesh. Collective."""
        curves = checked_curves(coarse, curves)
        coordinates = coarse.coordinates
        degree = default_degree(coarse, curves)
        if curves:  # first at a low degree, which takes the nodes inside a cell along
            for own in (degree, max(degree, _CURVED_ROOT_DEGREE)):
                coordinates = curved_coordinates(coordinates, curves, own)
        return cls(Roots.of(coarse, coordinates), curves, degree, coarse.comm, has_finer_level)


class AdaptedMesh:
    """The leaves of a forest, shared out evenly among the ranks, and refined once. All methods are collective.

    Attributes
    ----------
    mesh
        The refined mesh.
    finer
        The level above it, if the domain asks for one.
    leaves
        The leaf of each of this rank's `patches`.
    """

    def __init__(self, domain: Domain, forest: Forest) -> None:
        self.domain = domain
        self.forest = forest
        corners = domain.roots.points(forest.leaves.roots, forest.leaves.corners)
        cells = _cell_list(forest, corners) if domain.comm.rank == 0 else None
        straight = fd.Mesh(backend.plex_from_cells(cells, domain.comm), comm=domain.comm)
        give_names(straight, domain.roots.names)
        # Firedrake has renumbered the cells and their vertices, so both are recognized by their places.
        vertices = cell_vertices(straight)
        self.leaves = search_tree(corners.mean(axis=1)).query(vertices.mean(axis=1))[1]
        self._corner_of = np.square(vertices[:, :, None] - corners[self.leaves, None]).sum(axis=3).argmin(axis=2)
        finest = refine(self._curved(straight), 2 if domain.has_finer_level else 1, curves=domain.curves)
        self.finer = finest
        self.mesh = Patches.of(finest, "parent").parent if domain.has_finer_level else finest
        self.patches = Patches.of(self.mesh, "parent")
        backend.mesh_cache(self.mesh)["adapted"] = self

    @staticmethod
    def of(mesh: Mesh) -> "AdaptedMesh | None":
        """Return the one whose `mesh` this is, if there is one."""
        return backend.mesh_cache(mesh).get("adapted")

    def _curved(self, straight: Mesh) -> Mesh:
        if self.domain.degree == 1:
            return straight
        space = fd.FunctionSpace(straight, straight.coordinates.ufl_element().reconstruct(degree=self.domain.degree))
        element = backend.scalar_element(space)
        weights = reference.vertex_weights(element.cell, reference.node_points(element)) @ self._vertices_in_roots
        values = np.zeros((backend.local_node_count(space), space.block_size))
        values[space.cell_node_list[: len(weights)]] = self.domain.roots.points(self._roots, weights)
        coordinates = fd.Function(space)
        backend.owned_values(coordinates, write=True)[0][:] = values[: backend.owned_node_count(space)].ravel()
        return fd.Mesh(coordinates)

    @property
    def _roots(self) -> np.ndarray:
        return self.forest.leaves.roots[self.leaves]

    @property
    def _vertices_in_roots(self) -> np.ndarray:
        """``[patch, vertex, root's corner]``."""
        return self.forest.leaves.corners[self.leaves[:, None], self._corner_of]

    @cached_property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The rank of each leaf, and its number among the patches there."""
        ranks, patches = np.zeros((2, len(self.forest.leaves)), int)
        for rank, leaves in enumerate(self.domain.comm.allgather(self.leaves)):
            ranks[leaves] = rank
            patches[leaves] = np.arange(len(leaves))
        return ranks, patches

    def by_leaf(self, values: np.ndarray) -> np.ndarray:
        """Return, on all ranks, the rows that each has for its patches."""
        comm = self.domain.comm
        return np.concatenate(comm.allgather(values))[np.argsort(np.concatenate(comm.allgather(self.leaves)))]

    def places_of_nodes(self, space: Space) -> Places:
        """Return where the owned nodes of a nodal space lie in the coarse cells."""
        element, patches = backend.scalar_element(space), self.patches
        patch, child, node = one_place_of_each(patches.child_nodes(space), space)
        maps, kind_of = patches.child_maps
        in_patch = (maps[:, :1] + np.asarray(reference.node_points(element)) @ maps[:, 1:])[kind_of[patch, child], node]
        weights = reference.vertex_weights(element.cell, in_patch)
        return Places(self._roots[patch], np.einsum("nv,nvc->nc", weights, self._vertices_in_roots[patch]))

    def cells_at(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell and the position in the reference cell, for places in this rank's patches. Not collective.

        Their weights belong to the corners of the leaves.
        """
        maps, kind_of = self.patches.child_maps
        in_patch = np.take_along_axis(places.weights, self._corner_of[places.cells], axis=1)[:, 1:]
        kinds = kind_of[places.cells]
        in_children = np.einsum("pca,pcab->pcb", in_patch[:, None] - maps[kinds, 0], np.linalg.inv(maps[:, 1:])[kinds])
        child = np.minimum(in_children.min(axis=2), 1 - in_children.sum(axis=2)).argmax(axis=1)
        return self.patches.cells[places.cells, child], in_children[np.arange(len(child)), child]


def _cell_list(forest: Forest, corners: np.ndarray) -> backend.CellList:
    roots, leaves = forest.roots, forest.leaves
    if roots.is_periodic:  # each corner is a point of its own, and the same as the first one of its vertex
        points, cells = corners.reshape(-1, corners.shape[2]), np.arange(leaves.vertices.size).reshape(len(leaves), -1)
        same_points = np.unique(leaves.vertices, return_index=True)[1][leaves.vertices.ravel()]
    else:
        points, cells = np.zeros((leaves.vertices.max() + 1, corners.shape[2])), leaves.vertices
        points[cells] = corners
        same_points = np.arange(len(points))
    has_facet_there = leaves.on_facets_of_roots()
    boundaries = {}
    for tag, is_tagged in roots.boundaries.items():
        leaf, facet = np.nonzero(has_facet_there & is_tagged[leaves.roots])
        boundaries[tag] = cells[leaf][leaves.corners[leaf, :, facet] == 0].reshape(-1, roots.dimension)
    regions = {tag: np.flatnonzero(is_inside[leaves.roots]) for tag, is_inside in roots.regions.items()}
    cells = np.take_along_axis(cells, _order_of_corners(leaves, corners), axis=1)
    return backend.CellList(roots.dimension, points, cells, same_points, regions, boundaries)


def _order_of_corners(leaves: Leaves, corners: np.ndarray) -> np.ndarray:
    """Return one that gives positive volumes, and a tetrahedron's children their shortest inner edge.

    PETSc puts that between the middles of the edges 01 and 23. It is shortest where those two are longest.
    """
    size = corners.shape[1]
    order = np.tile(np.arange(size), (len(leaves), 1))
    if size == 4:
        a, b, c, d = _PAIRINGS.T
        order = _PAIRINGS[(leaves.squares[:, a, b] + leaves.squares[:, c, d]).argmax(axis=1)]
    if size == corners.shape[2] + 1:
        is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        order[is_inverted, :2] = order[is_inverted, 1::-1]
    return order
