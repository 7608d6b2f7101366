"""Carries the cells behind a wall along when the wall is curved, so that thin and small ones do not fold."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.neighbours import search_tree

_CELLS_DEEP, _SHIFTS_DEEP = 2.1, 10.0  # how far from the wall nodes may move, in its cells' sizes and in its own shifts
_FLAT = 1e-8  # the square of an angle between facets


def carried_along(before: fd.Function, after: fd.Function, is_on_wall: np.ndarray, stiffening: float) -> fd.Function:
    """Return the coordinates with the wall's shift continued harmonically into the domain. Collective.

    Other boundaries, tagged lines and the borders of regions keep their shape: their nodes only slide, where they are
    flat. The result does not depend on the partition, so that a run on this mesh resumes on other ranks.

    Parameters
    ----------
    before, after
        The coordinates, and the same with the wall's nodes moved.
    is_on_wall
        For each owned node.
    stiffening
        A cell's stiffness is its volume to minus this power, which spares the small ones.
    """
    space = before.function_space()
    straight = fd.Mesh(fd.Function(fd.VectorFunctionSpace(space.mesh(), "CG", 1)).interpolate(before))
    shifts = after.dat.data_ro - before.dat.data_ro
    is_free = _is_near(straight, before, is_on_wall, shifts) & ~is_on_wall
    stiffness = _stiffness(fd.FunctionSpace(straight, space.ufl_element()), stiffening)
    freedom = _free_directions(_normal_products(before), is_free, stiffness)
    result = after.copy(deepcopy=True)
    result.dat.data[...] += _least_energy(stiffness, freedom, shifts.ravel()).reshape(shifts.shape)
    return result


def _stiffness(space: Space, stiffening: float) -> PETSc.Mat:
    """Return the weighted Laplacian. On straight cells no quadrature rule's points can play a part in it."""
    cells = fd.FunctionSpace(space.mesh(), "DG", 0)
    volumes, weight = fd.assemble(fd.TestFunction(cells) * ufl.dx(degree=2)).dat.data_ro, fd.Function(cells)
    weight.dat.data_wo[:] = (volumes / space.comm.allreduce(volumes.max(initial=0), MPI.MAX)) ** -stiffening
    energy = weight * ufl.inner(ufl.grad(fd.TrialFunction(space)), ufl.grad(fd.TestFunction(space)))
    return fd.assemble(energy * ufl.dx(degree=2 * space.ufl_element().degree()), mat_type="aij").petscmat


def _free_directions(normal_products: np.ndarray, is_free: np.ndarray, stiffness: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix with a column for each direction in which a node may move."""
    weights, directions = np.linalg.eigh(normal_products)
    node, which = np.nonzero((weights < _FLAT) & is_free[:, None])
    size, comm = normal_products.shape[1], stiffness.comm.tompi4py()
    first, total = comm.exscan(len(node)) or 0, comm.allreduce(len(node))
    rows, columns = size * node[:, None] + np.arange(size), first + np.arange(len(node)).repeat(size)
    own = sparse.csr_array((directions[node, :, which].ravel(), (rows.ravel(), columns)), (size * len(is_free), total))
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ((stiffness.getSizes()[0], (len(node), total)), csr=csr, comm=stiffness.comm)


def _least_energy(stiffness: PETSc.Mat, freedom: PETSc.Mat, shifts: np.ndarray) -> np.ndarray:
    """Return the move in the free directions that, added to the wall's shifts, has the least energy."""
    (moves, forces), (amounts, load) = stiffness.createVecs(), (freedom.createVecRight() for _ in range(2))
    if not amounts.getSize():
        return 0 * shifts
    with backend.writing(moves) as values:
        values[:] = -shifts
    stiffness.mult(moves, forces)
    freedom.multTranspose(forces, load)
    ksp = PETSc.KSP().create(comm=stiffness.comm)
    ksp.setOperators(stiffness.ptap(freedom))
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.solve(load, amounts)
    freedom.mult(amounts, moves)
    return moves.array_r.copy()


def _is_near(straight: Mesh, before: fd.Function, is_on_wall: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return which owned nodes lie within the depth at which the shift has faded."""
    space, comm = before.function_space(), before.comm
    marks = np.zeros(backend.local_node_count(space))
    marks[: len(is_on_wall)] = is_on_wall
    touches = backend.any_rank_marks(space, marks)[space.cell_node_list[: backend.owned_cell_count(straight)]].any(
        axis=1
    )
    sizes = np.linalg.norm(np.ptp(cell_vertices(straight)[touches], axis=1), axis=1)
    largest = (comm.allreduce(values.max(initial=0), MPI.MAX) for values in (sizes, np.linalg.norm(shifts, axis=1)))
    depth = np.dot((_CELLS_DEEP, _SHIFTS_DEEP), list(largest))
    wall = np.concatenate(comm.allgather(before.dat.data_ro[is_on_wall]))
    return np.isfinite(search_tree(wall).query(before.dat.data_ro, distance_upper_bound=depth)[0])


def _normal_products(coordinates: fd.Function) -> np.ndarray:
    """Return, for each owned node, the sum of ``n n^T`` over the facets at it that have to keep their shape."""
    space = coordinates.function_space()
    mesh, element = backend.mesh_of(space), backend.scalar_element(space)
    values, size = coordinates.dat.data_ro_with_halos, space.block_size
    slopes = reference.gradient_table(element, np.asarray(reference.node_points(element)))
    planes = reference.facet_planes(element.cell)[0]
    squares = np.zeros((len(values), size, size))
    for cells, places in _facets_that_keep_their_shape(mesh):
        for place, functions in element.entity_closure_dofs()[mesh.topological_dimension - 1].items():
            nodes = space.cell_node_list[cells[places == place]]
            inverses = np.linalg.pinv(np.einsum("pnr,cnx->cpxr", slopes[functions], values[nodes]))
            normals = np.einsum("r,cprx->cpx", planes[place], inverses)
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            np.add.at(squares, nodes[:, functions], normals[..., None] * normals[..., None, :])
    return backend.sum_at_nodes(space, squares)


def _facets_that_keep_their_shape(mesh: Mesh) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the cells and places of the owned facets that lie on the boundary, have a tag or part two regions."""
    outer, inner = backend.facet_table(mesh, True), backend.facet_table(mesh, False)
    yield outer.cells[: outer.owned], outer.places[: outer.owned]
    tagged = Facets.of(mesh, backend.boundary_tags(mesh)).rows(is_exterior=False)
    rows = np.union1d(tagged, np.array(list(backend.facets_between_regions(mesh)), int))
    rows = rows[rows < inner.owned]
    yield inner.cells[rows], inner.places[rows]
