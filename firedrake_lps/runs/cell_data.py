"""Functions as plain HDF5 arrays that can be read back on any partition and numbering of the same mesh.

Cells are recognized by their centres, and nodes by their positions within a cell.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from scipy.spatial import KDTree

from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import Comm, on_any_rank
from firedrake_lps.projection import backend, reference
from firedrake_lps.projection.backend import Mesh, Space
from firedrake_lps.projection.elements import polynomial_degrees, set_to
from firedrake_lps.projection.patches import cell_points

_ROWS_AT_ONCE = 1 << 18  # bounds the memory that reading takes on each rank
_TOLERANCE = 1e-7  # of a cell's size


def save_functions(group: h5py.Group, mesh: Mesh, functions: Mapping[str, fd.Function]) -> None:
    """Write Functions on plain spaces, and the cells that they live on. Collective."""
    comm = mesh.comm
    _write_rows(group, "cell_vertices", _vertices(mesh), comm)
    layouts: dict[Any, str] = {}
    for name, function in functions.items():
        nodal = as_nodal(function)
        space = nodal.function_space()
        # By value: the ranks must agree on which layouts to write, or they would hang.
        kind = _vertex_weights(space).tobytes(), str(backend.scalar_element(space).entity_dofs())
        if kind not in layouts:
            layouts[kind] = layout = f"layouts/{len(layouts)}"
            nodes = backend.global_unknowns(space, 0)[:, 0] // space.block_size
            _write_rows(group, f"{layout}/cell_nodes", nodes[space.cell_node_list[: mesh.cell_set.size]], comm)
            weights = _vertex_weights(space)
            _write_rows(group, f"{layout}/vertex_weights", weights[: len(weights) * (comm.rank == 0)], comm)
        dataset = _write_rows(group, f"functions/{name}", nodal.dat.data_ro.reshape(-1, space.block_size), comm)
        dataset.attrs["layout"] = np.bytes_(layouts[kind])


def load_functions(group: h5py.Group, mesh: Mesh, functions: Mapping[str, fd.Function]) -> None:
    """Fill Functions from a file that each rank has opened for itself. Collective."""
    own = _vertices(mesh)
    rows, stored = _match_cells(group["cell_vertices"], own, mesh.comm)
    stored_nodes: dict[str, np.ndarray] = {}
    for name, function in functions.items():
        nodal, dataset = as_nodal(function), group["functions"][name]
        space, layout = nodal.function_space(), dataset.attrs["layout"].decode()
        if layout not in stored_nodes:
            places = _match_nodes(_vertex_weights(space) @ own, group[layout]["vertex_weights"][()] @ stored)
            nodes = np.zeros(space.node_set.total_size, dtype=np.int64)
            nodes[space.cell_node_list[: len(own)]] = np.take_along_axis(
                _read_rows(group[layout]["cell_nodes"], rows), places, axis=1
            )
            stored_nodes[layout] = nodes[: space.node_set.size]
        nodal.dat.data_wo[...] = _read_rows(dataset, stored_nodes[layout]).reshape(nodal.dat.data_ro.shape)
        if nodal is not function:
            set_to(function, nodal)


def node_positions(space: Space) -> np.ndarray | None:
    """Return the position of each cell's nodes if cells were straight, or None if the unknowns are not point values."""
    if reference.node_points(backend.scalar_element(space)) is None:
        return None
    return _vertex_weights(space) @ _vertices(space.mesh())


def as_nodal(function: fd.Function) -> fd.Function:
    """Return the Function if its unknowns are point values, and else a discontinuous one that equals it."""
    space = function.function_space()
    if reference.node_points(backend.scalar_element(space)) is not None:
        return function
    element = fd.FiniteElement(
        "DG" if space.mesh().ufl_cell().is_simplex else "DQ", space.mesh().ufl_cell(), polynomial_degrees(space)[1]
    )
    element = fd.TensorElement(element, shape=space.value_shape) if space.value_shape else element
    return fd.Function(fd.FunctionSpace(space.mesh(), element)).interpolate(function)


def _vertices(mesh: Mesh) -> np.ndarray:
    return cell_points(mesh, np.array(backend.scalar_element(mesh.coordinates.function_space()).cell.get_vertices()))


def _vertex_weights(space: Space) -> np.ndarray:
    """Return each node of the reference cell as a weighted mean of its vertices."""
    element = backend.scalar_element(space)
    return reference.vertex_weights(element.cell, reference.node_points(element))


def _write_rows(group: h5py.Group, name: str, rows: np.ndarray, comm: Comm) -> h5py.Dataset:
    counts = comm.allgather(len(rows))
    dataset = group.create_dataset(name, (sum(counts), *rows.shape[1:]), rows.dtype)
    if len(rows):
        start = sum(counts[: comm.rank])
        dataset[start : start + len(rows)] = rows
    return dataset


def _blocks(dataset: h5py.Dataset) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(dataset), _ROWS_AT_ONCE))


def _read_rows(dataset: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    for block in _blocks(dataset):
        inside = (rows >= block.start) & (rows < block.stop)
        if inside.any():
            values[inside] = dataset[block][rows[inside] - block.start]
    return values


def _match_cells(dataset: h5py.Dataset, own: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return the stored row of each owned cell, and its vertices in their stored order."""
    count = comm.allreduce(len(own))
    if dataset.shape != (count, *own.shape[1:]):
        raise CheckpointError(f"the mesh differs: the checkpoint has {len(dataset)} cells, this one has {count}")
    centres, tolerance = own.mean(axis=1), _TOLERANCE * np.ptp(own, axis=1).max(axis=1, initial=0)
    rows = np.full(len(own), -1)
    for block in _blocks(dataset) if len(own) else ():
        distance, nearest = KDTree(dataset[block].mean(axis=1)).query(centres, distance_upper_bound=tolerance.max())
        rows = np.where(distance <= tolerance, block.start + nearest, rows)
    stored = _read_rows(dataset, np.maximum(rows, 0))
    same = np.take_along_axis(stored, _match_nodes(own, stored)[:, :, None], axis=1)
    if on_any_rank(comm, (rows < 0).any() or (np.abs(same - own) > tolerance[:, None, None]).any()):
        raise CheckpointError("the mesh differs: its cells are not where the checkpoint's are")
    return rows, stored


def _match_nodes(own: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Return, for each cell and each own node, the nearest stored node of that cell."""
    nearest = [np.square(stored - own[:, node, None]).sum(axis=2).argmin(axis=1) for node in range(own.shape[1])]
    return np.stack(nearest, axis=1)
