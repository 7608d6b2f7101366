"""Fills the template templates/patch.c and binds it to data."""

import string
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import cast

import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.compiler.lowering import Field, FieldJet, Lowering, Parameter
from firedrake_lps.compiler.scalars import Scalar, in_order
from firedrake_lps.compiler.sum_factorization import SumFactorization
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Batches, Patches
from firedrake_lps.meshes.reference import Exponents, Jet, Rule
from firedrake_lps.meshes.transfer import interpolation_tables

_HEADERS = ("lanes.h", "basis.h", "projection.h")
_C_TYPES = {"float32": "float", "float64": "double", "int32": "int"}


def _template(name: str) -> str:
    return resources.files(__package__).joinpath("templates", name).read_text()


@dataclass(frozen=True)
class PatchLoop:
    """A compiled loop, with the values of its Constants copied in before each run."""

    loop: Callable[[], None]
    values: np.ndarray
    parameters: dict[Parameter, int]

    def __call__(self) -> None:
        """Run over all patches."""
        for parameter, position in self.parameters.items():
            self.values[position] = parameter.holder.dat.data_ro.flat[parameter.index]
        self.loop()


class KernelWriter:
    """Collects the scalars, tables and data of one kernel. Numbers are data, so kernels are widely shared."""

    def __init__(self, patches: Patches, rule: Rule) -> None:
        self.patches, self.rule = patches, rule
        self.lower = Lowering(patches.mesh, rule)
        self.graph = self.lower.graph
        self.bases = SumFactorization(rule)
        self._arguments: dict[Hashable, tuple[str, str, backend.LoopArgument]] = {}
        self._projected: dict[tuple[Scalar, Exponents], int] = {}
        self._projections: dict[Exponents, int] = {}
        self._values: dict[Parameter | float, int] = {}
        self._inputs: dict[Hashable, str] = {"weight": f"splat({self.bases.table(rule.weights)}[q])"}

    @property
    def measure(self) -> Scalar:
        """The quadrature weight in physical space."""
        jacobian = ufl.Jacobian(self.patches.mesh)
        is_square = len(set(jacobian.ufl_shape)) == 1  # on a surface, UFL's determinant needs an orientation
        determinant = ufl.JacobianDeterminant(self.patches.mesh)
        (scale,) = self.lower(abs(determinant) if is_square else ufl.sqrt(ufl.det(jacobian.T * jacobian)))
        return self.graph.multiply(self.graph.input("weight", varies=True), scale)

    @property
    def presence(self) -> Scalar:
        """One, but zero in the lanes that only fill a batch."""
        if not isinstance(self.patches, Batches):
            return self.graph.one
        self._inputs["presence"] = f"load_lanes({self.presence_data()})"
        return self.graph.input("presence", varies=False)

    def presence_data(self) -> str:
        """Return the name of the array that `presence` is read from."""
        return self.patch_data("presence", cast(Batches, self.patches).presence)

    def argument(self, key: Hashable, c_type: str, data: backend.LoopArgument) -> str:
        """Return the name of a kernel argument, adding it on first use."""
        if key not in self._arguments:
            label = key[0] if isinstance(key, tuple) else key
            self._arguments[key] = (c_type, f"{label}{len(self._arguments)}", data)
        return self._arguments[key][1]

    def nodes(self, field: Field) -> str:
        """Return the name of a field's nodes, as ``[basis function][lane]``."""
        return self.patch_data(("map", field.space.node_set), self.patches.lane_nodes(field.space))

    def patch_data(self, key: Hashable, values: np.ndarray, *, write: bool = False) -> str:
        """Return the name under which each patch gets its row of `values`."""
        c_type = f"{'' if write else 'const '}{_C_TYPES[values.dtype.name]} *restrict"
        return self.argument(key, c_type, backend.per_item(values))

    def transfer(self, field: Field) -> str:
        """Return the name of the tables that `subtract_interpolant` needs for a field."""
        return self.patch_data(("transfer", field.element), interpolation_tables(self.patches, field.element))

    def projection(self, exponents: Exponents) -> int:
        """Return the number in the names of the orthonormal basis of a projection space."""
        return self._projections.setdefault(exponents, len(self._projections))

    def fluctuation(self, operand: Scalar, exponents: Exponents) -> Scalar:
        """Return `operand` less its projection onto the span of the monomials."""
        if operand is self.graph.zero:
            return operand
        self.projection(exponents)
        index = self._projected.setdefault((operand, exponents), len(self._projected))
        self._inputs["fluctuation", index] = f"operands[{index}][q]"
        return self.graph.input(("fluctuation", index), varies=True)

    def loop(self, name: str, results: Sequence[Scalar], finish: Sequence[str], *headers: str) -> PatchLoop:
        """Return the loop that computes ``results[i][q]`` and then runs `finish`, which may need more headers."""
        early = {f"operands[{index}][q]": operand for (operand, _), index in self._projected.items()}
        if self._projections:
            early["measure[q]"] = self.measure
        late = {f"results[{index}][q]": result for index, result in enumerate(results)}
        needed = in_order([*early.values(), *late.values()])
        evaluate, jet_count = self._evaluate(needed)
        first = [scalar for scalar in in_order(early.values()) if scalar.varies]
        computed = {scalar for scalar in first if scalar.operation != "input"}
        second = [scalar for scalar in in_order(late.values(), computed) if scalar.varies]
        kept = {f"kept[{i}][q]": scalar for i, scalar in enumerate(s for s in second if s in computed)}
        names = {scalar: f"s{index}" for index, scalar in enumerate(needed)}
        reload = [f"const lanes {names[scalar]} = {place};" for place, scalar in kept.items()]
        sections = {
            "evaluate": evaluate,
            "per_cell": self._statements([scalar for scalar in needed if not scalar.varies], {}, names),
            "before_projection": self._statements(first, early | kept, names),
            "project": self._project(),
            "after_projection": reload + self._statements([s for s in second if s not in computed], late, names),
            "finish": finish,
        }
        sizes = {"jet": jet_count, "operand": len(self._projected), "kept": len(kept), "result": len(results)}
        fields = {f"{kind}_count": str(max(size, 1)) for kind, size in sizes.items()}
        return self._bind(name, fields | {key: "\n    ".join(lines) for key, lines in sections.items()}, headers)

    def _bind(self, name: str, fields: dict[str, str], headers: Sequence[str]) -> PatchLoop:
        values = np.array([0.0 if isinstance(key, Parameter) else key for key in self._values] + [0.0])
        arguments = [
            *self._arguments.values(),
            ("const double *restrict", "tables", backend.shared(self.bases.all_tables())),
            ("const double *restrict", "values", backend.shared(values)),
        ]
        source = string.Template(_template("patch.c")).substitute(
            fields,
            name=name,
            lanes=self.patches.lanes,
            children=self.patches.children,
            points=len(self.rule.weights),
            dimension=self.patches.dimension,
            headers="\n".join(map(_template, [*_HEADERS, *headers])),
            functions=self.bases.functions(),
            arguments=", ".join(f"{c_type} {label}" for c_type, label, _ in arguments),
        )
        loop = backend.Loop(source, name, self.patches.count, [entry[2] for entry in arguments], self.patches.comm)
        return PatchLoop(loop, values, {key: i for key, i in self._values.items() if isinstance(key, Parameter)})

    def _evaluate(self, needed: Sequence[Scalar]) -> tuple[list[str], int]:
        """Return the statements that fill ``jets``, and how many jets there are."""
        wanted: dict[tuple[Field, int], dict[Jet, bool]] = defaultdict(dict)
        for scalar in needed:
            if isinstance(scalar.label, FieldJet):
                wanted[scalar.label.field, scalar.label.component][scalar.label.jet] = scalar.varies
        lines, count = [], 0
        for (field, component), varies in wanted.items():
            jets, size = dict(sorted(varies.items())), field.element.space_dimension()
            lines.append(f"{{ lanes dofs[{size}];")
            data, stride = backend.reading(field.function, field.index)
            name = self.argument(("field", field), "const double *", data)
            lines.append(f"  gather(dofs, {name} + {component}, {self.nodes(field)}, {size}, {stride});")
            if field.filtered:
                lines.append(f"  subtract_interpolant(dofs, {self.transfer(field)}, {size}, 0);")
            lines.append(f"  {self.bases.evaluation(field.element, jets)}(jets + {count}, dofs, tables); }}")
            for jet, at_each_point in jets.items():
                self._inputs[FieldJet(field, component, jet)] = f"jets[{count}][{'q' if at_each_point else 0}]"
                count += 1
        return lines, count

    def _project(self) -> list[str]:
        lines = []
        for exponents, i in self._projections.items():
            count, flat = len(exponents), np.ravel(exponents)
            maps, points = self.patch_data("child_maps", self.patches.child_maps), self.bases.table(self.rule.points)
            lines += [
                f"static lanes basis{i}[{count}][ROW];",
                f"static const int exponents{i}[] = {{{', '.join(map(str, flat))}}};",
                f"orthonormal_basis(basis{i}, {count}, exponents{i}, {flat.max()},",
                f"                  measure, {points}, {maps});",
            ]
            own = [index for (_, space), index in self._projected.items() if space == exponents]
            while own:
                taken = 2 if own[1:2] == [own[0] + 1] else 1
                lines.append(f"subtract_projection(operands + {own[0]}, {taken}, basis{i}, {count}, measure);")
                own = own[taken:]
        return lines

    def _statements(self, scalars: Sequence[Scalar], stores: dict[str, Scalar], names: dict[Scalar, str]) -> list[str]:
        lines = [f"const lanes {names[scalar]} = {self._expression(scalar, names)};" for scalar in scalars]
        return lines + [f"{place} = {names[scalar]};" for place, scalar in stores.items()]

    def _expression(self, scalar: Scalar, names: dict[Scalar, str]) -> str:
        if scalar.operation == "number" and scalar.label in (0, 1, -1):
            return f"splat({scalar.label})"
        if scalar.operation == "number" or isinstance(scalar.label, Parameter):
            return f"splat(values[{self._values.setdefault(scalar.label, len(self._values))}])"
        if scalar.operation == "input":
            return self._inputs[scalar.label]
        operands = [names[operand] for operand in scalar.operands]
        if scalar.operation in "+*":
            return f" {scalar.operation} ".join(operands)
        return f"lanes_{scalar.operation}({', '.join(operands)})"

    def point_table(self, field: Field, jet: Jet) -> str:
        """Return the C name of a jet's table, laid out as ``[basis function][point]``."""
        return self.bases.table(reference.jet_table(field.element, self.rule, jet).T)
