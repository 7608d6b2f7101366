"""Functions as plain HDF5 arrays that can be read back on any partition and numbering of the same mesh.

Cells are recognized by their centres, and nodes by their positions within a cell.
"""

from collections.abc import Callable, Mapping
from typing import Any

import finat
import firedrake as fd
import h5py
import numpy as np

from firedrake_lps import backend
from firedrake_lps.assembly import samples
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.errors import CheckpointError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.neighbours import search_tree
from firedrake_lps.parallel import Comm, on_any_rank, share_of
from firedrake_lps.runs.storage.formats import Format
from firedrake_lps.runs.storage.rows import read_rows, write_rows

_TOLERANCE = 1e-7  # of a cell's size


class CellData:
    """Writes and reads Functions on plain spaces of one mesh. All methods are collective.

    Cells are known by where they are when this object is made, so the mesh may move later.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._comm, self._vertices = mesh, mesh.comm, cell_vertices(mesh)

    def save(self, group: h5py.Group, functions: Mapping[str, fd.Function]) -> None:
        """Write the Functions, and the cells that they live on."""
        comm, present = self._comm, cell_vertices(self._mesh)
        write_rows(group, "cell_vertices", present, comm)
        if on_any_rank(comm, not np.array_equal(present, self._vertices)):
            write_rows(group, "first_cell_vertices", self._vertices, comm)
        layouts: dict[Any, str] = {}
        for name, function in functions.items():
            nodal = samples.as_nodal(function)
            space = nodal.function_space()
            weights = vertex_weights_of(space)
            # By value: the ranks must agree on which layouts to write, or they would hang.
            kind = weights.tobytes(), str(backend.scalar_element(space).entity_dofs())
            if kind not in layouts:
                layouts[kind] = layout = f"layouts/{len(layouts)}"
                nodes = backend.global_unknowns(space, 0)[:, 0] // space.block_size
                write_rows(group, f"{layout}/cell_nodes", nodes[space.cell_node_list[: len(present)]], comm)
                write_rows(group, f"{layout}/vertex_weights", weights[: len(weights) * (comm.rank == 0)], comm)
            dataset = write_rows(group, f"functions/{name}", nodal.dat.data_ro.reshape(-1, space.block_size), comm)
            dataset.attrs["layout"] = np.bytes_(layouts[kind])

    def read(self, group: h5py.Group, functions: Mapping[str, fd.Function], file_format: Format) -> Callable[[], None]:
        """Read from a file that each rank has opened for itself; return the step that changes the Functions."""
        rows, stored = _match_cells(
            group.get("first_cell_vertices", group["cell_vertices"]), self._vertices, self._comm
        )
        is_raw = samples.is_nodal if file_format.samples_mapped_elements else samples.has_point_values
        stored_nodes: dict[Any, np.ndarray] = {}
        loaded = []
        for name, function in functions.items():
            space, dataset = function.function_space(), group["functions"][name]
            space, layout = space if is_raw(space) else samples.sample_space(space), dataset.attrs["layout"].decode()
            key = layout, backend.scalar_ufl_element(space)
            if key not in stored_nodes:
                stored_nodes[key] = self._stored_nodes(name, space, group[layout], rows, stored)
            if dataset.shape[1] != space.block_size:
                raise CheckpointError(f"cannot resume: the checkpoint's {name} has another number of components")
            copy = fd.Function(fd.FunctionSpace(self._mesh, space.ufl_element()))
            write_values(copy, read_rows(dataset, stored_nodes[key], self._comm).ravel())
            loaded.append((function, copy, is_raw(function.function_space())))

        def assign() -> None:
            for function, copy, has_same_unknowns in loaded:
                write_values(function, values_of(copy)) if has_same_unknowns else samples.fit(function, copy)

        return assign

    def _stored_nodes(
        self, name: str, space: Space, layout: h5py.Group, rows: np.ndarray, stored: np.ndarray
    ) -> np.ndarray:
        """Return the row in the file of each owned node."""
        own, theirs = vertex_weights_of(space) @ self._vertices, layout["vertex_weights"][()] @ stored
        places = _match_nodes(own, theirs)
        if own.shape != theirs.shape or on_any_rank(self._comm, _are_apart(own, theirs, places, self._vertices)):
            raise CheckpointError(
                f"cannot resume: the nodes of {name} are not where the checkpoint's are. Either its element differs, "
                "or its nodes depend on the partition; then resume on as many ranks as wrote the checkpoint."
            )
        nodes = np.zeros(backend.local_node_count(space), dtype=np.int64)
        cell_nodes = read_rows(layout["cell_nodes"], rows, self._comm)
        nodes[space.cell_node_list[: len(own)]] = np.take_along_axis(cell_nodes, places, 1)
        return nodes[: backend.owned_node_count(space)]


def obstacle(space: Space) -> str | None:
    """Return why Functions in this space cannot be restored exactly, if they cannot. Collective."""
    if space.mesh().extruded:
        return "lives on an extruded mesh"
    if space.boundary_set:
        return "is in a RestrictedFunctionSpace"
    is_sampled = not isinstance(backend.scalar_element(space), finat.QuadratureElement)
    if samples.is_nodal(space) or (is_sampled and samples.can_be_recovered(space)):
        return None
    return f"has {space.ufl_element().family()} elements"


def node_positions(space: Space) -> np.ndarray:
    """Return the position of each cell's nodes if cells were straight."""
    return vertex_weights_of(space) @ cell_vertices(space.mesh())


