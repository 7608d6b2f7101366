"""The wall shear stress."""

import firedrake as fd
import ufl
from ufl import dot, grad

from firedrake_lps import backend
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.tags import Tags, boundary_numbers
from firedrake_lps.models.model import Model
from firedrake_lps.projection.elements import MASS_SOLVER
from firedrake_lps.solvers.solver import solve


def wall_shear_stress(flow: Model, tags: Tags = "on_boundary") -> fd.Function:
    """Return the tangential force per area of the fluid on a wall, as a field that is zero elsewhere.

    It is the L2 projection on the wall onto continuous elements of the velocity's degree. On a wall inside the
    domain it is the sum over both sides. It is per unit density, unless the flow has a `density`.
    """
    fluid = flow.formulation.fluid if isinstance(flow, Model) else None
    if fluid is None:
        raise InputError("the wall shear stress needs a Stokes, Oseen or NavierStokes model, or a flow's `fields`")
    equation, mesh = fluid.equation, flow.mesh
    space, n = fd.VectorFunctionSpace(mesh, "CG", equation.degree), ufl.FacetNormal(mesh)
    viscosity = fd.Constant(flow.formulation.density) * equation.nu
    traction = -viscosity * dot(grad(equation.u) + grad(equation.u).T, n)
    shear, test = fd.Function(space, name="wall_shear_stress"), fd.TestFunction(space)
    if walls := Facets.of(mesh, tags):
        degree, product = equation.quadrature_degree, dot(fd.TrialFunction(space), test)
        mass = product * walls.ds(degree) + ufl.avg(product) * walls.dS(degree)
        load = walls.on_all_sides(dot(traction - dot(traction, n) * n, test), degree)
        elsewhere = backend.all_but(fd.DirichletBC(space, 0, boundary_numbers(mesh, tags)))
        solve(mass == load, shear, elsewhere, solver_parameters=MASS_SOLVER)
    return shear
