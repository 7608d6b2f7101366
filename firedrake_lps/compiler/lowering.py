"""From UFL expressions to scalar operations on reference values and derivatives."""

from dataclasses import dataclass
from functools import singledispatchmethod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from firedrake_lps import backend
from firedrake_lps.backend import Expr, Mesh, Space
from firedrake_lps.compiler.scalars import TEST, TRIAL, Graph, Scalar
from firedrake_lps.errors import UnsupportedError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.reference import Jet, Rule

Component = tuple[int, ...]
Indices = dict[int, int]  # the value of each free index, by its count

_COMPARISONS = {"<": "less", "<=": "less_equal", "==": "equal"}
_MIRRORED = {">": "less", ">=": "less_equal"}


@dataclass(frozen=True, eq=False)
class Field:
    """One unmixed part of a Function or of a test or trial function."""

    function: fd.Function | None
    argument: int  # 0, TEST or TRIAL
    index: int
    space: Space
    filtered: bool  # less its interpolant on the parent cell

    @property
    def element(self) -> Any:
        """The FInAT element of one component."""
        return backend.scalar_element(self.space)


@dataclass(frozen=True)
class FieldJet:
    """A kernel input: a reference value or derivative of one component of a field."""

    field: Field
    component: int
    jet: Jet


@dataclass(frozen=True)
class Parameter:
    """A kernel input: one entry of a Constant, or of a Function on the Real space."""

    holder: Any
    index: int


