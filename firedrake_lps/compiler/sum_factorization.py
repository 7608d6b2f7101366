"""C functions that take one component's degrees of freedom to the points and back, axis by axis."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from firedrake_lps.meshes import reference
from firedrake_lps.meshes.reference import Jet, Rule, jet_table, node_points

Step = tuple[str, str, str]  # the array nearer the points, the array nearer the dofs, the table and sizes


class SumFactorization:
    """Writes the evaluation and integration functions of a kernel, and keeps their tables."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._tables: dict[bytes, int] = {}
        self._functions: dict[str, str] = {}

    def table(self, values: np.ndarray) -> str:
        """Return a C pointer to a flat copy of `values`."""
        data = np.ascontiguousarray(values, dtype=float).tobytes()
        offset = self._tables.setdefault(data, sum(map(len, self._tables)) // 8)
        return f"(tables + {offset})"

    def all_tables(self) -> np.ndarray:
        """Return the array that the kernel knows as ``tables``."""
        return np.frombuffer(b"".join(self._tables)).copy()

    def functions(self) -> str:
        """Return the source of every function that was asked for."""
        return "\n".join(f"OUTLINE void {name}{rest}" for rest, name in self._functions.items())

    def evaluation(self, element: Any, jets: Mapping[Jet, bool]) -> str:
        """Return a function that evaluates the jets: at one point only where they map to False."""
        factors = [
            jet_factors(element, self._rule, jet) if varies else self._first_point(element, jet)
            for jet, varies in jets.items()
        ]
        scratch, steps = self._steps(factors)
        calls = [f"to_points({out}, {source}, {rest});" for out, source, rest in steps]
        return self._function("evaluate", "lanes (*restrict jets)[ROW], const lanes *restrict dofs", scratch + calls)

    def integration(self, element: Any, jets: Sequence[Jet]) -> str:
        """Return the transpose of `evaluation`: a function that tests with each basis function."""
        scratch, steps = self._steps([jet_factors(element, self._rule, jet) for jet in jets])
        calls, written = [], set()
        for source, out, rest in reversed(steps):
            calls.append(f"to_dofs({out}, {source}, {rest}, {int(out not in written)});")
            written.add(out)
        return self._function("integrate", "lanes *restrict dofs, lanes (*restrict jets)[ROW]", scratch + calls)

    def _first_point(self, element: Any, jet: Jet) -> tuple[np.ndarray]:
        return (reference.jet_table(element, self._rule, jet)[:1],)

    def _steps(self, factors: Sequence[Sequence[np.ndarray]]) -> tuple[list[str], list[Step]]:
        """Return scratch arrays and contractions. Jets that agree along the first axes share those."""
        scratch: list[str] = []
        steps: list[Step] = []
        partial: dict[tuple[str, str], str] = {}
        for index, tables in enumerate(factors):
            source = "dofs"
            for axis, (call, size) in enumerate(self._contractions(tables)):
                if axis == len(tables) - 1:
                    steps.append((f"jets[{index}]", source, call))
                    break
                if (source, call) not in partial:
                    partial[source, call] = name = f"partial{len(partial)}"
                    scratch.append(f"lanes {name}[{size}];")
                    steps.append((name, source, call))
                source = partial[source, call]
        return scratch, steps

    def _contractions(self, tables: Sequence[np.ndarray]) -> Iterator[tuple[str, int]]:
        for axis, table in enumerate(tables):
            points, dofs = table.shape
            before, after = prod(len(t) for t in tables[:axis]), prod(t.shape[1] for t in tables[axis + 1 :])
            yield f"{self.table(table)}, {before}, {dofs}, {points}, {after}", before * points * after

    def _function(self, verb: str, arguments: str, lines: Sequence[str]) -> str:
        rest = f"({arguments}, const double *restrict tables)\n{{\n    " + "\n    ".join(lines) + "\n}\n"
        return self._functions.setdefault(rest, f"{verb}{len(self._functions)}")


@cache
def jet_factors(element: Any, rule: Rule, jet: Jet) -> tuple[np.ndarray, ...]:
    """Return tables whose Kronecker product is `jet_table`: one per axis where possible, else one."""
    line = _line_nodes(element) if rule.axis is not None else None
    if line is None:
        return (jet_table(element, rule, jet),)
    legendre = np.polynomial.legendre
    coefficients = np.linalg.inv(legendre.legvander(2 * line - 1, len(line) - 1))
    derivatives = [legendre.legder(coefficients, order, scl=2) for order in jet[1]]
    return tuple(np.ascontiguousarray(legendre.legval(2 * np.asarray(rule.axis) - 1, d).T) for d in derivatives)


@cache
def _line_nodes(element: Any) -> np.ndarray | None:
    """Return the nodes along one axis, if the element is a product of equal Lagrange elements."""
    points = node_points(element)
    if points is None:
        return None
    count, dimension = points.shape
    line = points[: round(count ** (1 / dimension)), -1]
    if len(line) ** dimension != count or element.complex.is_macrocell() or element.degree != len(line) - 1:
        return None
    return line if np.allclose(points, list(itertools.product(line, repeat=dimension))) else None
