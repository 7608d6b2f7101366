"""C routines that take one component's degrees of freedom to the points and back, axis by axis."""

import hashlib
import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np

from firedrake_lps.compiler.runtime import template
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.reference import Factors, Jet, Rule

_LONGEST_LINE = 14  # that fits in the registers
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Routine:
    """A C function of ``(dofs, jets, tables, components)``. Its source has only sizes, so kernels share it."""

    name: str
    source: str
    tables: np.ndarray


@dataclass(frozen=True, eq=False)
class _Step:
    """Applies a table to the middle index of ``source[before][columns][after]``."""

    target: str
    source: str
    table: np.ndarray
    before: int
    after: int

    @property
    def products(self) -> int:
        return self.before * self.table.size * self.after

    @property
    def size(self) -> int:
        return self.before * len(self.table) * self.after

    def transposed(self) -> "_Step":
        return _Step(self.source, self.target, self.table.T, self.before, self.after)


def row_length(rule: Rule) -> int:
    """Return the distance between two jets. It is odd, or rows of 64 points would compete for one set of the cache."""
    return len(rule.weights) | 1


@cache
def evaluation(element: Any, rule: Rule, jets: tuple[Jet, ...], *, at_first_point: bool = False) -> Routine:
    """Return the routine that evaluates jets. A jet that is the same at all points gets only the first."""
    factors = [reference.jet_factors(element, rule, jet) for jet in jets]
    is_single = [at_first_point or not reference.varies(element, rule, jet) for jet in jets]
    factors = [_first_point(tables) if single else tables for tables, single in zip(factors, is_single, strict=True)]
    steps = _direct_steps(factors, rule) if any(is_single) else _cheapest_steps(element, rule, jets)
    return _routine(steps, element.space_dimension(), len(jets), rule)


@cache
def integration(element: Any, rule: Rule, jets: tuple[Jet, ...]) -> Routine:
    """Return the transpose of `evaluation`: a routine that tests with each basis function. It spoils the jets."""
    steps = _transposed(_cheapest_steps(element, rule, jets))
    return _routine(steps, element.space_dimension(), len(jets), rule, filled=_jet_names(len(jets), rule))


def expansion(factors: Factors, rule: Rule) -> Routine:
    """Return the routine that evaluates a sum of the functions with this table."""
    return _routine(_direct_steps([factors], rule), prod(table.shape[1] for table in factors), 1, rule)


def moments(factors: Factors, rule: Rule) -> Routine:
    """Return the routine that adds the transpose of `expansion`."""
    steps = _transposed(_direct_steps([factors], rule))
    return _routine(steps, prod(table.shape[1] for table in factors), 1, rule, filled=["dofs"])


def _first_point(factors: Factors) -> Factors:
    return (reference.kronecker([table[:1] for table in factors]),)


def _transposed(steps: Sequence[_Step]) -> list[_Step]:
    return [step.transposed() for step in reversed(steps)]


def _jet_names(count: int, rule: Rule) -> list[str]:
    return [f"jets + {index * row_length(rule)}" for index in range(count)]


def _cheapest_steps(element: Any, rule: Rule, jets: Sequence[Jet]) -> list[_Step]:
    direct = _direct_steps([reference.jet_factors(element, rule, jet) for jet in jets], rule)
    values = reference.jet_factors(element, rule, (0, (0,) * rule.points.shape[1]))
    if len(values) == 1 or any(points < dofs for points, dofs in map(np.shape, values)):
        return direct
    return min(direct, _collocation_steps(values, rule, jets), key=lambda steps: sum(s.products for s in steps))


def _direct_steps(all_factors: Sequence[Factors], rule: Rule) -> list[_Step]:
    """Apply each jet's own tables. Jets that agree along the first axes share those steps."""
    steps: dict[tuple[str, bytes | str], _Step] = {}
    for name, factors in zip(_jet_names(len(all_factors), rule), all_factors, strict=True):
        source, chain = "dofs", _chain(factors)
        for table, before, after in chain[:-1]:
            step = _Step(f"partial{len(steps)}", source, table, before, after)
            source = steps.setdefault((source, table.tobytes()), step).target
        steps[source, name] = _Step(name, source, *chain[-1])
    return list(steps.values())


