"""A flow's slip walls and outlets."""

import firedrake as fd
import numpy as np
import ufl
from ufl import dot

from firedrake_lps import backend
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.backend import Mesh
from firedrake_lps.meshes.tags import Tags, boundary_measure_id
from firedrake_lps.stabilization.equation import Equation

_NITSCHE_PENALTY = 10.0
_TINY = 1e-290  # a squared speed, in any units; it keeps the derivative of a root finite at rest
_BACKFLOW = 1e-3  # of all that crosses an open boundary


def _measure(equation: Equation, tags: Tags) -> ufl.Measure:
    return ufl.ds(boundary_measure_id(equation.mesh, tags), domain=equation.mesh, degree=equation.quadrature_degree)


def slip_terms(equation: Equation, tags: Tags) -> tuple[ufl.Form, ufl.Form]:
    """Return the viscous and the pressure terms of the symmetric Nitsche method for u . n = 0."""
    mesh, u, v, ds = equation.mesh, equation.u, equation.v, _measure(equation, tags)
    n, height = ufl.FacetNormal(mesh), ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    viscous = (1 + equation.has_symmetric_stress) * _NITSCHE_PENALTY * equation.degree**2 * equation.nu / height
    penalty, u_n, v_n = viscous + ufl.sqrt(dot(equation.wind, equation.wind) + _TINY), dot(u, n), dot(v, n)
    u_stress, v_stress = (dot(dot(equation.viscous_flux(w), n), n) for w in (u, v))
    return (penalty * u_n * v_n - u_stress * v_n - v_stress * u_n) * ds, (equation.p * v_n - equation.q * u_n) * ds


def outflow_term(equation: Equation, tags: Tags) -> ufl.Form:
    """Return the directional do-nothing term, ``-min(b . n, 0) u . v / 2``.

    It takes out the kinetic energy that entering fluid brings. The forms of convection differ only inside the cells
    here, so it serves all three.
    """
    entering = ufl.min_value(dot(equation.wind, ufl.FacetNormal(equation.mesh)), 0)
    return -entering / 2 * dot(equation.u, equation.v) * _measure(equation, tags)


def is_curved(mesh: Mesh, tags: Tags) -> bool:
    """Return whether a boundary faces more directions than the cells round a box do."""
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0))
    form = dot(ufl.FacetNormal(mesh), test) * ufl.ds(boundary_measure_id(mesh, tags), degree=2)
    normals = VectorAssembler(form)().dat.data_ro.reshape(-1, mesh.geometric_dimension)
    normals = normals[normals.any(axis=1)]
    own = {*map(tuple, (normals / np.linalg.norm(normals, axis=1, keepdims=True)).round(4).tolist())}
    most = 3**mesh.geometric_dimension - 1
    return len(set().union(*mesh.comm.allgather(list(own)[: most + 1]))) > most


def has_backflow(equation: Equation, closed: set[int | str]) -> bool:
    """Return whether fluid enters through a boundary other than the `closed` ones, as marked or not."""
    if closed & {"on_boundary", "everywhere"}:
        return False
    outward, ds = dot(equation.wind, ufl.FacetNormal(equation.mesh)), ufl.ds(domain=equation.mesh, degree=2)
    numbers = tuple(tag for tag in backend.boundary_tags(equation.mesh) if tag in closed)
    entering, crossing = (
        FunctionalAssembler(x * ds - (x * ds(numbers) if numbers else 0))()
        for x in (-ufl.min_value(outward, 0), abs(outward))
    )
    return entering > _BACKFLOW * crossing + 1e-9 * FunctionalAssembler(abs(outward) * ds)()
