"""The unknowns of a space, grouped by node."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firedrake_lps import backend
from firedrake_lps.backend import Space


class NodeBlocks:
    """One block for each node of the `host`, the field with the most nodes.

    Another field's nodes join the host's on the same vertex, edge, face or cell. So the blocks couple
    as the host's nodes do, and those that lack a field, as with Taylor-Hood pairs, have an unused place.

    Attributes
    ----------
    size, offsets
        The places in a block, and where each field's begin.
    cell_nodes
        ``[owned cell, node]``, in the host's numbering.
    places
        For each field ``[owned cell, basis function]``: which of the cell's nodes it joins; None if the same.
    entries
        ``[owned node, place]``: the position among the owned entries of the space's vectors, or -1.
    """

    def __init__(self, space: Space) -> None:
        self.host = host = _host(space)
        *self.offsets, self.size = np.cumsum([0, *(field.block_size for field in space)]).tolist()
        cells = backend.owned_cell_count(backend.mesh_of(space))
        self.cell_nodes, self.nodes_per_cell = host.cell_node_list[:cells], host.cell_node_list.shape[1]
        self.entries = np.full((backend.owned_node_count(host), self.size), -1, dtype=np.int32)
        self.places = [_places(field, host, cells) for field in space]
        start = 0
        for field, offset, places in zip(space, self.offsets, self.places, strict=True):
            count, width = backend.owned_node_count(field), field.block_size
            joined = np.arange(backend.local_node_count(field))
            if places is not None:
                joined[field.cell_node_list[:cells]] = np.take_along_axis(self.cell_nodes, places, axis=1)
            self.entries[joined[:count], offset : offset + width] = start + np.arange(count * width).reshape(
                count, width
            )
            start += count * width

    def _grid(self) -> np.ndarray:
        """Return the nodes of the owned tensor-product cells, with an index for each axis."""
        dimension = backend.mesh_of(self.host).topological_dimension
        return self.cell_nodes.reshape(-1, *[round(self.nodes_per_cell ** (1 / dimension))] * dimension)

    def lines(self) -> np.ndarray:
        """Return ``[line, node]``: the rows of nodes along each axis of those cells."""
        grid = self._grid()
        return np.concatenate([np.moveaxis(grid, axis, -1).reshape(-1, grid.shape[1]) for axis in range(1, grid.ndim)])

    def squares(self) -> np.ndarray:
        """Return ``[square, node]``: the smallest squares that those lines form."""
        grid = self._grid()
        planes = itertools.combinations(range(1, grid.ndim), 2)
        return np.concatenate([sliding_window_view(grid, (2, 2), plane).reshape(-1, 4) for plane in planes])


def has_node_blocks(space: Space) -> bool:
    """Return whether the fields are made of scalar elements, of which one has the most nodes on every entity."""
    if any(backend.is_real(field) or backend.scalar_element(field).value_shape for field in space):
        return False
    most = _dofs_by_entity(_host(space))
    return all(len(own) <= len(room) for f in space for own, room in zip(_dofs_by_entity(f), most, strict=True))


def _host(space: Space) -> Space:
    return max(space, key=lambda field: backend.scalar_element(field).space_dimension())


def _dofs_by_entity(field: Space) -> list[list[int]]:
    dofs = backend.scalar_element(field).entity_dofs()
    return [list(dofs[dimension][i]) for dimension in sorted(dofs) for i in sorted(dofs[dimension])]


def _places(field: Space, host: Space, cells: int) -> np.ndarray | None:
    if backend.scalar_element(field) is backend.scalar_element(host):
        return None
    places = np.zeros((cells, field.cell_node_list.shape[1]), dtype=np.int32)
    for own, room in zip(_dofs_by_entity(field), _dofs_by_entity(host), strict=True):
        # By their order in the global numbering, on which all cells round an entity agree.
        ranks = field.cell_node_list[:cells, own].argsort(axis=1).argsort(axis=1)
        by_rank = np.array(room, dtype=np.int32)[host.cell_node_list[:cells, room].argsort(axis=1)]
        places[:, own] = np.take_along_axis(by_rank, ranks, axis=1)
    return places
