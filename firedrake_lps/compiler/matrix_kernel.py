"""The end of a kernel that builds each patch's matrix, and adds it to PETSc's or hands it to a smoother."""

from collections import defaultdict
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler import sum_factorization
from firedrake_lps.compiler.bindings import Bindings, PatchLoop
from firedrake_lps.compiler.kernel import Kernel, Pair, by_component, couplings_of
from firedrake_lps.compiler.scalars import TEST, TRIAL, Scalar
from firedrake_lps.compiler.terminals import Field
from firedrake_lps.compiler.writer import Component, Ending
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.node_blocks import NodeBlocks
from firedrake_lps.meshes.reference import Exponents, Jet

# The address of a C function, and of its first argument. Its others are the matrices as
# [row node][column node][column][row][lane], their nodes as [node][lane], the number of nodes, and the presence.
Sink = tuple[int, int]


class MatrixKernel:
    """The matrix of a `Kernel`, as couplings between scalar test and trial components."""

    def __init__(self, kernel: Kernel) -> None:
        self._writer = writer = kernel.writer
        self._bindings, self._is_wide = writer.bindings, writer.patches.children > 1
        self._results: dict[Scalar, int] = {}
        self._lines: list[str] = []
        self._couplings = couplings_of(kernel)
        self._projections: dict[Pair, list[tuple[str, str, int]]] = defaultdict(list)
        self._moments: dict[Any, str] = {}
        for product in kernel.moment_products:
            sides, exponents = {side.arguments: side for side in (product.left, product.right)}, product.exponents
            tests = self._add_moments(writer.graph.multiply(product.weight, sides[TEST]), TEST, exponents)
            for trial, coefficients in self._add_moments(sides[TRIAL], TRIAL, exponents).items():
                for test, moments in tests.items():
                    self._projections[test, trial].append((moments, coefficients, writer.projector(exponents).count))

    def stencils(self, *, tight: bool = False) -> list[tuple[int, int, Any, Any]]:
        """Return the patch maps of each pair of fields; if `tight`, cell maps where kappa does not couple them.

        Tight needs a square AIJ matrix: only there does PETSc skip every zero that has no place.
        """
        stencils = []
        for (row, i), (column, j) in self._couplings:
            if self._is_wide and (not tight or ((row, i), (column, j)) in self._projections or row.filtered):
                rows, columns = self._writer.patches.stencil(row.space, column.space)
            else:
                rows, columns = backend.cell_stencil(row.space, column.space)
            stencils.append((row.index, column.index, rows, columns))
        return stencils

    def loop(self, matrix: backend.SparseMatrix) -> PatchLoop:
        """Return the loop that adds to `matrix`: cells in whole blocks, and the larger patches pair by pair."""
        groups: dict[Any, list[Pair]] = defaultdict(list)
        for test, trial in self._couplings:
            groups[(test, trial) if self._is_wide else (test[0].index, trial[0].index)].append((test, trial))
        for pairs in groups.values():
            self._add_to_petsc(matrix, pairs)
        return self._loop("lps_matrix")

    def _add_to_petsc(self, matrix: backend.SparseMatrix, pairs: list[Pair]) -> None:
        (row, _), (column, _) = pairs[0]
        row_size, column_size = (1, 1) if self._is_wide else (row.space.block_size, column.space.block_size)
        line = self._width(column.space) * column_size
        entries = self._zeros(self._width(row.space) * row_size * line)
        for test, trial in pairs:
            first = 0 if self._is_wide else test[1] * line + trial[1]
            places = (self._positions(row.space), self._positions(column.space))
            self._add_pair(test, trial, f"{entries} + {first}, {row_size * line}, {column_size}", places)
        block = backend.petsc_matrix(matrix.block(row.index, column.index))
        target = self._bindings.argument(("matrix", row.index, column.index), "void *", block)
        sides = [self._side(field.space, component if self._is_wide else -1) for field, component in pairs[0]]
        self._lines.append(f"add_to_matrix({target}, {entries}, {self._writer.presence_data()}, {', '.join(sides)});")

    def _side(self, space: backend.Space, component: int) -> str:
        """Return what `add_to_matrix` needs to know of the rows or of the columns."""
        return f"{self._width(space)}, {self._nodes(space)}, {space.block_size}, {component}"

    def block_loop(self, layout: NodeBlocks, sink: Sink) -> PatchLoop:
        """Return the loop that hands the matrices to a sink. On two-level patches, the fields need one element."""
        nodes, size = self._width(layout.host), layout.size
        entries = self._zeros((nodes * size) ** 2)
        for test, trial in self._couplings:
            row, column = (layout.offsets[field.index] + component for field, component in (test, trial))
            places = (self._places(layout, test[0]), self._places(layout, trial[0]))
            self._add_pair(test, trial, f"{entries} + {column * size + row}, {nodes * size**2}, {size**2}", places)
        addresses = sink_argument(self._bindings, sink)
        function = f"((void (*)(void *, const lanes *, const int *, int, const lanes *)){addresses}[0])"
        arguments = f"{entries}, {self._nodes(layout.host)}, {nodes}, {self._writer.presence_data()}"
        self._lines.append(f"{function}({addresses}[1], {arguments});")
        return self._loop("lps_blocks")

    def _loop(self, name: str) -> PatchLoop:
        return self._writer.loop(Ending(name, list(self._results), epilogue=self._lines))

    def _zeros(self, size: int) -> str:
        entries = self._bindings.array(f"entries{size}", f"[{size}]")
        self._lines.append(f"CLEAR({entries});")
        return entries

    def _add_pair(self, test: Component, trial: Component, destination: str, places: tuple[str, str]) -> None:
        """Add the patch's matrix of two components to a pointer with two strides, at the places of their functions."""
        writer, row, column, coupling = self._writer, test[0], trial[0], self._couplings[test, trial]
        tests, trials = row.element.space_dimension(), column.element.space_dimension()
        kept = "CHILDREN" if row.filtered else 1
        cells = self._bindings.array(f"cells{kept}_{tests * trials}", f"[{kept}][{trials * tests}]")
        fluxes = self._bindings.array(f"fluxes{len(coupling)}", f"[{len(coupling)}][ROW]")
        integration = [sum_factorization.integration(row.element, writer.rule, tuple(coupling))]
        own = f"{cells}[{'child' if row.filtered else 0}]"
        self._lines += [
            "FOR(child, CHILDREN) {",
            f"    FOR(j, {trials}) {{",
            "        FOR(q, POINTS) {",
            *(
                f"            {fluxes}[{k}][q] = {self._combination(column, f)};"
                for k, f in enumerate(coupling.values())
            ),
            "        }",
            f"        {self._bindings.call(integration, f'{own} + j * {tests}', f'{fluxes}[0]')}",
            "    }",
        ]
        projections = self._projections.get((test, trial), [])
        if row.filtered:
            transfers = f"{self._width(column.space)}, {writer.transfer(row)}, {writer.transfer(column)}"
            operands = f"{destination}, {cells}[0], {tests}, {trials}, {', '.join(places)}, CHILDREN, {transfers}"
            self._lines += ["}", f"add_filtered_cells({operands});"]
            return
        if not self._is_wide:  # where the destination may have other nodes than the moments
            self._subtract(projections, f"{own}, 1, {tests}", tests, trials)
        of_child = [_of_child(name, count) for name, count in zip(places, (tests, trials), strict=True)]
        self._lines += [f"    add_cells({destination}, {own}, {tests}, {trials}, {', '.join(of_child)});", "}"]
        if self._is_wide:
            self._subtract(projections, destination, self._width(row.space), self._width(column.space))

    def _subtract(self, projections: list[tuple[str, str, int]], destination: str, rows: int, columns: int) -> None:
        for moments, coefficients, count in projections:
            self._lines.append(
                f"subtract_projections({destination}, {moments}, {coefficients}, {rows}, {columns}, {count});"
            )

    def _add_moments(self, operand: Scalar, argument: int, exponents: Exponents) -> dict[Component, str]:
        """Return arrays with an operand's moments for each of the patch's test functions, or its trial coefficients."""
        names, weighted = {}, self._writer.graph.multiply(self._writer.measure, operand)
        for (field, component), factors in by_component(self._writer, weighted, argument).items():
            key = (backend.node_numbering_key(field.space), argument, exponents, *factors.items())
            if key not in self._moments:
                self._moments[key] = self._write_moments(field, factors, exponents)
            names[field, component] = self._moments[key]
        return names

    def _write_moments(self, field: Field, factors: dict[Jet, Scalar], exponents: Exponents) -> str:
        projector, size, width = (
            self._writer.projector(exponents),
            field.element.space_dimension(),
            self._width(field.space),
        )
        count, operand = projector.count, self._bindings.array("operand", "[ROW]")
        at_nodes = self._bindings.new_array("moments", f"[{width * count}]")
        own = self._bindings.array(f"cell_moments{size * count}", f"[{size * count}]")
        self._lines += [
            f"CLEAR({at_nodes});",
            "FOR(child, CHILDREN) {",
            f"    CLEAR({own});",
            f"    FOR(j, {size}) {{",
            f"        FOR(q, POINTS) {operand}[q] = {self._combination(field, factors)};",
            *(f"        {line}" for line in projector.add_moments(f"{own} + j * {count}", operand, 1)),
            "    }",
            f"    add_at_nodes({at_nodes}, {own}, {size}, {count}, {_of_child(self._positions(field.space), size)});",
            "}",
        ]
        if field.argument == TRIAL:
            self._lines.append(projector.solve(at_nodes, width))
        return at_nodes

    def _combination(self, field: Field, factors: dict[Jet, Scalar]) -> str:
        """Return the sum of the factors times the jets of basis function j at point q."""
        terms = []
        for jet, factor in factors.items():
            table = self._bindings.table(reference.jet_table(field.element, self._writer.rule, jet).T)
            index = self._results.setdefault(factor, len(self._results))
            terms.append(f"work->results[child][{index}][q] * {table}[j * POINTS + q]")
        return " + ".join(terms)

    def _width(self, space: backend.Space) -> int:
        """Return the number of a patch's nodes."""
        batches = self._writer.batches
        return batches.numbering(space)[0].shape[1] if self._is_wide else batches.nodes(space).shape[2]

    def _nodes(self, space: backend.Space) -> str:
        batches = self._writer.batches
        return self._bindings.per_batch("nodes", batches.numbering(space)[0] if self._is_wide else batches.nodes(space))

    def _positions(self, space: backend.Space) -> str:
        """Return which of the patch's nodes each child's basis function has, or null for its own number."""
        return self._bindings.per_batch("node_of", self._writer.batches.numbering(space)[1]) if self._is_wide else "0"

    def _places(self, layout: NodeBlocks, field: Field) -> str:
        """Return the same for the nodes of the layout's host."""
        batches, places = self._writer.batches, layout.places[field.index]
        if places is None:
            return self._positions(field.space)

        def build() -> np.ndarray:
            in_host = np.take_along_axis(places[batches.patches.cells], batches.order(field.space), axis=2)
            turned = np.take_along_axis(batches.order(layout.host).argsort(axis=2), in_host, axis=2)
            return batches.by_lane(turned, np.int32)

        return self._bindings.per_batch(
            "place",
            batches.cached(
                ("places", backend.node_numbering_key(field.space), backend.node_numbering_key(layout.host)), build
            ),
        )


def sink_argument(bindings: Bindings, sink: Sink) -> str:
    """Return the name of the array with a sink's two addresses."""
    return bindings.argument("sink", "void *const *", backend.shared(np.array(sink, np.uintp)))


def _of_child(places: str, count: int) -> str:
    return places if places == "0" else f"{places} + child * {count} * LANES"
