"""Moving between the levels of a hierarchy."""

import firedrake as fd

from firedrake_lps.errors import InputError
from firedrake_lps.projection import backend, transfer
from firedrake_lps.projection.backend import Mesh
from firedrake_lps.projection.coarsening import Coarsening
from firedrake_lps.projection.patches import Patches


def refinement_level(mesh: Mesh) -> int:
    """Return how many coarser levels the mesh has."""
    return int(backend.hierarchy_level(mesh)[1] or 0)


def parent_mesh(mesh: Mesh) -> Mesh:
    """Return the level below, with coordinates that follow this mesh's even if only these were moved."""
    return Coarsening(mesh).mesh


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
    transfer.apply(transfer.prolongation(patches, target, source), coarse, fine)
