"""Graphs of scalar operations at one point, with equal subexpressions shared."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from firedrake_lps.errors import InputError

TEST, TRIAL = 1, 2  # bits of Scalar.arguments


class Variation(IntEnum):
    """What a scalar depends on, and so in which of a kernel's loops it is computed."""

    CELL = 0
    SHAPE = 1  # the point, but only in a cell that is not affine
    POINT = 2
    PROJECTION = 3  # which is known once all cells of the patch have been seen


@dataclass(eq=False, slots=True)
class Scalar:
    """A number, an input, or an operation on other scalars."""

    operation: str  # "number", "input", "+", "*", "select", or a function of templates/lanes.h or functions.c
    operands: tuple["Scalar", ...]
    label: Any  # a number's value or an input's key
    order: int  # operands come earlier
    variation: Variation
    arguments: int


Branches = tuple[tuple[Scalar, bool], ...]  # conditions, outermost first, and whether each holds


class Graph:
    """Builds scalars, dropping zeros and ones."""

    def __init__(self) -> None:
        self._scalars: dict[Hashable, Scalar] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _scalar(
        self, operation: str, operands: tuple[Scalar, ...], label: Any, variation: Variation, arguments: int
    ) -> Scalar:
        key = (operation, operands, label)
        if (scalar := self._scalars.get(key)) is None:
            scalar = self._scalars[key] = Scalar(operation, operands, label, len(self._scalars), variation, arguments)
        return scalar

    def number(self, value: float) -> Scalar:
        """Return a literal."""
        return self._scalar("number", (), float(value), Variation.CELL, 0)

    def input(self, key: Hashable, variation: Variation, arguments: int = 0) -> Scalar:
        """Return a value that the kernel supplies."""
        return self._scalar("input", (), key, variation, arguments)

    def call(self, operation: str, *operands: Scalar) -> Scalar:
        """Return an operation on scalars."""
        arguments, variation = 0, Variation.CELL
        for operand in operands:
            arguments |= operand.arguments
            variation = max(variation, operand.variation)
        if arguments and not self._is_linear(operation, operands):
            raise InputError("the form is not linear in its test and trial functions")
        return self._scalar(operation, operands, None, variation, arguments)

    def _is_linear(self, operation: str, operands: tuple[Scalar, ...]) -> bool:
        if operation == "*":
            return not operands[0].arguments & operands[1].arguments
        if operation == "select" and not operands[0].arguments:
            return self.zero in operands[1:] or operands[1].arguments == operands[2].arguments
        return operation == "+" and operands[0].arguments == operands[1].arguments

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        """Return a + b."""
        if a is self.zero or b is self.zero:
            return b if a is self.zero else a
        if a.operation == b.operation == "number":
            return self.number(a.label + b.label)
        return self.call("+", a, b) if a.order < b.order else self.call("+", b, a)

    def sum(self, terms: Iterable[Scalar]) -> Scalar:
        """Return the sum of `terms`. Those that are known first are added first, so that less has to be kept."""
        total = self.zero
        for term in sorted(terms, key=lambda term: term.variation):
            total = self.add(total, term)
        return total

    def multiply(self, a: Scalar, b: Scalar) -> Scalar:
        """Return a b."""
        if a is self.zero or b is self.zero:
            return self.zero
        if a is self.one or b is self.one:
            return b if a is self.one else a
        if a.operation == b.operation == "number":
            return self.number(a.label * b.label)
        return self.call("*", a, b) if a.order < b.order else self.call("*", b, a)

    def negate(self, a: Scalar) -> Scalar:
        """Return -a."""
        return self.multiply(self.number(-1), a)

    def select(self, condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
        """Return a where the condition holds, and b elsewhere."""
        return a if a is b else self.call("select", condition, a, b)

    def power(self, base: Scalar, exponent: Scalar) -> Scalar:
        """Return a power, by multiplication where the exponent allows."""
        value = exponent.label if exponent.operation == "number" else None
        if value == 0.5:
            return self.call("sqrt", base)
        if value is None or value != round(value):
            return self.call("pow", base, exponent)
        if value < 0:
            return self.power(self.call("reciprocal", base), self.number(-value))
        if value == 0:
            return self.one
        half = self.power(base, self.number(value // 2))
        return self.multiply(self.multiply(half, half), base if value % 2 else self.one)

    def coefficients(self, root: Scalar, argument: int) -> dict[Any, Scalar]:
        """Return the factor of each input of one argument in `root`, which is linear in them.

        This is reverse-mode differentiation: all that multiplies a shared subexpression, such as
        a physical gradient, is summed before it is mapped to the reference cell.
        """
        # A branch may be NaN where it is not taken. So factors are kept apart by the branches that
        # they lie in, and are masked only when all products are done.
        shares: dict[Scalar, dict[Branches, list[Scalar]]] = defaultdict(dict, {root: {(): [self.one]}})
        result = {}
        for scalar in reversed(in_order([root], lambda scalar: bool(scalar.arguments & argument))):
            factors = {branches: self.sum(terms) for branches, terms in shares.pop(scalar).items()}
            if scalar.operation == "input":
                result[scalar.label] = self.sum(self._masked(*entry) for entry in factors.items())
            for index, operand in enumerate(scalar.operands):
                for branches, factor in factors.items() if operand.arguments & argument else ():
                    inner, share = self._share(scalar, index, factor)
                    shares[operand].setdefault(branches + inner, []).append(share)
        return result

    def _share(self, scalar: Scalar, index: int, factor: Scalar) -> tuple[Branches, Scalar]:
        """Return the branch that an operand is, if it is one, and the part of a scalar's factor that passes to it."""
        if scalar.operation == "*":
            return (), self.multiply(factor, scalar.operands[1 - index])
        return ((scalar.operands[0], index == 1),) if scalar.operation == "select" else (), factor

    def _masked(self, branches: Branches, value: Scalar) -> Scalar:
        for condition, holds in reversed(branches):
            value = self.select(condition, *((value, self.zero) if holds else (self.zero, value)))
        return value


def in_order(roots: Iterable[Scalar], is_wanted: Callable[[Scalar], bool] = lambda scalar: True) -> list[Scalar]:
    """Return all that `roots` need, operands first. The search stops before the scalars that are not wanted."""
    seen, stack = set(), list(roots)
    while stack:
        scalar = stack.pop()
        if scalar not in seen and is_wanted(scalar):
            seen.add(scalar)
            stack += scalar.operands
    return sorted(seen, key=_by_order)


def _by_order(scalar: Scalar) -> int:
    return scalar.order
