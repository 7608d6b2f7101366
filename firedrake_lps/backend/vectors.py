"""The data under a Function, and PETSc's vectors."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from firedrake_lps.backend.types import Space


def storage_of(function: Any) -> list[tuple[int, tuple[int, ...]]]:
    """Return, for each part of a Function, an identity of the data that it views, and which component of them."""
    return [(id(dat._parent), dat.index) if isinstance(dat, op2.DatView) else (id(dat), ()) for dat in function.dat]


def owned_values(function: Any, *, write: bool = False) -> Sequence[np.ndarray]:
    """Return each part's owned values, flat. If they are to be written, that is collective.

    Each of PyOP2's accessors takes as long as copying ten thousand values.
    """
    whole = function.dat
    for dat in whole.split if write else ():
        dat.increment_dat_version()
        if not _is_real(dat):
            dat.halo_valid = False
    if (parts := vars(whole).get("_lps_owned")) is None:
        parts = tuple(map(_owned_part, whole.split))
        if not any(map(_is_real, whole.split)):
            whole._lps_owned = parts
    return parts


def _is_real(dat: Any) -> bool:
    return op2.Global in type(dat).__mro__  # PyOP2's classes are abstract, which makes isinstance slow


def _owned_part(dat: Any) -> np.ndarray:
    if _is_real(dat):
        return dat._data.reshape(-1)[: dat.cdim * (dat.comm.rank == 0)]
    return dat._data[: dat.dataset.size].reshape(-1)


def view_of_parts(function: Any, indices: Sequence[int]) -> Any:
    """Return a Function, in a space of its own, that shares the values of some parts of a mixed one."""
    whole = function.function_space()
    fields = [fd.FunctionSpace(whole[index].mesh(), whole[index].ufl_element()) for index in indices]
    if len(fields) == 1:
        return fd.Function(fields[0], val=function.dat[indices[0]])
    return fd.Function(fd.MixedFunctionSpace(fields), val=op2.MixedDat([function.dat[index] for index in indices]))


def share_reals(function: Any) -> None:
    """Give all ranks the values in the Real space, which the first one owns and has written."""
    for dat in function.dat.split:
        if _is_real(dat):
            dat.comm.Bcast(dat._data)


def share_data(a: Any, b: Any) -> bool:
    """Return whether writing to one Function can change another, as with ``u`` and ``u.sub(0)``."""
    return bool({data for data, _ in storage_of(a)} & {data for data, _ in storage_of(b)})


def largest_at_nodes(space: Space, values: np.ndarray) -> np.ndarray:
    """Return each owned node's largest entry of ``values[cell, basis function, component]``, over all ranks."""
    dat = op2.Dat(space.node_set**space.block_size)
    dat.global_to_local_begin(op2.MAX)
    dat.global_to_local_end(op2.MAX)
    local = dat._data.reshape(-1, space.block_size)
    local[:] = -np.inf
    np.maximum.at(local, space.cell_node_list[: len(values)], values)
    dat.local_to_global_begin(op2.MAX)
    dat.local_to_global_end(op2.MAX)
    return local[: space.node_set.size]


def sum_at_nodes(space: Space, values: np.ndarray) -> np.ndarray:
    """Return the sum over all ranks of the values at each owned node, given those at a rank's nodes with its halo."""
    dat = op2.Dat(space.node_set ** values.shape[1:])
    sums = dat._data.reshape(values.shape)  # PyOP2 leaves out an axis of length one
    sums[...] = values
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return sums[: space.node_set.size]


def vector_layout(space: Space) -> PETSc.Vec:
    """Return a new zero vector with the space's parallel layout."""
    vector = space.dof_dset.layout_vec.duplicate()
    vector.zeroEntries()
    return vector


def writing(vector: PETSc.Vec) -> AbstractContextManager[np.ndarray]:
    """Lend a vector's owned entries for writing. Collective.

    PETSc learns of a write only when the array is given back. Left to the garbage collector, that
    happens at different times: one rank then takes a norm from its cache while another waits to sum it.
    """
    return vector.getBuffer()


def global_unknowns(space: Space, field: int) -> np.ndarray:
    """Return the position in the space's global vectors of each local ``[node, component]`` of a field."""
    dataset = space.dof_dset
    local = dataset.local_ises[field].indices
    return dataset.lgmap.indices[local].reshape(-1, space[field].block_size)


def update_halos_of_views(functions: Iterable[Any]) -> None:
    """Update the halo of what ``u.sub(i)`` and the like view, which PyOP2 cannot do through the view."""
    for dat in (dat for function in functions for dat in function.dat if isinstance(dat, op2.DatView)):
        dat._parent.global_to_local_begin(op2.READ)
        dat._parent.global_to_local_end(op2.READ)


def global_nodes(field: Space) -> np.ndarray:
    """Return the global number of each of a plain space's nodes on this rank, halo included."""
    return field.dof_dset.lgmap.block_indices


def any_rank_marks(field: Space, marks: np.ndarray) -> np.ndarray:
    """Return, for each of a plain space's nodes on this rank, whether any rank has marked it."""
    dat = op2.Dat(field.node_set)
    dat._data[:] = marks
    for exchange in (dat.local_to_global_begin, dat.local_to_global_end):
        exchange(op2.INC)
    return dat.data_ro_with_halos > 0
