"""The variational multiscale view: Braack and Burman, section 6."""

import firedrake as fd
from firedrake.petsc import PETSc
from ufl import inner

from firedrake_lps.assembly.measures import measure
from firedrake_lps.assembly.vectors import FunctionalAssembler, VectorAssembler
from firedrake_lps.backend import taped
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.meshes.levels import apply_transfer, prolong
from firedrake_lps.models.model import Model
from firedrake_lps.projection.elements import MASS_SOLVER, polynomial_degrees
from firedrake_lps.solvers.multigrid.coarsening import MeshCoarsening
from firedrake_lps.solvers.solver import solve


def coarse_projection(function: fd.Function, levels: int = 1) -> fd.Function:
    """Return the L2 projection onto the same elements, `levels` below in the mesh's hierarchy."""
    space = function.function_space()
    dx = fd.dx(degree=2 * max(polynomial_degrees(field)[1] for field in space) + 2)
    moments = measure(VectorAssembler(inner(function, fd.TestFunction(space)) * dx))
    for _ in range(require_integer("levels", levels, minimum=1)):
        coarsening = MeshCoarsening(space.mesh().unique())
        fine, moments = moments, fd.Cofunction(coarsening.space(space).dual())
        apply_transfer(PETSc.Mat().createTranspose(coarsening.prolongation(space)), fine, moments)
        space = coarsening.space(space)
    projection = fd.Function(space, name=function.name())
    solve(
        inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx == moments,
        projection,
        solver_parameters=MASS_SOLVER,
    )
    return projection


def split_scales(function: fd.Function) -> tuple[fd.Function, fd.Function]:
    """Return the large and the small resolved scales, both in the function's own space.

    The large scales are the L2 projection onto the parent mesh, so the two are orthogonal.
    """
    space = function.function_space()
    large, small = fd.Function(space, name="large_scales"), fd.Function(space, name="small_scales")
    prolong(coarse_projection(function), large)
    return large, small.assign(function - large)


@taped("readings:unfollowed")
def dissipation_field(model: Model) -> fd.Function:
    """Return ``S_M(u, u) / |M|`` on each patch M. Where it is large, the mesh is too coarse.

    Its integral is the square of the history's ``artificial_dissipation``.
    """
    equation = model.formulation.equation if isinstance(model, Model) else None
    if equation is None:
        raise InputError("dissipation_field needs one of the built-in models, or a Model whose `fields` are a flow's")
    space = fd.FunctionSpace(model.mesh, "DG", 0)
    field = fd.Function(space, name="artificial_dissipation")
    volumes = VectorAssembler(fd.TestFunction(space) * equation.dx)().dat.data_ro
    for patches, values in FunctionalAssembler(model.artificial_dissipation_form()).by_patch():
        cells = patches.child_nodes(space)[:, :, 0]
        field.dat.data[cells] += (values / volumes[cells].sum(axis=1))[:, None]
    return field
