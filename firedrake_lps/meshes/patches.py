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
from firedrake_lps.meshes import reference
from firedrake_lps.parallel import on_any_rank

T = TypeVar("T")
LANES = 8  # of a batch: one register of AVX-512, or two of AVX2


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
    children, lanes
        The number of cells in a patch, and in one call of a kernel.
    """

    def __init__(self, mesh: Mesh, kind: str) -> None:
        self.mesh, self.kind, self.comm = mesh, kind, mesh.comm
        self.cell = backend.scalar_element(mesh.coordinates.function_space()).cell
        self.dimension = self.cell.get_spatial_dimension()
        self.parent, self.cells, self.child_vertices = self._partition()
        self.count, self.lanes = self.cells.shape
        self.children = self.lanes
        self._cache: dict[Hashable, Any] = {}

    def _partition(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        return choose("patches", self.kind, _PARTITIONS)(self.mesh, self.cell)

    @property
    def vectorized(self) -> "Patches":
        """The same patches, grouped so that a kernel has work for all of its SIMD lanes."""
        return self.cached("batches", lambda: Batches(self)) if self.lanes < LANES else self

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

    @classmethod
    def widest(cls, mesh: Mesh) -> "Patches":
        """Return two-level patches if there are any, since their matrices assemble faster, and else single cells."""
        try:
            return cls.of(mesh, "parent")
        except InputError:
            return cls.of(mesh, "cell")

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, computed once for these patches."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def child_nodes(self, space: Space) -> np.ndarray:
        """Return the nodes of a plain space as ``[patch, child, basis function]``."""
        return np.zeros((*self.cells.shape, 1), int) if backend.is_real(space) else space.cell_node_list[self.cells]

    def lane_nodes(self, space: Space) -> np.ndarray:
        """Return each patch's children's nodes in one row, child fastest: the kernels' SIMD layout."""

        def build() -> np.ndarray:
            nodes = np.ascontiguousarray(self.child_nodes(space).transpose(0, 2, 1), dtype=np.int32)
            return nodes.reshape(self.count, nodes.shape[1] * self.lanes)

        return self.cached(("lanes", space.node_set), build)

    def numbering(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's distinct nodes, and where each entry of `lane_nodes` stands among them."""

        def build() -> tuple[np.ndarray, np.ndarray]:
            nodes = self.lane_nodes(space)
            order = np.argsort(nodes, axis=1)
            is_new = np.diff(np.take_along_axis(nodes, order, axis=1), axis=1, prepend=-1) > 0
            position = np.empty_like(nodes, dtype=np.int32)
            np.put_along_axis(position, order, np.cumsum(is_new, axis=1) - 1, axis=1)
            width = self.comm.allreduce(int(position.max(initial=0)) + 1, MPI.MAX)
            # A patch that wraps round a periodic mesh has fewer nodes: repeat one, with no entries.
            distinct = np.repeat(nodes[:, :1], width, axis=1)
            np.put_along_axis(distinct, position, nodes, axis=1)
            return distinct, position

        return self.cached(("numbering", space.node_set), build)

    def stencil(self, rows: Space, columns: Space) -> Any:
        """Return the maps from each patch to its distinct nodes in two spaces."""
        nodes, key = [self.numbering(space)[0] for space in (rows, columns)], (rows.node_set, columns.node_set)
        return self.cached(("stencil", *key), lambda: backend.node_maps([rows, columns], nodes))

    @cached_property
    def child_maps(self) -> np.ndarray:
        """``[patch, 1 + child axis, patch axis, child]``: offset and columns of each child's affine map."""
        origin = self.child_vertices[:, :, :1]
        columns = self.child_vertices[:, :, reference.axis_vertices(self.cell)] - origin
        return np.ascontiguousarray(np.concatenate([origin, columns], axis=2).transpose(0, 2, 3, 1), dtype=np.float32)

    def corners(self) -> np.ndarray:
        """Return the patches' vertices in space, as ``[patch, vertex, axis]``."""
        vertices = np.array(self.cell.get_vertices())
        points = cell_points(self.mesh, vertices)[self.cells]
        points = points.reshape(self.count, self.children * len(vertices), points.shape[-1])
        positions = self.child_vertices.reshape(*points.shape[:2], self.dimension)
        which = np.stack([(positions == vertex).all(axis=2).argmax(axis=1) for vertex in vertices], axis=1)
        return np.take_along_axis(points, which[:, :, None], axis=1)


class Batches(Patches):
    """Several patches side by side in a kernel's lanes. Each keeps its own projection.

    Attributes
    ----------
    presence
        ``[batch, lane]``: one, but zero where the last batch repeats a patch to fill its lanes.
    """

    def __init__(self, patches: Patches) -> None:
        self._patches = patches
        super().__init__(patches.mesh, patches.kind)
        self.children = patches.children

    def _partition(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        patches, width = self._patches, LANES // self._patches.children
        places = np.arange(-(-patches.count // width) * width)
        self.presence = np.repeat(places < patches.count, patches.children).reshape(-1, LANES).astype(float)
        chosen, shape = np.minimum(places, patches.count - 1), (-1, LANES, *patches.child_vertices.shape[2:])
        return patches.parent, patches.cells[chosen].reshape(-1, LANES), patches.child_vertices[chosen].reshape(shape)


def cell_points(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Map reference points into every owned cell: ``[cell, point, axis]``."""
    space = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, space.block_size)
    cells = space.cell_node_list[: mesh.cell_set.size]
    return reference.tabulate(backend.scalar_element(space), points) @ nodes[cells]


def cell_vertices(mesh: Mesh) -> np.ndarray:
    """Return the vertices of every owned cell: ``[cell, vertex, axis]``."""
    return cell_points(mesh, np.array(backend.scalar_element(mesh.coordinates.function_space()).cell.get_vertices()))


def _single_cells(mesh: Mesh, cell: Any) -> tuple[Mesh, np.ndarray, np.ndarray]:
    vertices, count = np.array(cell.get_vertices(), dtype=np.float32), mesh.cell_set.size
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
    return parent, children, reference.entity_centres(cell).astype(np.float32)[entities]


_PARTITIONS = {"parent": _parent_cells, "cell": _single_cells}
