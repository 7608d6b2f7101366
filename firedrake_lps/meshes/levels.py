"""Moving between the levels of a hierarchy."""

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import transfer
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.parallel import on_any_rank

apply_transfer = backend.taped("transfers:apply")(transfer.apply)


def refinement_level(mesh: Mesh) -> int:
    """Return how many coarser levels the mesh has."""
    return int(backend.hierarchy_level(mesh)[1] or 0)


def parent_coordinates(mesh: Mesh) -> fd.Function:
    """Return the mesh's present coordinates, interpolated on the level below."""
    patches, fine = Patches.of(mesh, "parent"), mesh.coordinates
    coordinates = fd.Function(fine.function_space().reconstruct(mesh=patches.parent))
    transfer.apply(transfer.injection(patches, fine.function_space(), coordinates.function_space()), fine, coordinates)
    return coordinates


def parent_mesh(mesh: Mesh) -> Mesh:
    """Return the level below, with coordinates that follow this mesh's even if only these were moved."""
    parent, coordinates = Patches.of(mesh, "parent").parent, parent_coordinates(mesh)
    is_same = coordinates.ufl_element() == parent.coordinates.ufl_element()
    is_same = is_same and np.allclose(coordinates.dat.data_ro, parent.coordinates.dat.data_ro, rtol=1e-12, atol=0)
    return fd.Mesh(coordinates) if on_any_rank(parent.comm, not is_same) else parent


def prolong(coarse: fd.Function, fine: fd.Function) -> None:
    """Interpolate a Function on the parent mesh into one with the same Lagrange elements on the fine mesh.

    Unlike Firedrake's, this follows the refinement and not the coordinates, so it suits moved and curved meshes.
    """
    source, target = coarse.function_space(), fine.function_space()
    patches = Patches.of(backend.mesh_of(target), "parent")
    if backend.mesh_of(source).topology is not patches.parent.topology or [f.ufl_element() for f in source] != [
        f.ufl_element() for f in target
    ]:
        raise InputError("prolong needs the same elements on a mesh and on its parent")
    apply_transfer(transfer.prolongation(patches, target, source), coarse, fine)
