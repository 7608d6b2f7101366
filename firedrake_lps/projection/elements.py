"""The enriched elements of one-level LPS: Ganesan and Tobiska, sections 3 and 5."""

from typing import Any

import firedrake as fd

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError, require_integer

MASS_SOLVER = {"mat_type": "aij", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15}


def enriched_element(mesh: Mesh, degree: int, *, projection_degree: int | None = None) -> fd.FiniteElementBase:
    """Return the Lagrange element plus the bubbles that a cell-wise projection needs.

    On simplices this is P_r + b P_s, with b the product of the barycentric coordinates. On
    quadrilaterals it is Q_r + b Q_s, the smallest space that Firedrake can express
    around the papers' Q_r + span(b x_i^s).

    Parameters
    ----------
    mesh
        Gives the cell shape.
    degree
        r.
    projection_degree
        s: by default r - 1. Stokes flow needs only r - 2.
    """
    degree = require_integer("degree", degree, minimum=1)
    inner = require_integer(
        "projection_degree", degree - 1 if projection_degree is None else projection_degree, minimum=0
    )
    cell = mesh.ufl_cell()
    bubble_degree = inner + (cell.topological_dimension + 1 if cell.is_simplex else 2)
    if cell.cellname == "hexahedron" and bubble_degree > degree:
        raise InputError("Firedrake has no enriched elements on hexahedra. Use Lagrange elements on lps.refine(mesh).")
    family = "Lagrange" if cell.is_simplex else "Q"
    lagrange = fd.FiniteElement(family, cell, degree)
    if bubble_degree <= degree:
        return lagrange
    parts = (
        fd.RestrictedElement(lagrange, "facet"),
        fd.RestrictedElement(fd.FiniteElement(family, cell, bubble_degree), "interior"),
    )
    return fd.NodalEnrichedElement(*parts) if cell.is_simplex else fd.EnrichedElement(*parts)


def set_to(function: fd.Function, expression: backend.Expr) -> fd.Function:
    """Interpolate where Firedrake can, and else project, as enriched quadrilaterals need."""
    if isinstance(expression, fd.Constant) and is_lagrange(function.function_space()):
        return function.assign(expression)  # which compiles nothing
    try:
        return function.interpolate(expression)
    except NotImplementedError:
        return function.project(expression, solver_parameters=MASS_SOLVER)


def linear_part(function: fd.Function) -> fd.Function:
    """Return the P1 or Q1 function with the same vertex values."""
    space = function.function_space()
    element = fd.FiniteElement("CG", backend.mesh_of(space).ufl_cell(), 1)
    element = fd.VectorElement(element, dim=space.value_shape[0]) if space.value_shape else element
    return fd.Function(fd.FunctionSpace(backend.mesh_of(space), element), name=function.name()).interpolate(function)


def polynomial_degrees(space: backend.Space) -> tuple[int, int]:
    """Return the degree that sets the order of convergence, and the highest one, bubbles included."""
    return _complete_degree(backend.scalar_ufl_element(space)), backend.scalar_element(space).degree


def _complete_degree(element: Any) -> int:
    parts = backend.enriched_parts(element)
    # The bubbles of an enriched element have a higher degree than the part that they enrich.
    return min(map(_complete_degree, parts)) if parts else element.degree()


def is_lagrange(space: backend.Space) -> bool:
    """Return whether a plain space has continuous Lagrange elements, with no bubbles and no split."""
    element = backend.scalar_ufl_element(space)
    return element.family() in ("Lagrange", "Q") and type(element) is fd.FiniteElement and not is_enriched(space)


def is_enriched(space: backend.Space) -> bool:
    """Return whether a cell has more interior functions than a Lagrange element, by bubbles or by a split."""
    complete, highest = polynomial_degrees(space)
    return highest > complete or backend.scalar_element(space).complex.is_macrocell()
