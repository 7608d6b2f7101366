"""Mirror planes. Where one is normal to an axis, a condition on one component holds it exactly."""

import functools
import logging
import operator
from collections.abc import Sequence

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Space
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.tags import Tags, boundary_numbers
from firedrake_lps.models.conditions import OBLIQUE, held_facets
from firedrake_lps.parallel import log


class Mirrors:
    """What the keyword `mirror` comes to, beside a flow's other conditions and its outlets. Collective.

    Attributes
    ----------
    facets
        All that were asked for. Those without a condition are slip walls.
    bcs
        The conditions.
    """

    def __init__(self, space: Space, tags: Tags, bcs: Sequence[fd.DirichletBC], outflow: Tags) -> None:
        self._mesh = mesh = backend.mesh_of(space)
        self.facets = Facets.of(mesh, tags)
        self._axes: dict[int, int] = {}
        self.bcs: list[fd.DirichletBC] = []
        if not self.facets:
            return
        if self.facets.interior:
            raise InputError(
                f"mirror needs a boundary, but {self.facets.interior} lies inside the domain or on a periodic seam. "
                "Leave it out, or cut the mesh off there."
            )
        taken = functools.reduce(operator.or_, map(held_facets, bcs), Facets.of(mesh, outflow))
        left = self.facets - taken
        for number in backend.boundary_tags(mesh) if self.facets.is_whole_boundary else boundary_numbers(mesh, tags):
            plane = Facets.of(mesh, number)
            axis = _normal_axis(plane) if plane and not plane - (self.facets - taken) else None
            if axis is not None:
                self._axes[number] = axis
                self.bcs.append(fd.DirichletBC(space.sub(0).sub(axis), 0, number))
                left -= plane
        self._version = backend.coordinates_version(mesh)
        if left:
            message = f"mirror {left} is imposed weakly, like `slip`. It is exact for a tag that is normal to one axis"
            log(mesh.comm, logging.WARNING, f"{message}: give each plane a tag of its own, or pass it as `slip`.")

    def require_unturned(self) -> None:
        """Refuse a mesh that has moved so that a condition holds the wrong direction. Collective."""
        if not self._axes or (version := backend.coordinates_version(self._mesh)) == self._version:
            return
        for number, axis in self._axes.items():
            plane = Facets.of(self._mesh, number)
            if _normal_axis(plane) != axis:
                raise InputError(f"the mesh has moved, and mirror {plane} has turned with it. Pass it as `slip`.")
        self._version = version


def _normal_axis(facets: Facets) -> int | None:
    normal = ufl.FacetNormal(facets.mesh)
    for axis in range(len(normal)):
        across = sum(normal[other] ** 2 for other in range(len(normal)) if other != axis)
        if FunctionalAssembler((across - OBLIQUE) * facets.ds(2))() < 0:
            return axis
    return None
