"""The coarse mesh as plain arrays of simplices, which are the same on every rank and for any partition."""

import itertools
import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.files import splitting
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.shapes import HEXAHEDRON, QUADRILATERAL
from firedrake_lps.meshes.patches import cell_vertices, reference_cell
from firedrake_lps.meshes.tags import Names, names_of
from firedrake_lps.parallel import log

_SAME_PLACE = 1.2345e-10  # of the domain's extent; no round number, so that no grid line falls between two places
_TIE_BREAK = 1e-6  # of a squared length
_MOST_STRETCH = 4.0  # of a cell's longest edge over its shortest, as bisection sees them


def edge_keys(ends: np.ndarray) -> np.ndarray:
    """Return one number for each pair of vertices in the last axis, whichever comes first."""
    first, second = ends[..., 0].astype(np.int64), ends[..., 1].astype(np.int64)
    return np.minimum(first, second) << 32 | np.maximum(first, second)


@dataclass(frozen=True, eq=False)
class Roots:
    """Each array has a row for each simplex. Its facet number i lies opposite its corner i.

    Attributes
    ----------
    vertices
        ``[root, corner]``, in ascending order. Periodic copies of a vertex have one number.
    nodes
        ``[root, node, axis]``: the points of an equally spaced lattice of the `degree`, which give the shape.
    regions, boundaries
        For each tag, which roots have it, or which ``[root, facet]``.
    """

    vertices: np.ndarray
    nodes: np.ndarray
    degree: int
    regions: dict[int, np.ndarray]
    boundaries: dict[int, np.ndarray]
    names: Names
    is_periodic: bool

    @classmethod
    def of(cls, mesh: Mesh, coordinates: fd.Function) -> "Roots":
        """Return those of a mesh, with its own or with better coordinates. Other cells are split. Collective."""
        cells = _Cells.of(mesh, coordinates)
        parents, corners = _simplices(cells)
        if not reference.is_simplex(cells.element.cell):
            shapes = ("quadrilaterals", "triangles") if corners.shape[1] == 3 else ("hexahedra", "tetrahedra")
            message = f"the {len(cells.vertices):,} {shapes[0]} are split into {len(parents):,} {shapes[1]}"
            log(mesh.comm, logging.WARNING, f"{message}, since only those can be refined locally without hanging nodes")
        roots = cls(
            vertices=cells.vertices[parents[:, None], corners],
            nodes=cells.lattice_points(parents, corners),
            degree=cells.element.degree,
            regions={tag: members[parents] for tag, members in cells.regions.items()},
            boundaries={tag: cells.on_facets(members, parents, corners) for tag, members in cells.boundaries.items()},
            names=names_of(mesh),
            is_periodic=cells.element.is_dg(),
        )
        _ = roots.neighbours  # refuses too short a period
        return roots

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def dimension(self) -> int:
        """That of the cells."""
        return self.vertices.shape[1] - 1

    @cached_property
    def vertex_count(self) -> int:
        """How many distinct vertices there are."""
        return int(self.vertices.max()) + 1

    def has_same_cells(self, other: "Roots") -> bool:
        """Return whether they have come from one mesh."""
        extent = np.ptp(self.corners, axis=(0, 1)).max()
        is_alike = np.array_equal(self.vertices, other.vertices)
        return is_alike and bool(np.abs(self.corners - other.corners).max() <= _SAME_PLACE * extent)

    def points(self, roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return ``[cell, point, axis]`` for barycentric coordinates ``[cell, point, corner]`` in each cell's root."""
        lattice = _lattice(self.dimension, self.degree)
        # Lagrange's polynomials of the lattice are products of one factor for each barycentric coordinate.
        steps = np.arange(self.degree)
        factors = np.cumprod((self.degree * weights[..., None] - steps) / (steps + 1), axis=-1)
        factors = np.concatenate([np.ones((*weights.shape, 1)), factors], axis=-1)
        basis = factors[..., np.arange(self.dimension + 1), lattice].prod(axis=-1)
        origins = self.nodes[roots, :1]  # so that a coordinate which is constant stays so, to the last bit
        return origins + basis @ (self.nodes[roots] - origins)

    @cached_property
    def corners(self) -> np.ndarray:
        """``[root, corner, axis]``."""
        return self.nodes[:, _lattice(self.dimension, self.degree).argmax(axis=0)]

    @cached_property
    def volumes(self) -> np.ndarray:
        """Those of the straight cells, over that of the reference cell."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))

    @cached_property
    def gradients(self) -> np.ndarray:
        """``[root, corner, axis]``: those of the straight cells' barycentric coordinates. They point inwards."""
        others = np.linalg.pinv(self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    @cached_property
    def squared_lengths(self) -> np.ndarray:
        """``[root, corner, corner]``, as bisection is to see them: no two alike, and no cell very thin.

        By its true lengths a boundary layer's cell would only ever be cut across the wall. A power below one of all
        lengths still leaves each cell a simplex.
        """
        squares = np.square(self.corners[:, :, None] - self.corners[:, None]).sum(axis=3)
        is_edge = ~np.eye(self.dimension + 1, dtype=bool)
        stretch = np.sqrt(squares[:, is_edge].max(axis=1) / squares[:, is_edge].min(axis=1)).max()
        power = np.log(_MOST_STRETCH) / np.log(max(stretch, _MOST_STRETCH))
        keys = edge_keys(np.stack(np.broadcast_arrays(self.vertices[:, :, None], self.vertices[:, None]), axis=-1))
        distinct, first_use, edge_of = np.unique(keys, return_index=True, return_inverse=True)
        by_edge = squares.ravel()[first_use] ** power * (1 + _TIE_BREAK * _scrambled(distinct))
        return by_edge[edge_of].reshape(squares.shape)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each ``[root, facet]``, the flat index of the same facet in the other root, or -1."""
        size = self.dimension + 1
        facets = self.vertices[:, [np.delete(np.arange(size), corner) for corner in range(size)]].reshape(-1, size - 1)
        order = np.lexsort(facets.T)
        is_pair = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
        if (is_pair[1:] & is_pair[:-1]).any() or not np.diff(self.vertices).all():
            raise InputError("a periodic mesh that is to adapt needs at least three cells along each period")
        others = np.full(len(facets), -1)
        others[order[1:][is_pair]] = order[:-1][is_pair]
        others[order[:-1][is_pair]] = order[1:][is_pair]
        return others.reshape(-1, size)


@dataclass(frozen=True)
class _Cells:
    """All ranks' cells, with their corners, nodes and facets in the reference cell's order."""

    element: Any
    vertices: np.ndarray
    corners: np.ndarray
    nodes: np.ndarray
    regions: dict[int, np.ndarray]
    boundaries: dict[int, np.ndarray]

    @classmethod
    def of(cls, mesh: Mesh, coordinates: fd.Function) -> "_Cells":
        owned = backend.owned_cell_count(mesh)

        def gathered(rows: np.ndarray) -> np.ndarray:
            return np.concatenate(mesh.comm.allgather(rows[:owned]))

        linear, space = fd.FunctionSpace(mesh, "CG", 1), coordinates.function_space()
        facet_count = len(reference_cell(mesh).get_topology()[mesh.topological_dimension - 1])
        facets = backend.owned_cell_closures(mesh)[:, -1 - facet_count : -1]
        corners = gathered(cell_vertices(mesh))
        return cls(
            element=backend.scalar_element(space),
            vertices=_numbered_by_place(gathered(backend.global_nodes(linear)[linear.cell_node_list]), corners),
            corners=corners,
            nodes=gathered(coordinates.dat.data_ro_with_halos.reshape(-1, space.block_size)[space.cell_node_list]),
            regions={tag: gathered(backend.are_in_regions(mesh, [tag])) for tag in backend.region_tags(mesh)},
            boundaries={
                tag: gathered(np.isin(facets, backend.tagged_points(mesh, tag))) for tag in backend.boundary_tags(mesh)
            },
        )

    def lattice_points(self, parents: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Return the `Roots.nodes` of the simplices between some corners of some cells."""
        weights = _lattice(corners.shape[1] - 1, self.element.degree) / self.element.degree
        vertices = np.array(self.element.cell.get_vertices())
        points = np.empty((len(parents), len(weights), self.nodes.shape[2]))
        for kind in np.unique(corners, axis=0):
            rows = (corners == kind).all(axis=1)
            nodes = self.nodes[parents[rows]]
            table = reference.tabulate(self.element, weights @ vertices[kind])
            points[rows] = nodes[:, :1] + table @ (nodes - nodes[:, :1])
        return points

    def on_facets(self, marks: np.ndarray, parents: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Return which facets of such simplices lie in the cells' marked ones."""
        cell, found = self.element.cell, np.zeros(corners.shape, bool)
        for facet, own_corners in cell.get_topology()[cell.get_spatial_dimension() - 1].items():
            is_off = ~np.isin(corners, own_corners)
            found |= is_off & (marks[parents, facet] & (is_off.sum(axis=1) == 1))[:, None]
        return found


def _numbered_by_place(vertices: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Number the vertices by where they are. The two on either side of a thin wall differ in where their cells are."""
    lowest = corners.min(axis=(0, 1))
    scaled = (corners - lowest) / (_SAME_PLACE * (corners - lowest).max())
    centres = np.broadcast_to(scaled.mean(axis=1, keepdims=True), scaled.shape)
    keys = np.full((vertices.max() + 1, 2 * corners.shape[2]), np.inf)
    np.minimum.at(keys, vertices, np.concatenate([scaled, centres], axis=2).round())
    return np.argsort(np.lexsort(keys.T[::-1]))[vertices]


def _simplices(cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each simplex, and its corners there. Both are sorted by the vertices' numbers."""
    count, size = cells.vertices.shape
    if reference.is_simplex(cells.element.cell):
        parents, corners = np.arange(count), np.tile(np.arange(size), (count, 1))
    else:
        parents, corners = _split(cells)
    corners = np.take_along_axis(corners, cells.vertices[parents[:, None], corners].argsort(axis=1), axis=1)
    order = np.lexsort(cells.vertices[parents[:, None], corners].T[::-1])
    return parents[order], corners[order]


def _split(cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    shape = QUADRILATERAL if cells.vertices.shape[1] == 4 else HEXAHEDRON
    in_gmsh_order = (shape.corners > 0) @ 2 ** np.arange(shape.dimension)[::-1]
    vertices, corners = cells.vertices[:, in_gmsh_order], cells.corners[:, in_gmsh_order]
    if shape is QUADRILATERAL:  # which share no diagonal, so each can take its shorter one
        diagonals = np.linalg.norm(corners - np.roll(corners, 2, axis=1), axis=2)
        is_longer = diagonals > (1 + _TIE_BREAK) * np.roll(diagonals, 1, axis=1)
        ranks = (vertices + is_longer * (vertices.max() + 1)).ravel()
    else:
        points = np.full((vertices.max() + 1, corners.shape[2]), np.inf)
        np.minimum.at(points, vertices, corners)
        ranks = splitting.vertex_ranks(points, [Elements.of(shape, vertices)], np.arange(len(points)))[vertices].ravel()
    apart = Elements.of(shape, np.arange(vertices.size).reshape(vertices.shape))
    pieces = np.concatenate([piece.straight().nodes for piece in splitting.simplices(apart, ranks)])
    return pieces[:, 0] // shape.size, in_gmsh_order[pieces % shape.size]


def _lattice(dimension: int, degree: int) -> np.ndarray:
    """Return the barycentric coordinates of a simplex's equally spaced points, times the degree."""
    return np.array([row for row in itertools.product(range(degree + 1), repeat=dimension + 1) if sum(row) == degree])


def _scrambled(keys: np.ndarray) -> np.ndarray:
    """Return numbers from 0 to 1 that look random. Stored runs depend on them, so NumPy's generators will not do."""
    bits = keys.astype(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return (bits >> np.uint64(11)) / 2.0**53
