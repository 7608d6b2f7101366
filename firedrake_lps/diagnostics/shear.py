"""The wall shear stress."""

import firedrake as fd
import ufl
from ufl import dot, grad

from firedrake_lps import backend
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.tags import Tags, boundary_measure_id, boundary_numbers
from firedrake_lps.models.flow import IncompressibleFlow
from firedrake_lps.projection.elements import MASS_SOLVER
from firedrake_lps.solvers.solver import solve


def wall_shear_stress(flow: IncompressibleFlow, tags: Tags = "on_boundary") -> fd.Function:
    """Return the tangential force per area and unit density of the fluid on a wall, as a field that is zero elsewhere.

    It is the L2 projection on the wall onto continuous elements of the velocity's degree.
    """
    if not isinstance(flow, IncompressibleFlow):
        raise InputError("the wall shear stress needs a Stokes, Oseen or NavierStokes model")
    equation, mesh = flow.equation, flow.mesh
    space, n = fd.VectorFunctionSpace(mesh, "CG", equation.degree), ufl.FacetNormal(mesh)
    traction = -equation.nu * dot(grad(equation.u) + grad(equation.u).T, n)
    shear, test = fd.Function(space, name="wall_shear_stress"), fd.TestFunction(space)
    ds = ufl.ds(boundary_measure_id(mesh, tags), degree=equation.quadrature_degree)
    elsewhere = backend.all_but(fd.DirichletBC(space, 0, boundary_numbers(mesh, tags)))
    projection = dot(fd.TrialFunction(space), test) * ds == dot(traction - dot(traction, n) * n, test) * ds
    solve(projection, shear, elsewhere, solver_parameters=MASS_SOLVER)
    return shear
