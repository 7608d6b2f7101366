"""Regions: the cells that have some tags, and coefficients that are given region by region."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.tags import describe_regions, region_numbers
from firedrake_lps.parallel import on_any_rank


@dataclass(frozen=True)
class Regions:
    """The cells that have any of some tags, or with `is_outside` all the others. Its methods are collective."""

    mesh: Mesh
    numbers: tuple[int, ...]
    is_outside: bool = False

    @classmethod
    def of(cls, mesh: Mesh, tags: Any) -> "Regions":
        """Return those with these numbers or names."""
        return cls(mesh, region_numbers(mesh, tags))

    def __bool__(self) -> bool:
        return bool(self.numbers) or self.is_outside

    def __invert__(self) -> "Regions":
        return Regions(self.mesh, self.numbers, not self.is_outside)

    @property
    def is_everything(self) -> bool:
        """Whether no region is left out."""
        return self.is_outside and not self.numbers

    def on(self, mesh: Mesh) -> "Regions":
        """Return the same regions on another level of the hierarchy."""
        return Regions(mesh, self.numbers, self.is_outside)

    def cells(self) -> np.ndarray:
        """Return whether each of this rank's cells is in them, halo included."""
        return backend.are_in_regions(self.mesh, self.numbers) != self.is_outside

    def nodes(self, space: Space) -> np.ndarray:
        """Return whether each of this rank's nodes of a plain space belongs to one of their cells."""
        marks = np.zeros(backend.local_node_count(space))
        marks[space.cell_node_list[self.cells()]] = 1
        return backend.any_rank_marks(space, marks)

    def interface(self) -> Facets:
        """Return the facets between them and the other cells."""
        return Facets.round(self.mesh, self.numbers)

    def connected_parts(self, space: Space) -> list[np.ndarray]:
        """Return which owned nodes of a plain space belong to each part whose cells hang together."""
        labels = self._label_cells()
        own = np.unique(labels[labels >= 0]).tolist()
        of_nodes = _largest_label_at_nodes(space, labels)
        return [of_nodes == label for label in sorted(set().union(*self.mesh.comm.allgather(own)))]

    def _label_cells(self) -> np.ndarray:
        """Return a number for each owned cell that it shares with those that it is connected to, or -1 outside."""
        linear, comm = fd.FunctionSpace(self.mesh, "CG", 1), self.mesh.comm
        is_inside = self.cells()[: backend.owned_cell_count(self.mesh)]
        vertices = linear.cell_node_list[: len(is_inside)][is_inside]
        ends = np.repeat(vertices[:, 0], vertices.shape[1]), vertices.ravel()
        size = backend.local_node_count(linear)
        count, pieces = connected_components(sparse.coo_array((np.ones(vertices.size), ends), (size, size)))
        piece_of_cell = pieces[vertices[:, 0]]
        of_pieces = np.arange(count, dtype=float) + (comm.exscan(count) or 0)
        labels, shared = np.full(len(is_inside), -1.0), fd.Function(linear)
        while True:  # each round passes the largest label on to the next rank
            labels[is_inside] = of_pieces[piece_of_cell]
            shared.dat.data_wo[:] = _largest_label_at_nodes(linear, labels)
            np.maximum.at(of_pieces, piece_of_cell, shared.dat.data_ro_with_halos[vertices].max(axis=1))
            if not comm.allreduce((of_pieces[piece_of_cell] != labels[is_inside]).any(), MPI.LOR):
                return labels


def _largest_label_at_nodes(space: Space, labels: np.ndarray) -> np.ndarray:
    at_nodes = np.broadcast_to(labels[:, None, None], (len(labels), space.cell_node_list.shape[1], 1))
    return backend.largest_at_nodes(space, at_nodes)[:, 0]


def by_region(mesh: Mesh, values: Mapping[Any, Any], *, default: Any = None) -> fd.Function:
    """Return a coefficient that is constant on each region, such as a material property, for use in any form.

    Parameters
    ----------
    values
        From names or numbers of regions, or tuples of them, to numbers, vectors or matrices. Beside a matrix, a number
        stands for that multiple of the identity. Where regions overlap, the last one counts.
    default
        The value in all other cells. Without it, every cell needs a value.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"by_region needs a dictionary from regions to values, not a {type(values).__name__}")
    given = [(Regions.of(mesh, tags), _as_array(tags, value)) for tags, value in values.items()]
    if default is not None:
        given.insert(0, (~Regions(mesh, ()), _as_array("default", default)))
    shape = max((value.shape for _, value in given), key=len, default=())
    table = np.full((len(Regions(mesh, ()).cells()), *shape), np.nan)
    for regions, value in given:
        table[regions.cells()] = _in_shape(value, shape)
    _require_values_everywhere(mesh, np.isnan(table).any(axis=tuple(range(1, table.ndim))))
    element = fd.FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), 0)
    if shape:
        element = fd.VectorElement(element, dim=shape[0]) if len(shape) == 1 else fd.TensorElement(element, shape=shape)
    function = fd.Function(fd.FunctionSpace(mesh, element), name="by_region")
    owned = backend.owned_cell_count(mesh)
    (entries,) = backend.owned_values(function, write=True)
    entries.reshape(owned, *shape)[function.function_space().cell_node_list[:owned, 0]] = table[:owned]
    return function


def _as_array(key: Any, value: Any) -> np.ndarray:
    try:
        array = np.array(None if isinstance(value, fd.Constant | fd.Function) else value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or array.ndim > 2:
        raise InputError(
            f"the value for {key!r} must be a finite number, vector or matrix. For a Constant or an expression, "
            f"multiply it by by_region(mesh, {{{key!r}: 1}}, default=0)."
        )
    return array


def _in_shape(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if value.shape == shape or not (value.ndim or value.any()):
        return value
    if not value.ndim and len(shape) == 2:
        return value * np.eye(*shape)
    raise InputError(f"by_region got values of the shapes {shape} and {value.shape}. Give all of them one shape.")


def _require_values_everywhere(mesh: Mesh, is_missing: np.ndarray) -> None:
    if not on_any_rank(mesh.comm, is_missing.any()):
        return
    tags = backend.region_tags(mesh)
    missing = [tag for tag in tags if on_any_rank(mesh.comm, (is_missing & Regions(mesh, (tag,)).cells()).any())]
    where = f"the region {describe_regions(mesh, missing)}" if missing else "the cells that are in no region"
    raise InputError(f"by_region has no value for {where}. Add one, or pass `default`.")
