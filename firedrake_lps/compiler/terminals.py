"""The leaves of a kernel's graph: fields, parameters and geometry on the reference cell, and their derivatives."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.compiler.scalars import TEST, TRIAL, Graph, Scalar, Variation, in_order
from firedrake_lps.errors import UnsupportedError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.reference import Jet, Rule


@dataclass(frozen=True, eq=False)
class Field:
    """One unmixed part of a Function or of a test or trial function, and the FInAT element of one component."""

    function: fd.Function | None
    argument: int  # 0, TEST or TRIAL
    index: int
    space: Space
    element: Any
    filtered: bool  # less its interpolant on the parent cell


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


class Terminals:
    """Makes the inputs of one graph."""

    def __init__(self, graph: Graph, mesh: Mesh, rule: Rule) -> None:
        self._graph, self._mesh, self._rule = graph, mesh, rule
        self._fields: dict[Any, Field] = {}
        self._derivatives: dict[tuple[Scalar, int], Scalar] = {}
        self.coordinates = self.field(mesh.coordinates, 0, False)

    @property
    def fields(self) -> list[Field]:
        """All that were asked for."""
        return list(self._fields.values())

    def field(self, terminal: Any, index: int, filtered: bool) -> Field:
        """Return one field of a Function or an argument. Functions that share their data share it too."""
        is_argument = isinstance(terminal, ufl.Argument)
        if not (is_argument or isinstance(terminal, fd.Function)):
            raise UnsupportedError(f"LPS terms cannot evaluate a {type(terminal).__name__}")
        space = terminal.function_space()[index]
        source = (terminal.number(), index) if is_argument else backend.storage_of(terminal)[index]
        key = (source, space.ufl_element(), space.mesh(), filtered)
        if key not in self._fields:
            element = backend.scalar_element(space)
            if space.mesh() is not self._mesh:
                raise UnsupportedError(f"{terminal} lives on another mesh than the patches")
            if space.boundary_set:
                raise UnsupportedError("LPS terms do not support a RestrictedFunctionSpace; use a DirichletBC")
            if not backend.is_real(space) and not backend.has_reference_basis(element):
                raise UnsupportedError(f"LPS terms do not support {space.ufl_element().family()} elements")
            if not is_argument and terminal.dat[index].dtype != float:
                raise UnsupportedError(f"{terminal} does not hold doubles. Copy its values into a Function that does.")
            argument = (TEST, TRIAL)[terminal.number()] if is_argument else 0
            self._fields[key] = Field(None if is_argument else terminal, argument, index, space, element, filtered)
        return self._fields[key]

    def parameter(self, holder: Any, index: int) -> Scalar:
        """Return an entry of a Constant."""
        return self._graph.input(Parameter(holder, index), Variation.CELL)

    def value(self, field: Field, entry: int) -> Scalar:
        """Return an entry of a field's flattened value on the reference cell."""
        if field.function is not None and backend.is_real(field.space):
            return self.parameter(field.function.subfunctions[field.index], entry)
        component, value = divmod(entry, math.prod(field.element.value_shape))
        return self._jet(field, component, (value, (0,) * self._rule.points.shape[1]))

    def _jet(self, field: Field, component: int, jet: Jet) -> Scalar:
        if sum(jet[1]) and reference.vanishes(field.element, self._rule, jet) and self._is_beyond_degree(field, jet):
            return self._graph.zero
        variation = Variation.SHAPE if field is self.coordinates and any(jet[1]) else Variation.POINT
        if not reference.varies(field.element, self._rule, jet):
            variation = Variation.CELL
        return self._graph.input(FieldJet(field, component, jet), variation, field.argument)

    def _is_beyond_degree(self, field: Field, jet: Jet) -> bool:
        """Return whether a jet vanishes everywhere. One that does so only at the points may have derivatives there."""
        finer = reference.quadrature(field.element.cell, 2 * field.element.degree + 1)
        return reference.vanishes(field.element, finer, jet)

    def derivative(self, scalar: Scalar, axis: int) -> Scalar:
        """Return the derivative by a reference coordinate, of what UFL's pullbacks and geometry are made of."""
        known = self._derivatives
        for part in in_order([scalar], lambda part: (part, axis) not in known):
            known[part, axis] = self._chain_rule(part, [known[operand, axis] for operand in part.operands], axis)
        return known[scalar, axis]

    def _chain_rule(self, scalar: Scalar, slopes: list[Scalar], axis: int) -> Scalar:
        graph, operands = self._graph, scalar.operands
        if isinstance(key := scalar.label, FieldJet):
            orders = tuple(order + (index == axis) for index, order in enumerate(key.jet[1]))
            return self._jet(key.field, key.component, (key.jet[0], orders))
        if all(slope is graph.zero for slope in slopes):
            return graph.zero
        match scalar.operation:
            case "+":
                return graph.add(*slopes)
            case "*":
                return graph.add(graph.multiply(slopes[0], operands[1]), graph.multiply(operands[0], slopes[1]))
            case "reciprocal":
                return graph.multiply(graph.negate(graph.multiply(scalar, scalar)), *slopes)
            case "sqrt":
                return graph.multiply(graph.call("reciprocal", graph.add(scalar, scalar)), *slopes)
            case "abs":
                return graph.select(graph.call("less", *operands, graph.zero), graph.negate(*slopes), *slopes)
        raise UnsupportedError(f"LPS terms cannot differentiate {scalar.operation} on the reference cell")
