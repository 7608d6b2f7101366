"""The strong form of the terms that a user adds to an equation, which a residual-based method has to see."""

import functools
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.projection.factors import Derivative, Factors, coefficients_of, factors_in_cells, is_cell_integral
from firedrake_lps.projection.fields import with_cell_sizes_as_fields
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.projection.rows import Component, rows_of


class StrongForm:
    """What a form adds to one field's equation inside the cells: ``f - div g`` for ``(f, v) + (g, grad v)``.

    Integrals over facets are boundary or interface conditions, and add nothing there.

    Parameters
    ----------
    components
        The field's places in the state.
    given
        More of it, in the field's shape, that is in strong form already.
    """

    def __init__(self, form: LPSForm, state: fd.Function, components: Sequence[Component], given: Expr) -> None:
        self._form = form
        self._state = state
        self._components = components
        self._given = given
        self._mesh = backend.mesh_of(state.function_space())

    @cached_property
    def _rows(self) -> LPSForm:
        return rows_of(self._form, self._components)

    @cached_property
    def _factors(self) -> Factors:
        return factors_in_cells(self._rows.integrals(), self._mesh)

    @cached_property
    def expression(self) -> Expr:
        """The strong form, in the field's shape."""
        entries = dict.fromkeys(self._components, ufl.zero())
        for (component, axes), factor in self._factors.items():
            entries[component] += _integrated_by_parts(factor, axes)
        values = list(entries.values())
        derived = ufl.as_vector(values) if self._given.ufl_shape else values[0]
        return with_cell_sizes_as_fields(derived + self._given)

    @cached_property
    def reaction(self) -> Expr:
        """The size of what multiplies the field itself, such as a drag or a Coriolis parameter."""
        given = list(self._given) if self._given.ufl_shape else [self._given]
        sums = []
        for row, known in zip(self._components, given, strict=True):
            coefficients = coefficients_of(self._factors[Derivative(row)] + known, self._state)
            sums.append(sum(backend.magnitude(coefficients[Derivative(column)]) for column in self._components))
        return _largest(sums)

    @cached_property
    def viscosity(self) -> Expr:
        """The size of what multiplies its second derivatives, such as an eddy viscosity."""
        axes = range(self._mesh.geometric_dimension)
        gradient = [Derivative(component, (axis,)) for component in self._components for axis in axes]
        diagonal = [coefficients_of(self._factors[entry], self._state)[entry] for entry in gradient]
        return _largest([backend.magnitude(entry) for entry in diagonal])

    @property
    def is_read(self) -> bool:
        """Whether a stabilization has asked for any of these."""
        return "_factors" in vars(self)

    @property
    def missing(self) -> list[str]:
        """The kinds of parts that have no strong form."""
        in_cells = [integral for integral in self._rows.integrals() if _covers_cells(integral, self._mesh)]
        is_found = {
            "a Cofunction": bool(self._form.loads()),
            "an LPS term": bool(self._rows.terms),
            "an interpolation, an external operator or another mesh": not all(
                is_cell_integral(integral, self._mesh) for integral in in_cells
            ),
        }
        return [kind for kind, applies in is_found.items() if applies]


def _integrated_by_parts(factor: Expr, axes: tuple[int, ...]) -> Expr:
    for axis in axes:
        is_uniform = not ufl.domain.extract_domains(factor)
        factor = ufl.zero() if is_uniform else -factor.dx(axis)
    return factor


def _covers_cells(integral: ufl.Integral, mesh: backend.Mesh) -> bool:
    is_as_thick = integral.ufl_domain().topological_dimension == mesh.topological_dimension
    return integral.integral_type() == "cell" and is_as_thick


def _largest(sizes: Sequence[Expr]) -> Expr:
    distinct = [size for size in dict.fromkeys(sizes) if not isinstance(size, ufl.classes.Zero)]
    return functools.reduce(ufl.max_value, distinct) if distinct else ufl.zero()
