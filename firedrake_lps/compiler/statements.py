"""The C statements of a graph, each in the outermost loop of a kernel that it can be in."""

from collections import defaultdict
from collections.abc import Callable, Mapping

from firedrake_lps.compiler.scalars import Scalar, Variation, in_order

# The array through which later loops get a value, and the index of the point where it is written and where it is read.
_KEPT = {
    Variation.CELL: ("of_cell", "", ""),
    Variation.SHAPE: ("of_shape", "[q]", "[q & shape_mask]"),
    Variation.POINT: ("of_point", "[q]", "[q]"),
}


class Statements:
    """Computes the scalars of `early` in the first pass over a patch's cells, and those of `late` in the second.

    Parameters
    ----------
    early, late
        The scalar to store in each place at each point.
    leaf
        Returns the C expression of a number or an input.
    is_everywhere
        Whether that expression is valid in every loop.

    Attributes
    ----------
    loops
        The body of each loop.
    arrays
        The dimensions of each array that carries values from loop to loop.
    """

    def __init__(
        self,
        early: Mapping[str, Scalar],
        late: Mapping[str, Scalar],
        leaf: Callable[[Scalar], str],
        is_everywhere: Callable[[Scalar], bool],
    ) -> None:
        self._leaf, self._is_everywhere = leaf, is_everywhere
        needed = in_order([*early.values(), *late.values()])
        self._numbers = {scalar: number for number, scalar in enumerate(needed)}
        self._slots: dict[Variation, dict[Scalar, int]] = defaultdict(dict)
        stores = {Variation.POINT: early, Variation.PROJECTION: late}
        self.loops: dict[Variation, list[str]] = {}
        for variation in reversed(Variation):  # each loop tells the earlier ones what to keep for it
            kept = [(self._place(scalar, is_read=False), scalar) for scalar in self._slots[variation]]
            self.loops[variation] = self._body(variation, [*stores.get(variation, {}).items(), *kept])
        self.arrays = {
            name: f"[CHILDREN][{len(self._slots[variation])}]{'[ROW]' * bool(point)}"
            for variation, (name, point, _) in _KEPT.items()
            if self._slots[variation]
        }

    def _place(self, scalar: Scalar, *, is_read: bool) -> str:
        slots, (name, written, read) = self._slots[scalar.variation], _KEPT[scalar.variation]
        return f"work->{name}[child][{slots.setdefault(scalar, len(slots))}]{read if is_read else written}"

    def _body(self, variation: Variation, stores: list[tuple[str, Scalar]]) -> list[str]:
        """Finish one value before the next is begun, and store it at once, so that few are alive at a time."""
        places = defaultdict(list)
        for place, scalar in stores:
            places[scalar].append(place)
        lines, done, stack = [], set(), list(reversed(places))
        while stack:
            scalar = stack.pop()
            is_own = scalar.variation == variation or self._is_everywhere(scalar)
            if missing := [operand for operand in scalar.operands if is_own and operand not in done]:
                stack += [scalar, *reversed(missing)]
            elif scalar not in done:
                done.add(scalar)
                value = self._expression(scalar) if is_own else self._place(scalar, is_read=True)
                lines.append(f"const lanes {self._name(scalar)} = {value};")
                lines += [f"{place} = {self._name(scalar)};" for place in places.get(scalar, ())]
        return lines

    def _name(self, scalar: Scalar) -> str:
        return f"s{self._numbers[scalar]}"

    def _expression(self, scalar: Scalar) -> str:
        if not scalar.operands:
            return self._leaf(scalar)
        operands = list(map(self._name, scalar.operands))
        if scalar.operation in "+*":
            return f" {scalar.operation} ".join(operands)
        return f"lanes_{scalar.operation}({', '.join(operands)})"
