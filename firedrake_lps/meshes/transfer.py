"""Interpolation between the children of a patch and their parent cell."""

from functools import cache
from typing import Any, cast

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from firedrake_lps import backend
from firedrake_lps.backend import Space
from firedrake_lps.errors import UnsupportedError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches

_CELLS_AT_ONCE = 10_000


class _ChildTables:
    """Interpolation matrices ``[kind, parent's basis function, child's basis function]`` for each kind of child."""

    def __init__(self, patches: Patches, element: Any) -> None:
        size = element.space_dimension()
        if reference.node_points(element) is None:
            raise UnsupportedError("interpolation between mesh levels needs elements whose unknowns are point values")
        kinds, self.kind_of = patches.child_maps
        self.prolongation, self.injection = np.zeros((2, len(kinds), size, size))
        inside = np.zeros((len(kinds), size))
        for kind, affine in enumerate(kinds):
            tables = _tables_of_kind(element, reference.as_key(affine))
            self.prolongation[kind], self.injection[kind], inside[kind] = tables
        # A parent's node on the border between children takes their mean.
        self.shares = 1 / inside[self.kind_of].sum(axis=1)


@cache
def _tables_of_kind(element: Any, child_map: reference.MapKey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the prolongation, the injection, and which of the parent's nodes lie in the child."""
    affine, points = np.array(child_map), cast(np.ndarray, reference.node_points(element))
    in_child = (points - affine[0]) @ np.linalg.inv(affine[1:])
    is_inside = reference.contains(element.cell, in_child)
    injection = np.zeros((len(points), len(points)))
    if is_inside.any():
        injection[is_inside] = reference.tabulate(element, in_child[is_inside])
    return reference.tabulate(element, affine[0] + points @ affine[1:]).T, injection, is_inside


def _child_tables(patches: Patches, element: Any) -> _ChildTables:
    return patches.cached(("child tables", element), lambda: _ChildTables(patches, element))


def interpolation_tables(patches: Patches, element: Any) -> np.ndarray:
    """Return injection and prolongation as ``[patch, 2, parent's basis function, child, child's basis function]``."""
    tables = _child_tables(patches, element)
    injection = tables.injection[tables.kind_of] * tables.shares[:, None, :, None]
    return np.stack([injection, tables.prolongation[tables.kind_of]], axis=1).transpose(0, 1, 3, 2, 4)


def prolongation(patches: Patches, fine: Space, coarse: Space) -> PETSc.Mat:
    """Return the matrix that interpolates from `coarse`, on the parent mesh, to `fine`."""
    blocks = []
    for fine_field, coarse_field in zip(fine, coarse, strict=True):
        tables = _child_tables(patches, backend.scalar_element(fine_field))
        patch, child, i = one_place_of_each(patches.child_nodes(fine_field), fine_field)
        blocks.append((tables.prolongation[tables.kind_of[patch, child], :, i], coarse_field.cell_node_list[patch]))
    return _block_diagonal(blocks, fine, coarse)


def to_children(coarse: fd.Function, fine: fd.Function) -> None:
    """Apply the `prolongation` of a plain space once, which needs no matrix. Collective."""
    given, wanted = coarse.function_space(), fine.function_space()
    patches = Patches.of(backend.mesh_of(wanted), "parent")
    tables = _child_tables(patches, backend.scalar_element(wanted))
    patch, child, i = one_place_of_each(patches.child_nodes(wanted), wanted)
    values = coarse.dat.data_ro_with_halos.reshape(-1, given.block_size)[given.cell_node_list[patch]]
    weights = tables.prolongation[tables.kind_of[patch, child], :, i]
    backend.owned_values(fine, write=True)[0][:] = (weights[:, None] @ values).ravel()


def injection(patches: Patches, fine: Space, coarse: Space) -> PETSc.Mat:
    """Return the matrix that interpolates from `fine` to `coarse`, on the parent mesh."""
    blocks = []
    for fine_field, coarse_field in zip(fine, coarse, strict=True):
        tables = _child_tables(patches, backend.scalar_element(fine_field))
        patch, j = one_place_of_each(coarse_field.cell_node_list[: patches.count], coarse_field)
        values = tables.injection[tables.kind_of[patch], j[:, None]] * tables.shares[patch, j, None, None]
        blocks.append((values, patches.child_nodes(fine_field)[patch]))
    return _block_diagonal(blocks, coarse, fine)


def to_parent(fine: fd.Function, coarse: fd.Function) -> None:
    """Apply the `injection` once. Collective."""
    space = fine.function_space()
    apply(injection(Patches.of(backend.mesh_of(space), "parent"), space, coarse.function_space()), fine, coarse)


def between_degrees(target: Space, source: Space) -> PETSc.Mat:
    """Return the matrix that interpolates from `source` to `target`, whose fields are nodal and on the same mesh."""
    blocks, cells = [], backend.owned_cell_count(backend.mesh_of(target))
    for field, given in zip(target, source, strict=True):
        points = cast(np.ndarray, reference.node_points(backend.scalar_element(field)))
        cell, i = one_place_of_each(field.cell_node_list[:cells], field)
        blocks.append((reference.tabulate(backend.scalar_element(given), points)[i], given.cell_node_list[cell]))
    return _block_diagonal(blocks, target, source)


def from_linear(space: Space, linear: Space) -> PETSc.Mat:
    """Return the matrix that embeds a P1 or Q1 space, with all the components of `space`, on the same mesh."""
    blocks, offset, cells = [], 0, backend.owned_cell_count(backend.mesh_of(space))
    for field in space:
        cell, i = one_place_of_each(field.cell_node_list[:cells], field)
        columns = backend.global_unknowns(linear, 0)[:, offset : offset + field.block_size]
        weights = cast(np.ndarray, reference.linear_embedding(backend.scalar_element(field)))
        blocks.append((weights[i], linear.cell_node_list[cell], columns))
        offset += field.block_size
    return _stacked(blocks, space, linear)


def resample(source: fd.Function, target: fd.Function) -> fd.Function:
    """Interpolate into a Function on the same mesh, and return it. Between plain elements that compiles nothing."""
    given, wanted = source.function_space(), target.function_space()
    points = reference.node_points(backend.scalar_element(wanted)) if is_unmapped(wanted) else None
    if points is None or not is_unmapped(given) or annotate_tape():
        return target.interpolate(source)
    table, cells = (
        reference.tabulate(backend.scalar_element(given), points),
        backend.owned_cell_count(backend.mesh_of(given)),
    )
    values = source.dat.data_ro_with_halos.reshape(-1, given.block_size)
    results = target.dat.data_wo_with_halos.reshape(-1, wanted.block_size)
    for start in range(0, cells, _CELLS_AT_ONCE):
        some = slice(start, min(start + _CELLS_AT_ONCE, cells))
        results[wanted.cell_node_list[some]] = table @ values[given.cell_node_list[some]]
    backend.owned_values(target, write=True)  # the halo's owners may have other values, from other cells
    return target


def is_unmapped(space: Space) -> bool:
    """Return whether a space is a whole plain one, whose functions are sums of the reference cell's basis."""
    if len(space) > 1 or backend.is_real(space) or space.boundary_set or space.component is not None:
        return False
    return space.ufl_element().mapping() == "identity" and backend.has_reference_basis(backend.scalar_element(space))


def apply(matrix: PETSc.Mat, source: Any, target: Any) -> None:
    """Set one Function to a transfer matrix times another."""
    with source.dat.vec_ro as x, target.dat.vec_wo as y:
        matrix.mult(x, y)


def one_place_of_each(nodes: np.ndarray, space: Space) -> tuple[np.ndarray, ...]:
    """Return an index into `nodes` for each owned node of the space."""
    place = np.zeros(backend.local_node_count(space), dtype=int)
    place[nodes.ravel()] = np.arange(nodes.size)
    return np.unravel_index(place[: backend.owned_node_count(space)], nodes.shape)


def _block_diagonal(blocks: list[tuple[np.ndarray, np.ndarray]], rows: Space, columns: Space) -> PETSc.Mat:
    """Build a matrix from each field's weights and local column nodes, one row for each owned node."""
    return _stacked([(*block, backend.global_unknowns(columns, i)) for i, block in enumerate(blocks)], rows, columns)


def _stacked(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], rows: Space, columns: Space) -> PETSc.Mat:
    """The same, given also the global columns of each field's ``[node, component]``."""
    row_sizes, column_sizes = (backend.vector_layout(space).getSizes() for space in (rows, columns))
    parts = []
    for values, nodes, unknowns in blocks:
        count, components = len(values), unknowns.shape[1]
        entry = np.nonzero(values)
        row = entry[0][:, None] * components + np.arange(components)
        column = unknowns[nodes[entry]]
        triplets = (np.repeat(values[entry], components), (row.ravel(), column.ravel()))
        parts.append(scipy.sparse.csr_array(triplets, shape=(count * components, column_sizes[1])))
    matrix = scipy.sparse.vstack(parts, format="csr")
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ((row_sizes, column_sizes), csr=csr, comm=rows.comm)
