"""Where a mesh is too coarse for a solution: its fluctuation, which no polynomial on a patch can follow."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl import grad, inner

from firedrake_lps import backend
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.meshes.patches import Patches, bounding_box
from firedrake_lps.models.fields import Field, Role
from firedrake_lps.models.model import Model
from firedrake_lps.models.time_levels import evolving_components
from firedrake_lps.projection.elements import polynomial_degrees
from firedrake_lps.projection.fluctuation import Fluctuation

_NOISE = 1e-7  # a field that varies by less than this share of its size is constant


def resolved_fields(model: Model) -> list[Field]:
    """Return those that a mesh is adapted to: the ones with a time derivative, or else all but a pressure."""
    fields = [f for f in model.formulation.fields if f.role is not Role.PRESSURE and not backend.is_real(f.space)]
    evolving = evolving_components(model.residual)
    return [field for field in fields if not evolving.isdisjoint(field.components)] or fields


def degree_of(model: Model) -> int:
    """Return the lowest of their degrees, which sets the order of convergence."""
    return min(polynomial_degrees(field.space)[0] for field in resolved_fields(model))


class Variance:
    """The integral of a field's squared distance from its mean, so that an offset such as 293 K plays no part."""

    def __init__(self, field: Field) -> None:
        u, dx = field.unknown, _measure(field)
        self._mean = fd.Constant(np.zeros(u.ufl_shape))
        self._deviation, self._dx = u - self._mean, dx
        self._volume = FunctionalAssembler(1 * dx)()
        self._integrals = [FunctionalAssembler(u[index] * dx) for index in np.ndindex(u.ufl_shape)]
        self._square = FunctionalAssembler(inner(self._deviation, self._deviation) * dx)

    def __call__(self) -> float:
        """Return the present value, which is infinite for a field that is zero. Collective."""
        means = np.array([integral() for integral in self._integrals]) / self._volume
        self._mean.dat.data.flat[:] = means
        return self._square() + _NOISE**2 * self._volume * float(means @ means) or np.inf

    def growth(self, change: backend.Expr) -> float:
        """Return the factor of the field's deviation from its mean that is part of a change. Collective."""
        variance = self()
        return FunctionalAssembler(inner(change, self._deviation) * self._dx)() / variance


class SquaredErrors:
    """Each of this rank's patches' share of the fields' squared relative errors in L2.

    With `of_gradient` they are those of the gradients, which decide how a mesh has to be graded at a singularity.
    """

    def __init__(self, model: Model, *, of_gradient: bool = False) -> None:
        self._parts = []
        for field in resolved_fields(model):
            degree, u, size = polynomial_degrees(field.space)[0], field.unknown, Variance(field)
            if of_gradient and field.space.ufl_element().sobolev_space == ufl.H1:
                degree, u = degree - 1, grad(u)
                scale: Callable[[], float] = _SquaredGradient(field, size)
            else:
                scale = size
            # That is the error of the patches' polynomials. The cells are half as large.
            weight, exact_degree = 0.25 ** (degree + 1), _measure(field).metadata()["quadrature_degree"]
            fluctuation = Fluctuation(model.mesh, degree).inner(u, u, weight, quadrature_degree=exact_degree)
            self._parts.append((FunctionalAssembler(fluctuation), scale))

    def __call__(self) -> np.ndarray:
        """Return the present values. Collective."""
        return np.sum([by_patch(fluctuation) / scale() for fluctuation, scale in self._parts], axis=0)


def _measure(field: Field) -> ufl.Measure:
    return fd.dx(domain=backend.mesh_of(field.space), degree=2 * polynomial_degrees(field.space)[1])


class _SquaredGradient:
    """Its integral, but no less than a field of that variance would have."""

    def __init__(self, field: Field, variance: Variance) -> None:
        self._variance = variance
        self._extent = float(np.linalg.norm(np.subtract(*bounding_box(backend.mesh_of(field.space)))))
        self._square = FunctionalAssembler(inner(grad(field.unknown), grad(field.unknown)) * _measure(field))

    def __call__(self) -> float:
        return max(self._square(), self._variance() / self._extent**2)


def by_patch(terms: FunctionalAssembler) -> np.ndarray:
    """Return the share of each of this rank's two-level patches in a sum of LPS terms. Collective."""
    patches = Patches.of(terms.form.terms[0].patches.mesh, "parent")
    shares = np.zeros(patches.count)
    for own, values in terms.by_patch():
        shares += values if own is patches else values[patches.cells].sum(axis=1)
    return shares
