"""The partition of a mesh into patches, as arrays that kernels can use."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.errors import InputError, NoPatchesError, choose
from firedrake_lps.meshes import reference, symmetries
from firedrake_lps.parallel import Comm, on_any_rank

T = TypeVar("T")


class Patches:
    """The owned patches of a mesh: the children of each parent cell, or single cells.

    Attributes
    ----------
    cells
        ``[patch, child]``: the cell numbers.
    child_vertices
        ``[patch, child, vertex, axis]``: each child's vertices in the patch's reference cell.
    parent
        The mesh whose cells are the patches.
    children
        The number of cells in a patch. Those of a tensor-product cell are in the order of its vertices.
    """

    def __init__(self, mesh: Mesh, kind: str) -> None:
        self.mesh, self.kind, self.comm = mesh, kind, mesh.comm
        self.cell = reference_cell(mesh)
        self.dimension = self.cell.get_spatial_dimension()
        self.parent, self.cells, self.child_vertices = self._partition()
        self.count, self.children = self.cells.shape
        self._cache: dict[Hashable, Any] = {}

    def _partition(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        return choose("patches", self.kind, _PARTITIONS)(self.mesh, self.cell)

    @classmethod
    def of(cls, mesh: Mesh, kind: str) -> "Patches":
        """Return the mesh's patches of this kind, which all operators share."""
        if not isinstance(mesh, fd.MeshGeometry):
            hint = " Take one level, such as hierarchy[-1]." if isinstance(mesh, fd.HierarchyBase) else ""
            raise InputError(f"expected a Firedrake mesh, not a {type(mesh).__name__}.{hint}")
        if mesh.extruded:
            raise InputError("extruded meshes are not supported. Use hexahedra, as in BoxMesh(..., hexahedral=True).")
        cache = backend.mesh_cache(mesh)
        if kind not in cache:
            cache[kind] = cls(mesh, kind)
        return cache[kind]

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, computed once for these patches."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def child_nodes(self, space: Space) -> np.ndarray:
        """Return the nodes of a plain space as ``[patch, child, basis function]``."""
        return np.zeros((*self.cells.shape, 1), int) if backend.is_real(space) else space.cell_node_list[self.cells]

    def numbering(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's distinct nodes, and where each of `child_nodes` stands among them."""
        key = ("numbering", backend.node_numbering_key(space))
        return self.cached(key, lambda: number_by_first_use(self.child_nodes(space), self.comm))

    def stencil(self, rows: Space, columns: Space) -> Any:
        """Return the maps from each patch to its distinct nodes in two spaces."""
        nodes, key = (
            [self.numbering(space)[0] for space in (rows, columns)],
            (backend.node_numbering_key(rows), backend.node_numbering_key(columns)),
        )
        return self.cached(("stencil", *key), lambda: backend.node_maps([rows, columns], nodes))

    @cached_property
    def child_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct affine maps from a child to its patch, and the one of each ``[patch, child]``.

        A map is ``[1 + child axis, patch axis]``: its offset, and then its columns.
        """
        corners = self.child_vertices[:, :, [0, *reference.axis_vertices(self.cell)]]
        corners = corners.reshape(-1, *corners.shape[2:])
        halves = (2 * corners).astype(int).reshape(len(corners), self.dimension * (1 + self.dimension))
        _, first, kind_of = np.unique(halves @ 3 ** np.arange(halves.shape[1]), return_index=True, return_inverse=True)
        maps = corners[first].astype(float)
        maps[:, 1:] -= maps[:, :1]
        return maps, kind_of.reshape(self.cells.shape)

    @property
    def turns(self) -> np.ndarray:
        """``[patch, child]``: the symmetry that gives a tensor-product child the axes of its parent."""
        maps, kind_of = self.child_maps
        corners = maps[:, :1] + np.array(self.cell.get_vertices()) @ maps[:, 1:]
        ranks = corners @ 4 ** np.arange(self.dimension)[::-1]
        return symmetries.numbers_of(self.cell, ranks.argsort(axis=1))[kind_of]

    def corners(self) -> np.ndarray:
        """Return the patches' vertices in space, as ``[patch, vertex, axis]``."""
        vertices = np.array(self.cell.get_vertices())
        points = cell_points(self.mesh, vertices)[self.cells]
        points = points.reshape(self.count, self.children * len(vertices), points.shape[-1])
        positions = self.child_vertices.reshape(*points.shape[:2], self.dimension)
        which = np.stack([(positions == vertex).all(axis=2).argmax(axis=1) for vertex in vertices], axis=1)
        return np.take_along_axis(points, which[:, :, None], axis=1)


def number_by_first_use(nodes: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct ones of each ``nodes[patch]``, and the place of each among them. Collective.

    Patches whose children stand alike get the same places.
    """
    rows = nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
    order = np.argsort(rows, axis=1, kind="stable")
    is_new = np.diff(np.take_along_axis(rows, order, axis=1), axis=1, prepend=-1) > 0
    first_in_order = np.maximum.accumulate(np.where(is_new, np.arange(rows.shape[1]), 0), axis=1)
    first_use = np.empty_like(order)
    np.put_along_axis(first_use, order, np.take_along_axis(order, first_in_order, axis=1), axis=1)
    counts = np.cumsum(first_use == np.arange(rows.shape[1]), axis=1, dtype=np.int32)
    positions = np.take_along_axis(counts - 1, first_use, axis=1)
    width = comm.allreduce(int(counts.max(initial=1)), MPI.MAX)
    # A patch that wraps round a periodic mesh has fewer nodes: repeat one, with no entries.
    distinct = np.repeat(rows[:, :1], width, axis=1).astype(np.int32)
    np.put_along_axis(distinct, positions, rows, axis=1)
    return distinct, positions.reshape(nodes.shape)


def cell_points(mesh: Mesh, points: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Map reference points into the given cells, by default the owned ones: ``[cell, point, axis]``."""
    space = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, space.block_size)
    own_nodes = space.cell_node_list[slice(backend.owned_cell_count(mesh)) if cells is None else cells]
    return reference.tabulate(backend.scalar_element(space), points) @ nodes[own_nodes]


def cell_vertices(mesh: Mesh, cells: np.ndarray | None = None) -> np.ndarray:
    """Return the vertices of the given cells, by default the owned ones: ``[cell, vertex, axis]``."""
    return cell_points(mesh, np.array(reference_cell(mesh).get_vertices()), cells)


def cell_jacobians(mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the Jacobians of some cells at reference points: ``[cell, point, axis, reference axis]``."""
    space = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, space.block_size)[space.cell_node_list[cells]]
    return np.einsum("pnr,cnx->cpxr", reference.gradient_table(backend.scalar_element(space), points), nodes)


def reference_cell(mesh: Mesh) -> Any:
    """Return FIAT's cell."""
    return backend.scalar_element(mesh.coordinates.function_space()).cell


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return its lowest and its highest corner. Collective."""
    vertices = cell_vertices(mesh)
    bounds = np.array([-vertices.min(axis=(0, 1), initial=np.inf), vertices.max(axis=(0, 1), initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return -bounds[0], bounds[1]


def shortest_extent(mesh: Mesh) -> float:
    """Return the shortest side of the bounding box, among as many as the cells have dimensions. Collective."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    bounds = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return float(np.sort(bounds.sum(axis=0))[-mesh.topological_dimension])


def _single_cells(mesh: Mesh, cell: Any) -> tuple[Mesh, np.ndarray, np.ndarray]:
    vertices, count = np.array(cell.get_vertices(), dtype=np.float32), backend.owned_cell_count(mesh)
    return mesh, np.arange(count).reshape(count, 1), np.broadcast_to(vertices, (count, 1, *vertices.shape))


def _parent_cells(mesh: Mesh, cell: Any) -> tuple[Mesh, np.ndarray, np.ndarray]:
    refinement = backend.refinement(mesh)
    if refinement is None:
        enriched = 'Or take lps.enriched_element, with patches="cell" in a Fluctuation of your own. '
        raise NoPatchesError(
            "this mesh has no parent level, so it has no two-level patches. Use mesh = lps.refine(mesh), or a level of "
            f"a MeshHierarchy. {enriched * (mesh.ufl_cell().cellname != 'hexahedron')}"
            "A model also works with no `stabilization` argument."
        )
    parent, children, parent_points = refinement
    if on_any_rank(mesh.comm, children.shape[1] != 2 ** cell.get_spatial_dimension() or (children < 0).any()):
        raise NoPatchesError("two-level patches need a uniform last refinement. Add one with lps.refine(mesh).")
    # A child's vertex is the centre of the parent's vertex, edge, face or interior that it came from.
    origins = parent_points[backend.owned_cell_closures(mesh)[:, : len(cell.get_vertices())]][children]
    entities = (origins[..., None] == backend.owned_cell_closures(parent)[:, None, None, :]).argmax(axis=-1)
    vertices = reference.entity_centres(cell).astype(np.float32)[entities]
    order = np.argsort(vertices.sum(axis=2) @ 4 ** np.arange(vertices.shape[3])[::-1], axis=1)
    return (
        parent,
        np.take_along_axis(children, order, axis=1),
        np.take_along_axis(vertices, order[..., None, None], axis=1),
    )


_PARTITIONS = {"parent": _parent_cells, "cell": _single_cells}
