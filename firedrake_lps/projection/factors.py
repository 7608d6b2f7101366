"""What multiplies each value and derivative of a test or trial function: the coefficients of an equation."""

from collections.abc import Iterable
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, strip_variables
from ufl.algorithms.analysis import extract_base_form_operators, extract_type

from firedrake_lps.backend import Expr
from firedrake_lps.meshes.regions import Regions
from firedrake_lps.projection.restriction import indicator
from firedrake_lps.projection.rows import Component

_TINY = 1e-100  # a square in any units; three derivatives of its root are still finite
_NONLINEAR = (classes.Power, classes.MathFunction, classes.Abs, classes.MinValue, classes.MaxValue, classes.Condition)


class Derivative(NamedTuple):
    """A component of a function, differentiated along some axes or none."""

    component: Component
    axes: tuple[int, ...] = ()


class Factors(dict[Derivative, Expr]):
    """The factor of each derivative in a linear expression. One that does not occur has the factor zero."""

    def __missing__(self, key: Derivative) -> Expr:
        return ufl.zero()

    def __add__(self, other: "Factors") -> "Factors":
        return Factors({key: self[key] + other[key] for key in self | other})

    def times(self, scalar: Expr) -> "Factors":
        """Return those of the expression times a scalar."""
        return Factors({key: scalar * factor for key, factor in self.items()})


def factors_of(expression: Expr) -> Factors:
    """Return the factors of a scalar expression that is linear in one test or trial function."""
    return _factors(expand_indices(strip_variables(expand_derivatives(expression))), {})


def _factors(node: Expr, known: dict[Expr, Factors]) -> Factors:
    if node not in known:
        known[node] = _derive_factors(node, known)
    return known[node]


def _derive_factors(node: Expr, known: dict[Expr, Factors]) -> Factors:
    if isinstance(node, classes.Indexed | classes.Argument):
        return _own_factor(node)
    if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Conditional):
        is_transparent = isinstance(node, classes.Conj | classes.Real | classes.Restricted)
        return _factors(node.ufl_operands[0], known) if is_transparent else Factors()
    first, second = node.ufl_operands[-2:]
    of_first = _factors(first, known)
    of_second = _factors(second, known)
    match node:
        case classes.Sum():
            return of_first + of_second
        case classes.Product():
            return of_first.times(second) + of_second.times(first)
        case classes.Division():
            return of_first.times(1 / second)
    condition = node.ufl_operands[0]
    return Factors({key: ufl.conditional(condition, of_first[key], of_second[key]) for key in of_first | of_second})


def _own_factor(node: Expr) -> Factors:
    """Return the factor one if the node is a derivative of a test or trial function."""
    function, indices = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
    while isinstance(function, classes.Grad):
        (function,) = function.ufl_operands
    if not isinstance(function, classes.Argument):
        return Factors()
    numbers = tuple(int(index) for index in indices)
    rank = len(function.ufl_shape)
    return Factors({Derivative(numbers[:rank], numbers[rank:]): ufl.as_ufl(1.0)})


def is_cell_integral(integral: ufl.Integral, mesh: fd.MeshGeometry) -> bool:
    """Return whether an integral is over a mesh's cells, and holds nothing but pointwise expressions."""
    is_over_cells = integral.integral_type() == "cell" and integral.ufl_domain() is mesh
    is_pointwise = not extract_base_form_operators(integral.integrand())
    return is_over_cells and is_pointwise and not integral.extra_domain_integral_type_map()


def factors_in_cells(integrals: Iterable[ufl.Integral], mesh: fd.MeshGeometry) -> Factors:
    """Return the test function's factors in the integrals over the cells. Those over a region vanish outside it."""
    found = Factors()
    for integral in integrals:
        if is_cell_integral(integral, mesh):
            found += factors_of(smooth_at_zero(integral.integrand())).times(region_indicator(integral))
    return found


def region_indicator(integral: ufl.Integral) -> Expr | float:
    """Return what is one in the cells that an integral is over, and zero in the others."""
    where = integral.subdomain_id()
    if where == "everywhere":
        return 1
    return indicator(Regions(integral.ufl_domain(), where if isinstance(where, tuple) else (where,)))


def coefficients_of(expression: Expr, state: fd.Function) -> Factors:
    """Return what multiplies the state and its derivatives in a scalar expression, such as a drag or a viscosity.

    Inside a root, a power or the like the state counts as given. So ``|u| u`` has the coefficient ``|u|``.
    """
    given = ufl.Coefficient(state.ufl_function_space())
    parts = extract_type(expression, _NONLINEAR)
    parts |= {quotient.ufl_operands[1] for quotient in extract_type(expression, classes.Division)}
    frozen = ufl.replace(expression, {part: ufl.replace(part, {state: given}) for part in parts})
    if state not in extract_coefficients(frozen):
        return Factors()
    change = ufl.derivative(frozen, state, fd.TrialFunction(state.function_space()))
    return Factors({key: ufl.replace(factor, {given: state}) for key, factor in factors_of(change).items()})


def smooth_at_zero(expression: Expr) -> Expr:
    """Shift the arguments of roots and fractional powers a little, so that a speed has derivatives at rest."""
    shifted = {}
    for root in extract_type(expression, classes.Sqrt):
        shifted[root] = ufl.sqrt(smooth_at_zero(root.ufl_operands[0]) + _TINY)
    for power in extract_type(expression, classes.Power):
        base, exponent = power.ufl_operands
        if not isinstance(exponent, classes.RealValue) or not float(exponent).is_integer():
            shifted[power] = (smooth_at_zero(base) + _TINY) ** exponent
    return ufl.replace(expression, shifted) if shifted else expression
