"""Functions whose unknowns are not values at points, as their values at the nodes of a discontinuous space."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.backend import Space
from firedrake_lps.meshes import reference
from firedrake_lps.projection.elements import polynomial_degrees

_ROUNDING = 1e-9


def has_point_values(space: Space) -> bool:
    """Return whether the unknowns are values at points, in the reference cell at least."""
    element = backend.scalar_element(space)
    return (
        not backend.is_real(space)
        and backend.has_reference_basis(element)
        and reference.node_points(element) is not None
    )


def is_nodal(space: Space) -> bool:
    """Return whether the unknowns are values at points, whichever way a cell is numbered."""
    return has_point_values(space) and backend.scalar_ufl_element(space).mapping() == "identity"


def sample_space(space: Space) -> Space:
    """Return the discontinuous Lagrange space of the same highest degree."""
    cell = space.mesh().ufl_cell()
    element = fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, polynomial_degrees(space)[1])
    element = fd.TensorElement(element, shape=space.value_shape) if space.value_shape else element
    return fd.FunctionSpace(space.mesh(), element)


def as_nodal(function: fd.Function) -> fd.Function:
    """Return the Function if it is nodal, and else its samples."""
    space = function.function_space()
    return function if is_nodal(space) else fd.Function(sample_space(space)).interpolate(function)


def fit(function: fd.Function, samples: fd.Function) -> None:
    """Give a Function the values that come nearest to the samples.

    Interpolation would not undo `as_nodal`: on a distorted cell, a mapped element is no polynomial.
    """
    space = fd.FunctionSpace(function.function_space().mesh(), function.ufl_element())
    sampling = backend.sampling_matrix(space, samples.function_space())
    ksp = PETSc.KSP().create(comm=space.comm)
    ksp.setOperators(sampling.transposeMatMult(sampling))
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-10, atol=0, max_it=2000)
    (x, misfit), (moments, step) = sampling.createVecs(), ksp.getOperators()[0].createVecs()
    with samples.dat.vec_ro as wanted:
        for _ in range(2):  # the second pass wins back the digits that the normal equations lose
            sampling.mult(x, misfit)
            misfit.aypx(-1, wanted)
            sampling.multTranspose(misfit, moments)
            ksp.solve(moments, step)
            x.axpy(1, step)
    write_values(function, x.array_r)


def can_be_recovered(space: Space) -> bool:
    """Return whether `fit` undoes `as_nodal`, by trying it on random values."""
    original, recovered = (fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element())) for _ in range(2))
    values = np.random.default_rng(space.comm.rank).uniform(1, 2, len(values_of(original)))
    write_values(original, values)
    fit(recovered, as_nodal(original))
    return bool(space.comm.allreduce(np.sum((values_of(recovered) - values) ** 2)) < _ROUNDING**2 * space.dim())
