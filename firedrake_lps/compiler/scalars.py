"""Graphs of scalar operations at one point, with equal subexpressions shared."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from firedrake_lps.errors import InputError

TEST, TRIAL = 1, 2  # bits of Scalar.arguments


@dataclass(frozen=True, eq=False, slots=True)
class Scalar:
    """A number, an input, or an operation on other scalars."""

    operation: str  # "number", "input", "+", "*", "select", or a function of templates/lanes.h
    operands: tuple["Scalar", ...]
    label: Any  # a number's value or an input's key
    order: int  # operands come earlier
    varies: bool  # from point to point of a cell
    arguments: int


Branches = tuple[tuple[Scalar, bool], ...]  # conditions, outermost first, and whether each holds


class Graph:
    """Builds scalars, dropping zeros and ones."""

    def __init__(self) -> None:
        self._scalars: dict[Hashable, Scalar] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _scalar(self, operation: str, operands: tuple[Scalar, ...], label: Any, varies: bool, arguments: int) -> Scalar:
        key = (operation, operands, label)
        if key not in self._scalars:
            self._scalars[key] = Scalar(operation, operands, label, len(self._scalars), varies, arguments)
        return self._scalars[key]

    def number(self, value: float) -> Scalar:
        """Return a literal."""
        return self._scalar("number", (), float(value), False, 0)

    def input(self, key: Hashable, *, varies: bool, arguments: int = 0) -> Scalar:
        """Return a value that the kernel supplies."""
        return self._scalar("input", (), key, varies, arguments)

    def call(self, operation: str, *operands: Scalar) -> Scalar:
        """Return an operation on scalars."""
        arguments = 0
        for operand in operands:
            arguments |= operand.arguments
        return self._scalar(operation, operands, None, any(operand.varies for operand in operands), arguments)

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        """Return a + b."""
        if a is self.zero or b is self.zero:
            return b if a is self.zero else a
        if a.operation == b.operation == "number":
            return self.number(a.label + b.label)
        return self.call("+", *sorted((a, b), key=_by_order))

    def sum(self, terms: Iterable[Scalar]) -> Scalar:
        """Return the sum of `terms`."""
        total = self.zero
        for term in terms:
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
        return self.call("*", *sorted((a, b), key=_by_order))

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
        factors: dict[Scalar, dict[Branches, Scalar]] = defaultdict(dict, {root: {(): self.one}})
        result = {}
        for scalar in reversed([s for s in in_order([root]) if s.arguments & argument]):
            if scalar.operation == "input":
                result[scalar.label] = self.sum(self._masked(*entry) for entry in factors[scalar].items())
            for index, operand in enumerate(scalar.operands):
                for branches, factor in factors[scalar].items() if operand.arguments & argument else ():
                    inner, share = self._share(scalar, index, factor, argument)
                    shares = factors[operand]
                    shares[branches + inner] = self.add(shares.get(branches + inner, self.zero), share)
        return result

    def _share(self, scalar: Scalar, index: int, factor: Scalar, argument: int) -> tuple[Branches, Scalar]:
        """Return the branch that an operand is, if it is one, and the part of a scalar's factor that passes to it."""
        if scalar.operation == "+":
            return (), factor
        if scalar.operation == "*" and not scalar.operands[1 - index].arguments & argument:
            return (), self.multiply(factor, scalar.operands[1 - index])
        if scalar.operation == "select" and index > 0:
            return ((scalar.operands[0], index == 1),), factor
        raise InputError("the form is not linear in its test and trial functions")

    def _masked(self, branches: Branches, value: Scalar) -> Scalar:
        for condition, holds in reversed(branches):
            value = self.call("select", condition, *((value, self.zero) if holds else (self.zero, value)))
        return value


def in_order(roots: Iterable[Scalar], known: Iterable[Scalar] = ()) -> list[Scalar]:
    """Return all that `roots` need, operands first. The search includes but does not enter `known`."""
    seen, leaves, stack = set(), set(known), list(roots)
    while stack:
        scalar = stack.pop()
        if scalar not in seen:
            seen.add(scalar)
            stack.extend(() if scalar in leaves else scalar.operands)
    return sorted(seen, key=_by_order)


def _by_order(scalar: Scalar) -> int:
    return scalar.order
