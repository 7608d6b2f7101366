"""Writes the sections of ``templates/patch.c`` that all kernels have: from the fields to results at the points."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl

from firedrake_lps import backend
from firedrake_lps.compiler import sum_factorization
from firedrake_lps.compiler.bindings import Bindings, PatchLoop
from firedrake_lps.compiler.geometry import Geometry
from firedrake_lps.compiler.lowering import Lowering
from firedrake_lps.compiler.projector import Projector
from firedrake_lps.compiler.scalars import Scalar, Variation, in_order
from firedrake_lps.compiler.statements import Statements
from firedrake_lps.compiler.terminals import Field, FieldJet, Parameter
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.batches import Batches
from firedrake_lps.meshes.facet_cells import FacetCells
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Exponents, Jet, Rule
from firedrake_lps.meshes.transfer import interpolation_tables

Component = tuple[Field, int]


@dataclass(frozen=True)
class Ending:
    """What a kernel does with ``results[i][q]``: after each child, and before and after them all."""

    name: str
    results: Sequence[Scalar]
    after_child: Sequence[str] = ()
    prologue: Sequence[str] = ()
    epilogue: Sequence[str] = ()  # which finds the results in ``results[child]``, if nothing comes after each child


@dataclass(frozen=True)
class Run:
    """Neighbouring components of a field with the same jets, which one call of a routine serves."""

    field: Field
    first: int
    count: int
    jets: tuple[Jet, ...]


@dataclass(frozen=True)
class _Projected:
    """A kernel input: the projection of an operand."""

    operand: Scalar
    exponents: Exponents


def runs_of(jets: Mapping[Component, Sequence[Jet]]) -> Iterator[Run]:
    """Group components, which are in ascending order within each field."""

    def likeness(numbered: tuple[int, Component]) -> Hashable:
        place, (field, component) = numbered
        return field, component - place, tuple(jets[field, component])

    for _, group in itertools.groupby(enumerate(jets), likeness):
        (field, first), *others = (component for _, component in group)
        yield Run(field, first, 1 + len(others), tuple(jets[field, first]))


class KernelWriter:
    """Collects the scalars of one kernel, and writes it."""

    def __init__(self, patches: Patches, rule: Rule) -> None:
        self.patches, self.rule, self.bindings = patches, rule, Bindings()
        self.lower = Lowering(patches, rule)
        self.graph = self.lower.graph
        self.presence = self.graph.input("presence", Variation.CELL)  # zero in the lanes that only fill a batch
        self._projection_spaces: set[Exponents] = set()
        self._inputs: dict[Hashable, str] = {}

    @cached_property
    def measure(self) -> Scalar:
        """The quadrature weight in physical space, times `presence`."""
        graph = self.graph
        (density,) = self.lower.components(self.patches.cached("density", lambda: _density(self.patches)))
        return graph.multiply(graph.input("weight", Variation.POINT), graph.multiply(density, self.presence))

    def projection(self, operand: Scalar, exponents: Exponents) -> Scalar:
        """Return the projection of `operand` onto the span of the monomials."""
        self.expect_projection(exponents)
        if operand is self.graph.zero:
            return operand
        return self.graph.input(_Projected(operand, exponents), Variation.PROJECTION)

    def expect_projection(self, exponents: Exponents) -> None:
        """Say that the kernel will ask for a `projector`."""
        self._projection_spaces.add(exponents)

    @cached_property
    def batches(self) -> Batches:
        """The patches in their lanes. Ask only when all is lowered, since that decides whether cells may be turned."""
        pays = self.patches.children > 1 and bool(self._projection_spaces and self.rule.axes)
        turned = isinstance(self.patches, FacetCells) or (pays and self.lower.can_turn_cells())
        return Batches.of(self.patches, turned=turned)

    def projector(self, exponents: Exponents) -> Projector:
        """Return the writer of a projection's statements."""
        return Projector(self.bindings, self.batches, self.rule, exponents)

    def presence_data(self) -> str:
        """Return a pointer to `presence`."""
        return self.bindings.per_batch("presence", self.batches.presence)

    def nodes(self, space: backend.Space) -> str:
        """Return a pointer to the child's nodes, as ``[basis function][lane]``."""
        nodes = self.batches.nodes(space)
        return f"{self.bindings.per_batch('nodes', nodes)} + child * {nodes.shape[2]} * LANES"

    def transfer(self, field: Field) -> str:
        """Return the name of the tables that `subtract_interpolant` needs for a field."""
        batches, element = self.batches, field.element
        tables = batches.cached(
            ("transfer", element), lambda: batches.by_lane(interpolation_tables(self.patches, element))
        )
        return self.bindings.per_batch("transfer", tables)

    def dofs(self, size: int) -> str:
        """Return scratch space for the degrees of freedom of some components."""
        return self.bindings.array(f"dofs{size}", f"[{size}]")

    def loop(self, ending: Ending) -> PatchLoop:
        """Return the loop that computes the results at each point, and hands them to the ending."""
        bindings, by_child = self.bindings, "" if ending.after_child else "[child]"
        bindings.array("results", f"{'[CHILDREN]' if by_child else ''}[{max(len(ending.results), 1)}][ROW]")
        results = {f"work->results{by_child}[{index}][q]": result for index, result in enumerate(ending.results)}
        sections: dict[str, list[str]] = defaultdict(list, prologue=[*ending.prologue], epilogue=[*ending.epilogue])
        operands = self._project(in_order(ending.results), sections)
        early, late = (operands, results) if operands else (results, {})
        sections["after_projected_points" if operands else "after_points"] += ending.after_child
        needed = in_order([*early.values(), *late.values()])
        is_affine = "1"
        if any(scalar.variation == Variation.SHAPE for scalar in needed):
            is_affine = f"*{bindings.geometry('is_affine', Geometry.of(self.batches).is_affine)}"
        self._evaluate(needed, sections)
        statements = Statements(early, late, self._leaf, _is_number)
        for name, dimensions in statements.arrays.items():
            bindings.array(name, dimensions)
        sections |= dict(zip(_POINT_SECTIONS, [statements.loops[kind] for kind in Variation], strict=True))
        sizes = {"children": self.patches.children, "points": len(self.rule.weights)}
        sizes |= {"row": sum_factorization.row_length(self.rule), "has_projections": int(bool(operands))}
        texts = {name: f"\n{' ' * indent}".join(sections[name]) for name, indent in _INDENTS.items()}
        return bindings.loop(ending.name, self.batches, {**sizes, **texts, "is_affine": is_affine})

    def _project(self, needed: Sequence[Scalar], sections: dict[str, list[str]]) -> dict[str, Scalar]:
        """Write the projections that the scalars need, and return what to store for their moments."""
        by_space: dict[Exponents, list[_Projected]] = defaultdict(list)
        for scalar in needed:
            if isinstance(scalar.label, _Projected):
                by_space[scalar.label.exponents].append(scalar.label)
        stores = {}
        for exponents, keys in by_space.items():
            projector, count = self.projector(exponents), len(keys)
            values = self.bindings.new_array("operands", f"[{count}][ROW]")
            moments = self.bindings.new_array("moments", f"[{count * projector.count}]")
            sections["prologue"].append(f"CLEAR({moments});")
            sections["after_points"] += projector.add_moments(moments, f"{values}[0]", count)
            sections["solve"].append(projector.solve(moments, count))
            sections["evaluate_projections"] += projector.evaluate(f"{values}[0]", moments, count)
            for index, key in enumerate(keys):
                self._inputs[key] = f"{values}[{index}][q]"
                stores[self._inputs[key]] = self.graph.multiply(self.measure, key.operand)
        return stores

    def _evaluate(self, needed: Sequence[Scalar], sections: dict[str, list[str]]) -> None:
        """Write the statements that fill ``jets``."""
        by_variation: dict[bool, dict[Component, list[Jet]]] = {True: defaultdict(list), False: defaultdict(list)}
        fields = self.lower.terminals.fields
        inputs = [scalar for scalar in needed if isinstance(scalar.label, FieldJet)]
        for scalar in sorted(inputs, key=lambda s: (fields.index(s.label.field), s.label.component, s.label.jet)):
            key = scalar.label
            by_variation[scalar.variation == Variation.SHAPE][key.field, key.component].append(key.jet)
        first = 0
        for is_shape, wanted in by_variation.items():
            for run in runs_of(wanted):
                sections["evaluate"] += self._evaluate_run(run, f"work->jets[{first}]", is_shape, sections["prologue"])
                for component, jet in itertools.product(range(run.first, run.first + run.count), run.jets):
                    point = "q" if reference.varies(run.field.element, self.rule, jet) else "0"
                    self._inputs[FieldJet(run.field, component, jet)] = f"work->jets[{first}][{point}]"
                    first += 1
        self.bindings.array("jets", f"[{max(first, 1)}][ROW]")

    def _evaluate_run(self, run: Run, jets: str, is_shape: bool, prologue: list[str]) -> list[str]:
        field, bindings, size = run.field, self.bindings, run.field.element.space_dimension()
        data, stride = backend.reading(field.function, field.index)
        values, nodes = bindings.argument(("field", field), "const double *", data), self.nodes(field.space)
        routine = sum_factorization.evaluation(field.element, self.rule, run.jets)
        if field.filtered:
            dofs = bindings.new_array("filtered", f"[{run.count}][CHILDREN][{size}]")
            prologue += [
                f"FOR(c, {run.count}) {{",
                "    FOR(child, CHILDREN)",
                f"        gather({dofs}[c][child], {values} + {run.first} + c, {nodes}, {size}, {stride}, 1);",
                f"    subtract_interpolant({dofs}[c][0], {self.transfer(field)}, {size}, CHILDREN, 0);",
                "}",
            ]
            own_jets = f"{jets} + c * {len(run.jets)} * ROW"
            return [f"FOR(c, {run.count}) {bindings.call([routine], f'{dofs}[c][child]', own_jets)}"]
        dofs = self.dofs(run.count * size)
        lines = [f"gather({dofs}, {values} + {run.first}, {nodes}, {size}, {stride}, {run.count});"]
        if is_shape:
            single = sum_factorization.evaluation(field.element, self.rule, run.jets, at_first_point=True)
            lines += [f"if (shape_points == 1) {bindings.call([single], dofs, jets, run.count)}", "else"]
        return [*lines, bindings.call([routine], dofs, jets, run.count)]

    def _leaf(self, scalar: Scalar) -> str:
        key = scalar.label
        if _is_number(scalar):
            is_plain = scalar.operation == "number" and key in (0, 1, -1)
            return f"splat({key if is_plain else self.bindings.value(key)})"
        if isinstance(key, ufl.classes.GeometricQuantity):
            return f"{self.bindings.geometry('size', Geometry.of(self.batches).size(key))}[child]"
        if key == "weight":
            return f"splat({self.bindings.table(self.rule.weights)}[q])"
        return f"*{self.presence_data()}" if key == "presence" else self._inputs[key]


_POINT_SECTIONS = ("per_cell", "per_shape", "per_point", "per_projected_point")
_INDENTS = dict.fromkeys(("prologue", "solve", "epilogue"), 4) | dict.fromkeys(_POINT_SECTIONS[1:], 12)
_INDENTS |= dict.fromkeys(("evaluate", "per_cell", "after_points", "evaluate_projections", "after_projected_points"), 8)


def _is_number(scalar: Scalar) -> bool:
    return scalar.operation == "number" or isinstance(scalar.label, Parameter)


def _density(patches: Patches) -> backend.Expr:
    """Return the ratio of a volume, or of a facet's area, to that in the reference cell."""
    mesh = patches.mesh
    if isinstance(patches, FacetCells):
        return ufl.classes.FacetJacobianDeterminant(mesh) if patches.dimension > 1 else ufl.as_ufl(1.0)
    jacobian = ufl.Jacobian(mesh)
    is_square = len(set(jacobian.ufl_shape)) == 1  # on a surface, UFL's determinant needs an orientation
    return abs(ufl.JacobianDeterminant(mesh)) if is_square else ufl.sqrt(ufl.det(jacobian.T * jacobian))
