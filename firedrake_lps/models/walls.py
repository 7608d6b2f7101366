"""The integrands of a flow's slip walls and outlets, and what can go wrong on them."""

import firedrake as fd
import numpy as np
import ufl
from ufl import dot

from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.stabilization.equation import Equation

_NITSCHE_PENALTY = 10.0
_TINY = 1e-290  # a squared speed, in any units; it keeps the derivative of a root finite at rest
_BACKFLOW = 1e-3  # of all that crosses an open boundary


def slip_terms(equation: Equation) -> tuple[Expr, Expr]:
    """Return the viscous and the pressure terms of the symmetric Nitsche method for u . n = 0."""
    u, v = equation.u, equation.v
    n = ufl.FacetNormal(equation.mesh)
    height = ufl.CellVolume(equation.mesh) / ufl.FacetArea(equation.mesh)
    stress_factor = 2 if equation.has_symmetric_stress else 1
    viscous = stress_factor * _NITSCHE_PENALTY * equation.degree**2 * equation.nu / height
    penalty = viscous + ufl.sqrt(dot(equation.wind, equation.wind) + _TINY)
    u_n, v_n = dot(u, n), dot(v, n)
    u_stress, v_stress = (dot(dot(equation.viscous_flux(w), n), n) for w in (u, v))
    return (
        penalty * u_n - u_stress + equation.fine_pressure
    ) * v_n - v_stress * u_n, equation.p * v_n - equation.q * u_n


def backflow_term(equation: Equation) -> Expr:
    """Return the directional do-nothing term, ``-min(b . n, 0) u . v / 2``.

    It takes out the kinetic energy that backflow brings. The forms of convection differ only inside the cells
    here, so it serves all three.
    """
    if isinstance(equation.wind, ufl.classes.Zero):
        return ufl.zero()
    entering = ufl.min_value(dot(equation.wind, ufl.FacetNormal(equation.mesh)), 0)
    return -entering / 2 * dot(equation.u, equation.v)


def is_curved(facets: Facets) -> bool:
    """Return whether a boundary faces more directions than the cells round a box do."""
    mesh = facets.mesh
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0))
    form = dot(ufl.FacetNormal(mesh), test) * facets.ds(2)
    normals = VectorAssembler(form)().dat.data_ro.reshape(-1, mesh.geometric_dimension)
    normals = normals[normals.any(axis=1)]
    own = {*map(tuple, (normals / np.linalg.norm(normals, axis=1, keepdims=True)).round(4).tolist())}
    most = 3**mesh.geometric_dimension - 1
    return len(set().union(*mesh.comm.allgather(list(own)[: most + 1]))) > most


def has_backflow(equation: Equation, guarded: Facets) -> bool:
    """Return whether fluid enters through a boundary other than the `guarded` ones."""
    boundary = Facets.of(equation.mesh, "on_boundary")
    if not boundary - guarded:
        return False
    outward, ds = dot(equation.wind, ufl.FacetNormal(equation.mesh)), (boundary - guarded).ds(2)
    entering, crossing = (FunctionalAssembler(x * ds)() for x in (-ufl.min_value(outward, 0), abs(outward)))
    return entering > _BACKFLOW * crossing + 1e-9 * FunctionalAssembler(abs(outward) * boundary.ds(2))()
