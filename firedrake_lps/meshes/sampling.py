"""Interpolation between unrelated meshes. Firedrake's own gives every rank all points of the target."""

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import cell_vertices
from firedrake_lps.parallel import on_any_rank

_POINTS_AT_ONCE = 20_000


def interpolate_across(source: fd.Function, target: fd.Function) -> bool:
    """Set one nodal Function to another's values, and return True, if the source's mesh covers the target's."""
    space = target.function_space()
    mesh = backend.mesh_of(space)
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, backend.scalar_ufl_element(space)))
    points = nodes.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.reshape(-1, mesh.geometric_dimension)
    distances, values = sample(source, points)
    if on_any_rank(mesh.comm, np.isinf(distances).any()):
        return False
    target.dat.data_wo[...] = values.reshape(target.dat.data_ro.shape)
    return True


def sample(function: fd.Function, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each of this rank's points' distance from the mesh, in cells, and a nodal Function's value there.

    Only the ranks whose cells lie round a point are asked. Collective.
    """
    mesh, size = backend.mesh_of(function.function_space()), function.function_space().block_size
    backend.coordinates_version(mesh)  # tells Firedrake's search of any move
    vertices = cell_vertices(mesh)
    margin = 2 * mesh.tolerance * np.ptp(vertices, axis=1).max(initial=0)
    box = vertices.min(axis=(0, 1), initial=np.inf) - margin, vertices.max(axis=(0, 1), initial=-np.inf) + margin
    asked = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in mesh.comm.allgather(box)]
    questions = mesh.comm.alltoall([points[chosen] for chosen in asked])
    found = np.column_stack(_sample_here(function, np.concatenate(questions)))
    answers = mesh.comm.alltoall(np.split(found, np.cumsum([len(part) for part in questions])[:-1]))
    best = np.full((len(points), 1 + size), np.inf)
    for chosen, answer in zip(asked, answers, strict=True):
        is_nearer = answer[:, 0] < best[chosen, 0]
        best[chosen[is_nearer]] = answer[is_nearer]
    return best[:, 0], best[:, 1:]


def _sample_here(function: fd.Function, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's distance from this rank's cells, infinite beyond the mesh's tolerance, and the value."""
    space = function.function_space()
    mesh, unknowns = backend.mesh_of(space), function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    with backend.quiet_point_location():
        cells, positions, distances = mesh.locate_cells_ref_coords_and_dists(points)
    values, inside = np.zeros((len(points), space.block_size)), np.flatnonzero(cells >= 0)
    for start in range(0, len(inside), _POINTS_AT_ONCE):
        chosen = inside[start : start + _POINTS_AT_ONCE]
        basis = reference.tabulate(backend.scalar_element(space), positions[chosen, : mesh.topological_dimension])
        values[chosen] = np.einsum("pn,pnc->pc", basis, unknowns[space.cell_node_list[cells[chosen]]])
    return np.where(cells >= 0, distances, np.inf), values