def _chain(factors: Factors) -> list[tuple[np.ndarray, int, int]]:
    """Return the tables to apply in turn, each with the sizes before and after its index."""
    if len(factors) == 1:
        return [(table, 1, 1) for table in _low_rank(factors[0])]
    return [
        (table, prod(len(done) for done in factors[:axis]), prod(later.shape[1] for later in factors[axis + 1 :]))
        for axis, table in enumerate(factors)
    ]


def _low_rank(table: np.ndarray) -> list[np.ndarray]:
    """Split a table in two if that saves work, as it does for a derivative, whose degree is lower."""
    _, sizes, right = np.linalg.svd(table, full_matrices=False)
    rank = int((sizes > _ROUNDING * sizes[0]).sum())
    if not 0 < rank * sum(table.shape) < 0.8 * table.size:
        return [table]
    return [right[:rank], table @ right[:rank].T]


def _collocation_steps(values: Factors, rule: Rule, jets: Sequence[Jet]) -> list[_Step]:
    """Interpolate to the points once, and differentiate the polynomial through them."""
    sizes, no_derivative = [len(table) for table in values], (0,) * len(values)
    names = dict(zip((derivative for _, derivative in jets), _jet_names(len(jets), rule), strict=True))
    *steps, last = _direct_steps([values], rule)
    steps.append(_Step(names.get(no_derivative, "values"), last.source, last.table, last.before, last.after))
    known = {no_derivative: steps[-1].target}

    def array_of(derivative: tuple[int, ...]) -> str:
        if derivative not in known:
            axis = int(np.flatnonzero(derivative)[-1])
            source = array_of(tuple(order - (index == axis) for index, order in enumerate(derivative)))
            points = rule.axes[axis]
            table = reference.lagrange_table(points, points, 1)
            known[derivative] = target = names.get(derivative, f"partial{len(steps)}")
            steps.append(_Step(target, source, table, prod(sizes[:axis]), prod(sizes[axis + 1 :])))
        return known[derivative]

    for derivative in names:
        array_of(derivative)
    return steps


def _routine(steps: Sequence[_Step], dofs: int, jets: int, rule: Rule, filled: Iterable[str] = ()) -> Routine:
    """Write the steps. Each adds to its target if that is `filled`, or has been by an earlier step."""
    lines: list[str] = []
    tables: list[np.ndarray] = []
    written = set(filled)
    for step in steps:
        if step.target not in written and not step.target.startswith(("dofs", "jets")):
            lines.append(f"lanes {step.target}[{step.size}];")
        function, table, options = _contraction(step.table)
        rows, columns = step.table.shape
        operands = [
            step.target,
            step.source,
            f"tables + {sum(map(len, tables))}",
            step.before,
            columns,
            rows,
            step.after,
        ]
        lines.append(f"{function}({', '.join(map(str, [*operands, int(step.target in written), *options]))});")
        tables.append(table.ravel())
        written.add(step.target)
    fields = {"steps": "\n        ".join(lines), "dof_count": dofs, "jet_count": jets * row_length(rule)}
    name = f"routine_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}"
    source = string.Template(template("routine.c")).substitute(fields, name=name, longest_line=_LONGEST_LINE)
    return Routine(name, source, np.concatenate(tables))


def _contraction(table: np.ndarray) -> tuple[str, np.ndarray, list[int]]:
    """Return the C function that applies a table, the table as that wants it, and its further arguments."""
    rows, columns = table.shape
    if max(rows, columns) > _LONGEST_LINE:
        return "dense", table.T, []
    for parity in (1, -1) if min(rows, columns) > 2 else ():
        if np.abs(table - parity * table[::-1, ::-1]).max() <= _ROUNDING * np.abs(table).max():
            table = (table + parity * table[::-1, ::-1])[: (rows + 1) // 2] / 2
            even, odd = (table + table[:, ::-1]) / 2, (table - table[:, ::-1]) / 2
            return "along_even_odd", np.hstack([even[:, : (columns + 1) // 2], odd[:, : columns // 2]]), [parity]
    return "along", table, []
