"""Stream function and vorticity."""

import firedrake as fd
import ufl
from ufl import dot, grad, inner

from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.tags import Tags, boundary_numbers
from firedrake_lps.projection.elements import MASS_SOLVER, polynomial_degrees
from firedrake_lps.solvers.solver import solve


def vorticity(velocity: fd.Function) -> fd.Function:
    """Return the L2 projection of the curl onto continuous elements of the velocity's degree."""
    mesh, degree = velocity.function_space().mesh(), polynomial_degrees(velocity.function_space())[0]
    curl, dx = ufl.curl(velocity), fd.dx(degree=2 * degree + 1)
    space = (fd.VectorFunctionSpace if curl.ufl_shape else fd.FunctionSpace)(mesh, "CG", degree)
    omega, trial, test = fd.Function(space, name="vorticity"), fd.TrialFunction(space), fd.TestFunction(space)
    solve(inner(trial, test) * dx == inner(curl, test) * dx, omega, solver_parameters=MASS_SOLVER)
    return omega


def stream_function(velocity: fd.Function, wall: Tags = "on_boundary") -> fd.Function:
    """Return the psi of a plane flow whose ``(dpsi/dy, -dpsi/dx)`` is closest to the velocity.

    Parameters
    ----------
    wall
        The boundary on which psi is zero. With inflow or an obstacle, name one connected wall.
    """
    if velocity.ufl_shape != (2,):
        raise InputError("a stream function needs a velocity with two components")
    mesh, degree = velocity.function_space().mesh(), polynomial_degrees(velocity.function_space())[0]
    space, dx = fd.FunctionSpace(mesh, "CG", degree), fd.dx(degree=2 * degree + 1)
    wall = boundary_numbers(mesh, wall)
    psi, trial, test = fd.Function(space, name="stream_function"), fd.TrialFunction(space), fd.TestFunction(space)
    crossing, speed = (
        FunctionalAssembler(x * fd.ds(degree=2 * degree))()
        for x in (dot(velocity, fd.FacetNormal(mesh)) ** 2, dot(velocity, velocity))
    )
    if wall == "on_boundary" and crossing > 0.05 * speed > 0:
        raise InputError(
            "the flow crosses the boundary, so psi is not zero on all of it. Pass one wall's tag as `wall`."
        )
    turned = ufl.as_vector([-velocity[1], velocity[0]])
    solve(inner(grad(trial), grad(test)) * dx == inner(turned, grad(test)) * dx, psi, fd.DirichletBC(space, 0, wall))
    return psi
