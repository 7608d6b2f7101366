"""From UFL expressions to scalar operations on reference values and derivatives.

UFL's own passes take longer than a small problem takes to solve, so they only rewrite the nodes that have no rule here.
"""

import itertools
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_lps.backend import Expr, operator_name
from firedrake_lps.compiler.scalars import Graph, Scalar, Variation
from firedrake_lps.compiler.terminals import Field, Terminals
from firedrake_lps.errors import UnsupportedError
from firedrake_lps.meshes import reference, symmetries
from firedrake_lps.meshes.facet_cells import FacetCells
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Rule

Component = tuple[int, ...]
Indices = dict[int, int]  # the value of each free index, by its count
Handler = TypeVar("Handler", bound=Callable[..., Scalar])

_COMPARISONS = {"<": "less", "<=": "less_equal", "==": "equal"}
_MIRRORED = {">": "less", ">=": "less_equal"}
_SIZES = (classes.CellVolume, classes.FacetArea)
_OF_REFERENCE_CELL = (classes.GeometricQuantity, classes.ReferenceGrad, classes.ReferenceValue)
_UNORIENTED = (classes.SpatialCoordinate, classes.FacetNormal, *_SIZES)
_SELECTIONS = (classes.Indexed, classes.ListTensor, classes.Grad)
_HANDLERS: dict[type, Callable[..., Scalar]] = {}


def _lowers(*kinds: type) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _HANDLERS.update(dict.fromkeys(kinds, handler))
        return handler

    return register


@cache
def _handler(kind: type) -> Callable[..., Scalar]:
    return next(_HANDLERS[base] for base in kind.__mro__ if base in _HANDLERS)