def vertex_weights_of(space: Space) -> np.ndarray:
    """Return each node of the reference cell as a weighted mean of its vertices."""
    element = backend.scalar_element(space)
    return reference.vertex_weights(element.cell, reference.node_points(element))


def _match_cells(dataset: h5py.Dataset, own: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return the stored row of each owned cell, and its vertices in their stored order."""
    count = comm.allreduce(len(own))
    if dataset.shape != (count, *own.shape[1:]):
        raise CheckpointError(f"the mesh differs: the checkpoint has {len(dataset)} cells, this one has {count}")
    centres, tolerance = own.mean(axis=1), _tolerances(own)
    candidates, positions = _stored_cells_near(dataset, centres, tolerance.max(initial=0), comm)
    distance, nearest = search_tree(positions).query(centres, distance_upper_bound=tolerance.max(initial=0))
    rows = np.where(distance <= tolerance, np.append(candidates, -1)[nearest], -1)
    stored = read_rows(dataset, np.maximum(rows, 0), comm)
    if on_any_rank(comm, (rows < 0).any() or _are_apart(own, stored, _match_nodes(own, stored), own)):
        raise CheckpointError("the mesh differs: its cells are not where the checkpoint's are")
    return rows, stored


def _stored_cells_near(dataset: h5py.Dataset, centres: np.ndarray, margin: float, comm: Comm) -> list[np.ndarray]:
    """Return the rows and centres of the stored cells in the box round a rank's own. Each rank reads its share."""

    def box(points: np.ndarray) -> np.ndarray:
        return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])

    own, parcels = share_of(comm, len(dataset)), []
    stored = dataset[own].mean(axis=1)
    least, most = box(stored)
    for lower, upper in comm.allgather(box(centres) + np.array([[-margin], [margin]])):
        near = stored if (lower <= most).all() and (least <= upper).all() else stored[:0]
        inside = np.flatnonzero(((lower <= near) & (near <= upper)).all(axis=1))
        parcels.append((own.start + inside, stored[inside]))
    return [np.concatenate(part) for part in zip(*comm.alltoall(parcels), strict=True)]


def _tolerances(vertices: np.ndarray) -> np.ndarray:
    """Return how far apart two computations may put a point of each cell, also far from the origin."""
    rounding = 50 * np.finfo(float).eps * np.abs(vertices).max(axis=(1, 2), initial=0)
    return _TOLERANCE * np.ptp(vertices, axis=1).max(axis=1, initial=0) + rounding


def _are_apart(own: np.ndarray, stored: np.ndarray, places: np.ndarray, vertices: np.ndarray) -> bool:
    matched = np.take_along_axis(stored, places[:, :, None], axis=1)
    return bool((np.abs(matched - own) > _tolerances(vertices)[:, None, None]).any())


def _match_nodes(own: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Return, for each cell and each own node, the nearest stored node of that cell."""
    nearest = [np.square(stored - own[:, node, None]).sum(axis=2).argmin(axis=1) for node in range(own.shape[1])]
    return np.stack(nearest, axis=1)
