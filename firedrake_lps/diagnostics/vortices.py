"""Stream function, vorticity and the Q-criterion."""

import firedrake as fd
import ufl
from pyadjoint import stop_annotating
from ufl import grad, inner

from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.tags import Tags, boundary_numbers
from firedrake_lps.projection.elements import MASS_SOLVER, polynomial_degrees
from firedrake_lps.solvers.solver import solve

_MISFIT = 0.03  # of the kinetic energy; a coarse mesh's velocity is not free of divergence


def vorticity(velocity: fd.Function) -> fd.Function:
    """Return the L2 projection of the curl onto continuous elements of the velocity's degree."""
    mesh, degree = velocity.function_space().mesh(), polynomial_degrees(velocity.function_space())[0]
    curl, dx = ufl.curl(velocity), fd.dx(degree=2 * degree + 1)
    space = (fd.VectorFunctionSpace if curl.ufl_shape else fd.FunctionSpace)(mesh, "CG", degree)
    omega, trial, test = fd.Function(space, name="vorticity"), fd.TrialFunction(space), fd.TestFunction(space)
    solve(inner(trial, test) * dx == inner(curl, test) * dx, omega, solver_parameters=MASS_SOLVER)
    return omega


def q_criterion(velocity: Expr) -> Expr:
    """Return Q, half the squared rate of rotation less half the squared rate of strain. It is positive in vortices."""
    shape = getattr(velocity, "ufl_shape", ())
    if len(shape) != 1 or not ufl.domain.extract_domains(velocity) or grad(velocity).ufl_shape != 2 * shape:
        raise InputError("the Q-criterion needs a velocity, such as flow.velocity")
    return -ufl.tr(grad(velocity) * grad(velocity)) / 2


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
    if not Facets.of(mesh, wall):
        raise InputError("a stream function needs a wall to be zero on, but there is none. Pass a tag as `wall`.")
    psi, trial, test = fd.Function(space, name="stream_function"), fd.TrialFunction(space), fd.TestFunction(space)
    turned = ufl.as_vector([-velocity[1], velocity[0]])
    fit = inner(grad(trial), grad(test)) * dx == inner(turned, grad(test)) * dx
    solve(fit, psi, fd.DirichletBC(space, 0, boundary_numbers(mesh, wall)))
    with stop_annotating():
        _require_streamline(psi, turned, fit, dx)
    return psi


def _require_streamline(psi: fd.Function, turned: Expr, fit: ufl.equation.Equation, dx: ufl.Measure) -> None:
    """Refuse a psi that fits the velocity much worse than one that is free on the wall would."""

    def squared(vector: Expr) -> float:
        return FunctionalAssembler(inner(vector, vector) * dx)()

    allowed = _MISFIT * squared(turned)
    if squared(grad(psi) - turned) <= allowed:
        return
    free, constants = fd.Function(psi.function_space()), fd.VectorSpaceBasis(constant=True, comm=psi.comm)
    solve(fit, free, nullspace=constants)
    if squared(grad(psi - free)) > allowed:
        raise InputError(
            "the flow crosses the boundary or passes between two parts of it, so psi is not zero on all of it. "
            "Pass one connected wall's tag as `wall`."
        )