class Lowering:
    """Turns the expressions of one kernel into scalars of one graph."""

    def __init__(self, patches: Patches, rule: Rule) -> None:
        self.graph, self._patches, self._mesh = Graph(), patches, patches.mesh
        self.terminals = Terminals(self.graph, patches.mesh, rule)
        self._symbols: dict[Field, Expr] = {}
        self._fields: dict[Expr, Field] = {}
        self._known: dict[Any, Scalar] = {}
        self._partials: dict[tuple[Scalar, int], Scalar] = {}
        self._rewritten: dict[int, Expr] = {}
        self._alive: list[Expr] = []  # since they are known by their addresses
        self._filtered = self._reads_orientation = False

    def __call__(self, expression: Expr, *, filtered: bool = False) -> list[Scalar]:
        """Return the components of `expression`, row by row."""
        kinds = {type(node) for node in unique_pre_traversal(expression)}
        is_oriented = any(issubclass(kind, _OF_REFERENCE_CELL) and not issubclass(kind, _UNORIENTED) for kind in kinds)
        self._filtered, self._reads_orientation = filtered, self._reads_orientation or is_oriented
        return self.components(expression)

    def components(self, expression: Expr) -> list[Scalar]:
        """Return them for an expression that is the same however a cell is turned."""
        self._alive.append(expression)
        return [self._scalar(expression, component, {}) for component in np.ndindex(expression.ufl_shape)]

    def can_turn_cells(self) -> bool:
        """Return whether all that was lowered stays the same if the cells are turned."""
        return not self._reads_orientation and all(symmetries.can_turn(f.space) for f in self.terminals.fields)

    def _scalar(self, expression: Expr, component: Component, indices: Indices) -> Scalar:
        key = (id(expression), component, self._filtered, *map(indices.__getitem__, expression.ufl_free_indices))
        if (scalar := self._known.get(key)) is None:
            kind: type = type(expression)
            scalar = self._known[key] = _handler(kind)(self, expression, component, indices)
        return scalar

    def _operands(self, expression: Expr, component: Component, indices: Indices) -> list[Scalar]:
        return [self._scalar(operand, component, indices) for operand in expression.ufl_operands]

    def _rewrite(self, rule: Callable[[Expr], Expr], expression: Any, component: Component, indices: Indices) -> Scalar:
        if id(expression) not in self._rewritten:
            if (rewritten := rule(expression)) == expression:
                return self._unsupported(expression, component, indices)
            self._rewritten[id(expression)] = rewritten
        return self._scalar(self._rewritten[id(expression)], component, indices)

    @_lowers(object, classes.BaseFormOperator, classes.CoordinateDerivative)
    def _unsupported(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        raise UnsupportedError(
            f"LPS terms cannot evaluate {type(expression).__name__}. Interpolate that part into a Function first."
        )

    @_lowers(classes.CompoundTensorOperator, classes.Derivative)
    def _expanded(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._rewrite(expand_derivatives, expression, component, indices)

    @_lowers(classes.Zero, classes.Imag)
    def _zero(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.zero

    @_lowers(classes.RealValue, classes.Identity, classes.PermutationSymbol)
    def _number(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.number(expression.evaluate(None, None, component, None))

    @_lowers(fd.Constant)
    def _constant(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.terminals.parameter(expression, _flat(component, expression.ufl_shape))

    @_lowers(classes.FormArgument)
    def _function_value(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        index, entry, spaces = 0, _flat(component, expression.ufl_shape), expression.function_space()
        while entry >= spaces[index].value_size:
            index, entry = index + 1, entry - spaces[index].value_size
        field = self.terminals.field(expression, index, self._filtered)
        if field.space.ufl_element().mapping() == "identity":
            return self.terminals.value(field, entry)
        if field not in self._symbols:
            symbol = ufl.Coefficient(ufl.FunctionSpace(self._mesh, field.space.ufl_element()))
            self._fields[symbol], self._symbols[field] = field, apply_function_pullbacks(symbol)
        return self.components(self._symbols[field])[entry]

    @_lowers(classes.ReferenceValue)
    def _reference_value(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        (function,) = expression.ufl_operands
        if function not in self._fields:
            return self._unsupported(expression, component, indices)
        return self.terminals.value(self._fields[function], _flat(component, expression.ufl_shape))

    @_lowers(classes.GeometricQuantity)
    def _geometry(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        if ufl.domain.extract_unique_domain(expression) is not self._mesh:
            raise UnsupportedError(f"a {type(expression).__name__} belongs to another mesh than the patches")
        if isinstance(expression, classes.GeometricFacetQuantity) and not isinstance(self._patches, FacetCells):
            return self._unsupported(expression, component, indices)
        terminals, cell = self.terminals, self._patches.cell
        match expression:
            case classes.SpatialCoordinate():
                return terminals.value(terminals.coordinates, component[0])
            case classes.Jacobian():
                return terminals.derivative(terminals.value(terminals.coordinates, component[0]), component[1])
            case classes.ReferenceNormal():
                return self.graph.number(reference.facet_planes(cell)[0][0][component].round(15))
            case classes.CellFacetJacobian():
                return self.graph.number(reference.facet_tangents(cell)[component])
            case classes.CellVolume() | classes.FacetArea():
                return self.graph.input(expression, Variation.CELL)
        return self._rewrite(self._in_terms_of_jacobian, expression, component, indices)

    def _in_terms_of_jacobian(self, quantity: Expr) -> Expr:
        cells = Patches.of(self._mesh, "cell")
        return cells.cached(("lowered", quantity), lambda: apply_geometry_lowering(quantity, (ufl.Jacobian, *_SIZES)))

    @_lowers(classes.ReferenceGrad)
    def _reference_gradient(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        (operand,) = self._operands(expression, component[:-1], indices)
        return self.terminals.derivative(operand, component[-1])

    @_lowers(classes.Grad)
    def _gradient(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        if not _selects_from_terminals(expression):
            return self._expanded(expression, component, indices)
        (operand,) = self._operands(expression, component[:-1], indices)
        return self._partial(operand, component[-1])

    @_lowers(classes.Div)
    def _divergence(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        (operand,) = expression.ufl_operands
        if not _selects_from_terminals(operand):
            return self._expanded(expression, component, indices)
        axes = range(operand.ufl_shape[-1])
        return self.graph.sum(self._partial(self._scalar(operand, (*component, i), indices), i) for i in axes)

    def _partial(self, scalar: Scalar, direction: int) -> Scalar:
        """Return the derivative by a coordinate in space."""
        if (scalar, direction) not in self._partials:
            self._partials[scalar, direction] = self.graph.sum(
                self.graph.multiply(row[direction], self.terminals.derivative(scalar, axis))
                for axis, row in enumerate(self._inverse_jacobian)
            )
        return self._partials[scalar, direction]

    @cached_property
    def _inverse_jacobian(self) -> list[list[Scalar]]:
        inverse = self._in_terms_of_jacobian(ufl.JacobianInverse(self._mesh))
        rows, columns = map(range, inverse.ufl_shape)
        return [[self._scalar(inverse, (row, column), {}) for column in columns] for row in rows]

    @_lowers(classes.Inner)
    def _inner(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        entries = itertools.product(*map(range, expression.ufl_operands[0].ufl_shape))
        return self.graph.sum(self.graph.multiply(*self._operands(expression, entry, indices)) for entry in entries)

    @_lowers(classes.Dot)
    def _dot(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        a, b = expression.ufl_operands
        row, column = component[: len(a.ufl_shape) - 1], component[len(a.ufl_shape) - 1 :]
        return self.graph.sum(
            self.graph.multiply(self._scalar(a, (*row, i), indices), self._scalar(b, (i, *column), indices))
            for i in range(b.ufl_shape[0])
        )

    @_lowers(classes.Transposed)
    def _transposed(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._scalar(expression.ufl_operands[0], component[::-1], indices)

    @_lowers(classes.Indexed)
    def _indexed(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        tensor, multi_index = expression.ufl_operands
        entry = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in multi_index)
        return self._scalar(tensor, entry, indices)

    @_lowers(classes.ComponentTensor)
    def _component_tensor(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        scalar, multi_index = expression.ufl_operands
        return self._scalar(scalar, (), indices | {i.count(): c for i, c in zip(multi_index, component, strict=True)})

    @_lowers(classes.ListTensor)
    def _list_tensor(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._scalar(expression.ufl_operands[component[0]], component[1:], indices)

    @_lowers(classes.IndexSum)
    def _index_sum(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        summand, index = expression.ufl_operands[0], expression.index().count()
        values = range(expression.dimension())
        return self.graph.sum(self._scalar(summand, component, indices | {index: value}) for value in values)

    @_lowers(classes.Variable, classes.Conj, classes.Real)
    def _unchanged(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._scalar(expression.ufl_operands[0], component, indices)

    @_lowers(classes.Sum)
    def _sum(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.add(*self._operands(expression, component, indices))

    @_lowers(classes.Product)
    def _product(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.multiply(*self._operands(expression, component, indices))

    @_lowers(classes.Division)
    def _division(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        numerator, denominator = self._operands(expression, component, indices)
        return self.graph.multiply(numerator, self.graph.call("reciprocal", denominator))

    @_lowers(classes.Power)
    def _power(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.power(*self._operands(expression, component, indices))

    @_lowers(classes.MathFunction, classes.Abs, classes.Atan2, classes.MinValue, classes.MaxValue)
    @_lowers(classes.BesselJ, classes.BesselY, classes.AndCondition, classes.OrCondition, classes.NotCondition)
    def _function(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.call(operator_name(expression), *self._operands(expression, component, indices))

    @_lowers(classes.BinaryCondition)
    def _comparison(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        a, b = self._operands(expression, (), indices)
        name = operator_name(expression)
        if name == "!=":
            return self.graph.call("not_condition", self.graph.call("equal", a, b))
        return (
            self.graph.call(_MIRRORED[name], b, a) if name in _MIRRORED else self.graph.call(_COMPARISONS[name], a, b)
        )

    @_lowers(classes.Conditional)
    def _conditional(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        condition, *branches = expression.ufl_operands
        values = [self._scalar(branch, component, indices) for branch in branches]
        return self.graph.select(self._scalar(condition, (), indices), *values)


def _selects_from_terminals(expression: Expr) -> bool:
    """Return whether an expression only picks and differentiates terminals. UFL has its own rule for x."""
    if isinstance(expression, _SELECTIONS):
        return all(map(_selects_from_terminals, expression.ufl_operands))
    return isinstance(expression, classes.Terminal) and not isinstance(expression, classes.SpatialCoordinate)


def _flat(component: Component, shape: tuple[int, ...]) -> int:
    entry = 0
    for index, size in zip(component, shape, strict=True):
        entry = entry * size + index
    return entry