class Lowering:
    """Turns the expressions of one kernel into scalars of one graph."""

    def __init__(self, mesh: Mesh, rule: Rule) -> None:
        self.graph, self._mesh, self._rule = Graph(), mesh, rule
        self._symbols: dict[Any, ufl.Coefficient] = {}
        self._fields: dict[ufl.Coefficient, Field] = {}
        self._known: dict[Any, Scalar] = {}
        self._coordinates = self._fields[self._symbol(mesh.coordinates, 0, False)]

    def __call__(self, expression: Expr, *, filtered: bool = False) -> list[Scalar]:
        """Return the components of `expression`, row by row."""
        expression = expand_derivatives(expression)
        terminals = [*extract_coefficients(expression), *extract_arguments(expression)]
        expression = ufl.replace(expression, {terminal: self._unmixed(terminal, filtered) for terminal in terminals})
        expression = backend.to_reference_cell(expression)
        return [self._scalar(expression, component, {}) for component in np.ndindex(expression.ufl_shape)]

    def _unmixed(self, terminal: Any, filtered: bool) -> Expr:
        parts = [self._symbol(terminal, index, filtered) for index in range(len(terminal.function_space()))]
        if parts[0].ufl_shape == terminal.ufl_shape and len(parts) == 1:
            return parts[0]
        return ufl.as_vector([part[component] for part in parts for component in np.ndindex(part.ufl_shape)])

    def _symbol(self, terminal: Any, index: int, filtered: bool) -> ufl.Coefficient:
        """Return the stand-in for one field. Functions that share their data share it too."""
        is_argument = isinstance(terminal, ufl.Argument)
        space = terminal.function_space()[index]
        source = (terminal.number(), index) if is_argument else backend.storage_of(terminal)[index]
        key = (source, space.ufl_element(), space.mesh(), filtered)
        if key not in self._symbols:
            is_real = backend.is_real(space)
            if space.mesh() is not self._mesh:
                raise UnsupportedError(f"{terminal} lives on another mesh than the patches")
            if space.boundary_set:
                raise UnsupportedError("LPS terms do not support a RestrictedFunctionSpace; use a DirichletBC")
            if not is_real and not backend.has_reference_basis(backend.scalar_element(space)):
                raise UnsupportedError(f"LPS terms do not support {space.ufl_element().family()} elements")
            if not is_argument and terminal.dat[index].dtype != float:
                raise UnsupportedError(f"{terminal} does not hold doubles. Copy its values into a Function that does.")
            self._symbols[key] = symbol = ufl.Coefficient(ufl.FunctionSpace(self._mesh, space.ufl_element()))
            argument = (TEST, TRIAL)[terminal.number()] if is_argument else 0
            self._fields[symbol] = Field(None if is_argument else terminal, argument, index, space, filtered)
        return self._symbols[key]

    def _scalar(self, expression: Expr, component: Component, indices: Indices) -> Scalar:
        key = (expression, component, tuple(indices[i] for i in expression.ufl_free_indices))
        if key not in self._known:
            self._known[key] = self._visit(expression, component, indices)
        return self._known[key]

    def _operands(self, expression: Expr, component: Component, indices: Indices) -> list[Scalar]:
        return [self._scalar(operand, component, indices) for operand in expression.ufl_operands]

    @singledispatchmethod
    def _visit(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        raise UnsupportedError(
            f"LPS terms cannot evaluate {type(expression).__name__}. Interpolate that part into a Function first."
        )

    @_visit.register(classes.Zero)
    def _zero(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.zero

    @_visit.register(classes.RealValue)
    @_visit.register(classes.Identity)
    def _number(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.number(expression.evaluate(None, None, component, None))

    @_visit.register(fd.Constant)
    def _constant(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.input(Parameter(expression, _flat(component, expression.ufl_shape)), varies=False)

    @_visit.register(classes.ReferenceGrad)
    @_visit.register(classes.ReferenceValue)
    @_visit.register(classes.SpatialCoordinate)
    def _jet(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        derivative = [0] * self._rule.points.shape[1]
        while isinstance(expression, classes.ReferenceGrad):
            derivative[component[-1]] += 1
            expression, component = expression.ufl_operands[0], component[:-1]
        if isinstance(expression, classes.SpatialCoordinate):
            if ufl.domain.extract_unique_domain(expression) is not self._mesh:
                raise UnsupportedError("a SpatialCoordinate belongs to another mesh than the patches")
            field = self._coordinates
        else:
            field = self._fields[expression.ufl_operands[0]]
        entry = _flat(component, expression.ufl_shape)
        if backend.is_real(field.space) and not field.argument:
            parameter = Parameter(field.function.subfunctions[field.index], entry)  # type: ignore[union-attr]
            return self.graph.zero if any(derivative) else self.graph.input(parameter, varies=False)
        block, value = divmod(entry, int(np.prod(field.element.value_shape, dtype=int)))
        jet = (value, tuple(derivative))
        table = reference.jet_table(field.element, self._rule, jet)
        if not table.any():
            return self.graph.zero
        varies = not np.allclose(table, table[0], rtol=0, atol=1e-12)
        return self.graph.input(FieldJet(field, block, jet), varies=varies, arguments=field.argument)

    @_visit.register(classes.Indexed)
    def _indexed(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        tensor, multi_index = expression.ufl_operands
        entry = tuple(int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in multi_index)
        return self._scalar(tensor, entry, indices)

    @_visit.register(classes.ComponentTensor)
    def _component_tensor(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        scalar, multi_index = expression.ufl_operands
        return self._scalar(scalar, (), indices | {i.count(): c for i, c in zip(multi_index, component, strict=True)})

    @_visit.register(classes.ListTensor)
    def _list_tensor(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._scalar(expression.ufl_operands[component[0]], component[1:], indices)

    @_visit.register(classes.IndexSum)
    def _index_sum(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        summand, index = expression.ufl_operands[0], expression.index().count()
        values = range(expression.dimension())
        return self.graph.sum(self._scalar(summand, component, indices | {index: value}) for value in values)

    @_visit.register(classes.Variable)
    def _variable(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self._scalar(expression.ufl_operands[0], component, indices)

    @_visit.register(classes.Sum)
    def _sum(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.add(*self._operands(expression, component, indices))

    @_visit.register(classes.Product)
    def _product(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.multiply(*self._operands(expression, component, indices))

    @_visit.register(classes.Division)
    def _division(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        numerator, denominator = self._operands(expression, component, indices)
        return self.graph.multiply(numerator, self.graph.call("reciprocal", denominator))

    @_visit.register(classes.Power)
    def _power(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.power(*self._operands(expression, component, indices))

    @_visit.register(classes.MathFunction)
    @_visit.register(classes.Abs)
    @_visit.register(classes.Atan2)
    @_visit.register(classes.MinValue)
    @_visit.register(classes.MaxValue)
    @_visit.register(classes.BesselJ)
    @_visit.register(classes.BesselY)
    @_visit.register(classes.AndCondition)
    @_visit.register(classes.OrCondition)
    @_visit.register(classes.NotCondition)
    def _function(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        return self.graph.call(expression._ufl_handler_name_, *self._operands(expression, component, indices))

    @_visit.register(classes.BinaryCondition)
    def _comparison(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        a, b = self._operands(expression, (), indices)
        name = expression._name
        if name == "!=":
            return self.graph.call("not_condition", self.graph.call("equal", a, b))
        return (
            self.graph.call(_MIRRORED[name], b, a) if name in _MIRRORED else self.graph.call(_COMPARISONS[name], a, b)
        )

    @_visit.register(classes.Conditional)
    def _conditional(self, expression: Any, component: Component, indices: Indices) -> Scalar:
        condition, *branches = expression.ufl_operands
        values = [self._scalar(branch, component, indices) for branch in branches]
        return self.graph.call("select", self._scalar(condition, (), indices), *values)


def _flat(component: Component, shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(component, shape)) if shape else 0
