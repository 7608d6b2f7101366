"""What the package needs to know of PyOP2's sets and maps."""

from collections.abc import Hashable
from typing import Any

import firedrake as fd

from firedrake_lps.backend.types import Mesh, Space


def owned_cell_count(mesh: Mesh) -> int:
    """Return how many cells this rank owns. They come before its halo."""
    return int(mesh.cell_set.size)


def cell_count(mesh: Mesh) -> int:
    """Return how many cells all ranks have together. Collective."""
    return mesh.comm.allreduce(owned_cell_count(mesh))


def owned_node_count(space: Space) -> int:
    """Return how many nodes of a plain space this rank owns. The first rank owns that of the Real space."""
    return int(space.dof_dset.size)


def local_node_count(space: Space) -> int:
    """Return how many this rank has, with its halo."""
    return int(space.node_set.total_size)


def node_numbering_key(space: Space) -> Hashable:
    """Return a key that two plain spaces share if they number their nodes alike."""
    return space.node_set


def cell_stencil(rows: Space, columns: Space) -> tuple[Any, Any]:
    """Return the couplings within each cell, for a `SparseMatrix`."""
    return rows.cell_node_map(), columns.cell_node_map()


def assign_at_nodes_of(bc: fd.DirichletBC, function: fd.Function, value: fd.Constant) -> None:
    """Give a Function a value at a condition's nodes only."""
    function.assign(value, subset=bc.node_set)
