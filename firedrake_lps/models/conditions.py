"""Which facets a model's Dirichlet conditions hold, and what."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.conditions import RegionCondition, boundary_expression
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr, Space
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.parallel import on_any_rank
from firedrake_lps.projection.rows import Component

OBLIQUE = 1e-12  # the mean square of the normal's components that are left free


def held_facets(bc: fd.DirichletBC) -> Facets:
    """Return the facets on which a condition holds: none, if it is for a point or an edge. Collective."""
    space = bc.function_space()
    if isinstance(bc, RegionCondition):
        return bc.regions.interface() if bc.border else Facets.of(bc.regions.mesh, ())
    mesh, tags = backend.mesh_of(space), [bc.sub_domain] if isinstance(bc.sub_domain, str) else bc.sub_domain
    is_plain = all(np.size(tag) == 1 and tag not in ("top", "bottom") for tag in np.atleast_1d(np.array(tags, object)))
    if not is_plain or on_any_rank(mesh.comm, not np.array_equal(bc.nodes, fd.DirichletBC(space, 0, tags).nodes)):
        return Facets.of(mesh, ())
    return Facets.of(mesh, tags)


def conditions_on(field: int, bcs: Sequence[fd.DirichletBC]) -> list[fd.DirichletBC]:
    """Return the conditions on a field, or on its components."""
    return [bc for bc in bcs if len(backend.whole_space(bc)) == 1 or backend.boundary_indices(bc)[0] == field]


def boundary_data(space: Space, field: int, bcs: Sequence[fd.DirichletBC]) -> list[tuple[Component, Expr, Facets]]:
    """Return each component's values, and the facets on which no later condition replaces them. Collective."""
    found = []
    held = [(bc, held_facets(bc)) for bc in reversed(conditions_on(field, bcs))]
    for component in np.ndindex(space[field].value_shape):
        taken = Facets.of(backend.mesh_of(space), ())
        for bc, facets in held:
            indices = backend.boundary_indices(bc)
            selected = indices[1:] if len(space) > 1 else indices
            holds_component = not selected or _flat(component, space[field]) in selected
            if holds_component and facets - taken:
                value = boundary_expression(bc)
                found.append((component, value[component] if value.ufl_shape else value, facets - taken))
                taken |= facets
    return found


def _flat(component: Component, field: Space) -> int:
    return int(np.ravel_multi_index(component, field.value_shape)) if component else 0


def fixed_facets(space: Space, field: int, bcs: Sequence[fd.DirichletBC]) -> dict[Component, Facets]:
    """Return the facets on which each of a field's components is given. Collective."""
    fixed = dict.fromkeys(np.ndindex(space[field].value_shape), Facets.of(backend.mesh_of(space), ()))
    for component, _, facets in boundary_data(space, field, bcs):
        fixed[component] |= facets
    return fixed


def where_normal_is_fixed(facets: Facets, fixed: dict[Component, Facets]) -> Facets:
    """Return those of some exterior facets on which conditions give the normal velocity. Collective."""
    normal, found = ufl.FacetNormal(facets.mesh), facets - facets
    for part in facets:
        free = [normal[component] ** 2 for component, held in fixed.items() if not part & held]
        if not free or (len(free) < len(fixed) and FunctionalAssembler((sum(free) - OBLIQUE) * part.ds(2))() < 0):
            found |= part
    return found


def open_boundary(fixed: dict[Component, Facets], walls: Facets) -> Facets:
    """Return the exterior facets, other than some walls, on which the normal velocity is free. Collective."""
    others = Facets.of(walls.mesh, "on_boundary") - walls
    return others - where_normal_is_fixed(others, fixed)
