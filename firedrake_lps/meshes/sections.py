"""Cross-sections: facets inside the domain, with one direction across all of them."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets, own_number
from firedrake_lps.meshes.patches import cell_vertices

_CLOSED = 1e-6  # of its area: the sum of the normals of a piece that encloses something


class Section:
    """Inner facets with a normal that keeps its side along each connected piece. Collective.

    It points out of a closed piece. On an open one it points along the axis that the piece faces most.
    """

    def __init__(self, facets: Facets) -> None:
        self._mesh, comm = facets.mesh, facets.mesh.comm
        if self._mesh.topological_dimension < self._mesh.geometric_dimension:
            raise InputError(f"{facets} lies inside a surface in space, and has no direction. Integrate with dS.")
        rows = facets.rows(is_exterior=False)
        rows = rows[rows < backend.facet_table(self._mesh, False).owned]
        parts = comm.allgather(_Polygons.of(facets, rows))
        whole = _Polygons(*(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))
        signs = _orientation(whole)
        own = signs[sum(len(part.areas) for part in parts[: comm.rank]) :][: len(rows)]
        self._numbers = {}
        for side, sign in (("+", 1), ("-", -1)):
            self._numbers[side] = number = own_number((sorted(facets.kinds), side, signs.tobytes()))
            backend.name_facets(self._mesh, False, number, rows[own == sign])

    def flux(self, density: Expr, test: Expr = 1, degree: int | None = None) -> ufl.Form:
        """Integrate ``density . n`` times `test`, with the mean of the density on the two sides."""
        normal = ufl.FacetNormal(self._mesh)
        behind, ahead = (
            ufl.inner(ufl.dot(ufl.avg(density), normal(side)), ufl.avg(ufl.as_ufl(test)))
            * ufl.dS(number, domain=self._mesh, degree=degree)
            for side, number in self._numbers.items()
        )
        return behind + ahead


@dataclass(frozen=True)
class _Polygons:
    """Facets as their "+" sides see them.

    Attributes
    ----------
    vertices
        ``[facet, corner]``: global numbers, in the order that goes with the outward normal.
    areas, centres
        ``[facet, axis]``: that normal times the size, and the middle.
    """

    vertices: np.ndarray
    areas: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, facets: Facets, rows: np.ndarray) -> "_Polygons":
        mesh, table = facets.mesh, backend.facet_table(facets.mesh, False)
        linear = fd.FunctionSpace(mesh, "CG", 1)
        element, cells = backend.scalar_element(linear), table.cells[rows]
        corners = np.array([*element.cell.get_topology()[mesh.topological_dimension - 1].values()])[table.places[rows]]
        if corners.shape[1] == 4:
            corners = corners[:, [0, 1, 3, 2]]  # round the quadrilateral
        functions = np.array([own[0] for _, own in sorted(element.entity_dofs()[0].items())])
        vertices = backend.global_nodes(linear)[linear.cell_node_list[cells[:, None], functions[corners]]]
        of_cells = cell_vertices(mesh, cells)
        points = np.take_along_axis(of_cells, corners[:, :, None], axis=1)
        centres = points.mean(axis=1)
        outwards = centres - of_cells.mean(axis=1)
        areas = _areas(points, outwards)
        is_inward = (areas * outwards).sum(axis=1) < 0
        vertices[is_inward] = vertices[is_inward, ::-1]
        areas[is_inward] *= -1
        return cls(vertices, areas, centres)

    def rims(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a number for each ``[facet, end or edge]``, and the sense in which the facet runs there."""
        if self.vertices.shape[1] <= 2:
            return self.vertices, np.broadcast_to([1, -1][: self.vertices.shape[1]], self.vertices.shape)
        first, second = self.vertices.astype(np.int64), np.roll(self.vertices, -1, axis=1).astype(np.int64)
        return np.minimum(first, second) * (first.max() + 1) + np.maximum(first, second), np.sign(second - first)


def _areas(points: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """Return the normals that go with the order of the corners, times the facets' sizes."""
    if points.shape[1] == 1:
        return np.sign(outwards)
    if points.shape[1] == 2:
        return (points[:, 1] - points[:, 0])[:, ::-1] * [1, -1]
    return np.cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1]) / 2


def _orientation(polygons: _Polygons) -> np.ndarray:
    """Return 1 for the facets whose "+" side is behind the section, and -1 for the others."""
    count, (rims, senses) = len(polygons.areas), polygons.rims()
    order = np.argsort(rims, axis=None, kind="stable")
    _, starts, sharing = np.unique(rims.ravel()[order], return_index=True, return_counts=True)
    first, second = order[starts[sharing == 2]], order[starts[sharing == 2] + 1]  # a piece ends where it branches
    must_flip = senses.ravel()[first] == senses.ravel()[second]

    # Each facet stands in a graph once for each of its sides, and is linked to the same side of its neighbours.
    here, there = first // rims.shape[1], second // rims.shape[1]
    links = (
        np.concatenate([here, here + count]),
        np.concatenate([there + count * must_flip, there + count * ~must_flip]),
    )
    graph = sparse.coo_array((np.ones(2 * len(here)), links), shape=(2 * count, 2 * count))
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, count)
    signs, pieces = np.where(plus < minus, 1, -1), np.minimum(plus, minus)

    for piece in np.unique(pieces):
        chosen = pieces == piece
        signs[chosen] *= _direction(signs[chosen, None] * polygons.areas[chosen], polygons.centres[chosen])
    return signs


def _direction(areas: np.ndarray, centres: np.ndarray) -> int:
    """Return 1 if a piece's normals point as they should, and -1 if they all have to turn."""
    total = areas.sum(axis=0)
    if np.abs(total).max() > _CLOSED * np.abs(areas).sum():
        return int(np.sign(total[np.argmax(np.abs(total) > (1 - _CLOSED) * np.abs(total).max())]))
    return 1 if (areas * (centres - centres[0])).sum() > 0 else -1
