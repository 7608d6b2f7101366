"""Writes the part of a kernel that builds a patch's matrix and adds it to PETSc's."""

from collections import defaultdict
from typing import Any

import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler.kernel import Component, Kernel, by_component
from firedrake_lps.compiler.lowering import Field
from firedrake_lps.compiler.scalars import TEST, TRIAL, Scalar
from firedrake_lps.compiler.writer import PatchLoop
from firedrake_lps.meshes.node_blocks import NodeBlocks
from firedrake_lps.meshes.patches import Batches, Patches
from firedrake_lps.meshes.reference import Jet

Pair = tuple[Component, Component]
Sink = tuple[int, int]  # the address of a C function of the type `sink` in templates/matrix.h, and its context


class MatrixKernel:
    """The matrix of a `Kernel`, as couplings between scalar test and trial components."""

    def __init__(self, kernel: Kernel) -> None:
        self._writer = writer = kernel.writer
        self._is_batched = isinstance(writer.patches, Batches)  # then each lane has to be a patch of its own
        self._results: dict[Scalar, int] = {}
        self._lines: list[str] = []
        self._couplings: dict[Pair, dict[Jet, dict[Jet, Scalar]]] = defaultdict(dict)
        self._moments: dict[Pair, list[tuple[str, str, int]]] = defaultdict(list)
        for test, factors in by_component(writer, kernel.integrand, TEST).items():
            for jet, factor in factors.items():
                for trial, trial_factors in by_component(writer, factor, TRIAL).items():
                    self._couplings[test, trial][jet] = trial_factors
        for product in kernel.moment_products:
            sides = {side.arguments: side for side in (product.left, product.right)}
            basis, count = f"basis{writer.projection(product.exponents)}", len(product.exponents)
            tests = self._add_moments(writer.graph.multiply(product.weight, sides[TEST]), TEST, basis, count)
            for trial, trial_moments in self._add_moments(sides[TRIAL], TRIAL, basis, count).items():
                for test, test_moments in tests.items():
                    self._moments[test, trial].append((test_moments, trial_moments, count))

    def stencils(self, *, tight: bool = False) -> list[tuple[int, int, Any, Any]]:
        """Return the patch maps of each pair of fields; if `tight`, cell maps where kappa does not couple them.

        Tight needs a square AIJ matrix: only there does PETSc skip every zero that has no place.
        """
        stencils, patches = [], self._writer.patches
        for (row, i), (column, j) in self._couplings:
            is_wide = not tight or ((row, i), (column, j)) in self._moments or row.filtered
            if is_wide and patches.children > 1:
                rows, columns = patches.stencil(row.space, column.space)
            else:
                rows, columns = row.space.cell_node_map(), column.space.cell_node_map()
            stencils.append((row.index, column.index, rows, columns))
        return stencils

    def loop(self, matrix: backend.SparseMatrix) -> PatchLoop:
        """Return the loop that adds to `matrix`."""
        blocks: dict[tuple[int, int], list[Pair]] = defaultdict(list)
        for test, trial in self._couplings:
            blocks[test[0].index, trial[0].index].append((test, trial))
        for (i, j), pairs in blocks.items():
            target = self._writer.argument(("matrix", i, j), "Mat", backend.petsc_matrix(matrix.block(i, j)))
            (self._add_batch if self._is_batched else self._add_patch)(target, pairs)
        return self._writer.loop("lps_matrix", list(self._results), self._lines, "matrix.h", "petsc.h")

    def _add_batch(self, target: str, pairs: list[Pair]) -> None:
        """Add each cell's block of two fields to a matrix."""
        (row, _), (column, _) = pairs[0]
        rows, columns = row.element.space_dimension(), column.element.space_dimension()
        row_size, column_size = row.space.block_size, column.space.block_size
        line, size = columns * column_size, rows * row_size * columns * column_size
        self._lines.append(f"{{ static lanes blocks[{size}]; static double block[{size}];")
        for test, trial in pairs:
            destination = f"blocks + {test[1] * line + trial[1]}, {row_size * line}, {column_size}"
            self._with_cells(test, trial, f"place_cells({destination}, cells, {rows}, {columns}, 0, 0);")
        nodes = f"{rows}, {self._writer.nodes(row)} + l, {columns}, {self._writer.nodes(column)} + l"
        self._lines += [
            f"  FOR(l, LANES) if ({self._writer.presence_data()}[l]) {{",
            f"      FOR(k, {size}) block[k] = blocks[k][l];",
            f"      add_to_matrix({target}, {nodes}, LANES, block); }} }}",
        ]

    def _add_patch(self, target: str, pairs: list[Pair]) -> None:
        """Add the patch's block of two fields to a matrix."""
        (row, _), (column, _) = pairs[0]
        rows, columns = self._width(row), self._width(column)
        row_size, column_size = row.space.block_size, column.space.block_size
        line = columns * column_size
        self._lines.append(f"{{ static double block[{rows * row_size * line}], pair[{rows * columns}];")
        for test, trial in pairs:
            self._add_pair(test, trial, f"block + {test[1] * line + trial[1]}, {row_size * line}, {column_size}")
        nodes = f"{rows}, {self._numbering(row, 0)}, {columns}, {self._numbering(column, 0)}"
        self._lines.append(f"  add_to_matrix({target}, {nodes}, 1, block); }}")

    def _add_pair(self, test: Component, trial: Component, destination: str) -> None:
        """Build the patch's matrix of two components in ``pair``, and move it to a pointer with two strides."""
        shape = f"{self._width(test[0])}, {self._width(trial[0])}"
        self._add_cells(test, trial)
        for test_moments, trial_moments, count in self._moments.get((test, trial), []):
            self._lines.append(f"  subtract_moments(pair, {shape}, {test_moments}, {trial_moments}, {count});")
        self._lines.append(f"  place_pair({destination}, pair, {shape});")

    def patch_loop(self, layout: NodeBlocks, sink: Sink) -> PatchLoop:
        """Return the loop that hands each patch's matrix to a sink. All fields must have one element."""
        field = next(iter(self._couplings))[0][0]
        nodes, size = self._width(field), layout.size
        self._lines.append(f"static double matrix[{(nodes * size) ** 2}], pair[{nodes**2}];")
        for test, trial in self._couplings:
            self._add_pair(test, trial, f"matrix + {_entry(layout, test, trial)}, {nodes * size**2}, {size**2}")
        return self._ending_in(sink, f"matrix, {self._numbering(field, 0)}, {nodes}, 0")

    def cell_loop(self, layout: NodeBlocks, sink: Sink) -> PatchLoop:
        """Return the loop that hands each batch's cell matrices to a sink."""
        writer, patches, nodes, size = self._writer, self._writer.patches, layout.nodes_per_cell, layout.size
        self._lines.append(f"static lanes matrices[{(nodes * size) ** 2}];")
        if any(place is not None for place in layout.places):  # they move from batch to batch
            self._lines.append("memset(matrices, 0, sizeof matrices);")
        places = [
            "0" if place is None else writer.patch_data(("place", index), _by_lane(place, patches))
            for index, place in enumerate(layout.places)
        ]
        for test, trial in self._couplings:
            row, column = test[0], trial[0]
            cells = f"cells, {row.element.space_dimension()}, {column.element.space_dimension()}"
            target = f"matrices + {_entry(layout, test, trial)}, {nodes * size**2}, {size**2}"
            self._with_cells(
                test, trial, f"place_cells({target}, {cells}, {places[row.index]}, {places[column.index]});"
            )
        cell_nodes = writer.patch_data(("map", layout.host.node_set), patches.lane_nodes(layout.host))
        return self._ending_in(sink, f"(double *)matrices, {cell_nodes}, {nodes}, {writer.presence_data()}")

    def _ending_in(self, sink: Sink, arguments: str) -> PatchLoop:
        addresses = self._writer.argument("sink", "const uint64_t *", backend.shared(np.array(sink, np.uint64)))
        self._lines.append(f"((sink){addresses}[0])((void *){addresses}[1], {arguments});")
        return self._writer.loop("lps_blocks", list(self._results), self._lines, "matrix.h")

    def _add_cells(self, test: Component, trial: Component) -> None:
        """Add the children's own matrices to ``pair``."""
        writer, row, column = self._writer, test[0], trial[0]
        counts = f"{row.element.space_dimension()}, {column.element.space_dimension()}"
        places = f"{self._numbering(row, 1)}, {self._numbering(column, 1)}"
        operands = f"pair, {self._width(column)}, cells, {counts}, {places}"
        if row.filtered:
            self._with_cells(
                test, trial, f"add_filtered_cells({operands}, {writer.transfer(row)}, {writer.transfer(column)});"
            )
        else:
            self._with_cells(test, trial, f"add_cells({operands});")

    def _with_cells(self, test: Component, trial: Component, statement: str) -> None:
        """Integrate each trial function against all test functions into ``cells``, and then run a statement."""
        row, column, coupling = test[0], trial[0], self._couplings[test, trial]
        tests, trials = row.element.space_dimension(), column.element.space_dimension()
        integrate = self._writer.bases.integration(row.element, list(coupling))
        fluxes = " ".join(f"flux[{k}][q] = {self._combination(column, f)};" for k, f in enumerate(coupling.values()))
        self._lines += [
            f"  {{ static lanes cells[{tests * trials}], flux[{len(coupling)}][ROW];",
            f"    FOR(j, {trials}) {{",
            f"        FOR(q, POINTS) {{ {fluxes} }}",
            f"        {integrate}(cells + j * {tests}, flux, tables);",
            "    }",
        ]
        for test_moments, trial_moments, count in self._moments.get((test, trial), []) if self._is_batched else []:
            operands = f"{tests}, {trials}, {test_moments}, {trial_moments}, {count}"
            self._lines.append(f"    subtract_cell_moments(cells, {operands});")
        self._lines.append(f"    {statement} }}")

    def _add_moments(self, operand: Scalar, argument: int, basis: str, count: int) -> dict[Component, str]:
        """Compute the moments of an operand for every basis function; return their arrays."""
        writer, names = self._writer, {}
        weighted = writer.graph.multiply(writer.measure, operand)
        for (field, component), factors in by_component(writer, weighted, argument).items():
            names[field, component] = name = f"moments{len(self._lines)}"
            size = field.element.space_dimension()
            if self._is_batched:
                self._lines.append(f"static lanes {name}[{count * size}];")
                use = f"cell_moments({name} + j * {count}, operand, {basis}, {count});"
            else:
                width, places = self._width(field), self._numbering(field, 1)
                self._lines += [f"static double {name}[{count * width}];", f"memset({name}, 0, sizeof {name});"]
                use = f"add_moments({name}, {width}, operand, {basis}, {count}, {places} + j * LANES);"
            self._lines += [
                f"FOR(j, {size}) {{",
                "    lanes operand[POINTS];",
                f"    FOR(q, POINTS) operand[q] = {self._combination(field, factors)};",
                f"    {use}",
                "}",
            ]
        return names

    def _combination(self, field: Field, factors: dict[Jet, Scalar]) -> str:
        """Return the sum of the factors times the jets of basis function j at point q."""
        return " + ".join(
            f"results[{self._results.setdefault(factor, len(self._results))}][q]"
            f" * {self._writer.point_table(field, jet)}[j * POINTS + q]"
            for jet, factor in factors.items()
        )

    def _width(self, field: Field) -> int:
        return self._writer.patches.numbering(field.space)[0].shape[1]

    def _numbering(self, field: Field, which: int) -> str:
        key = (("nodes", "node_of")[which], field.space.node_set)
        return self._writer.patch_data(key, self._writer.patches.numbering(field.space)[which])


def _entry(layout: NodeBlocks, test: Component, trial: Component) -> int:
    """Return a pair's place in a column-major block."""
    row, column = (layout.offsets[field.index] + component for field, component in (test, trial))
    return column * layout.size + row


def _by_lane(by_cell: np.ndarray, patches: Patches) -> np.ndarray:
    return np.ascontiguousarray(by_cell[patches.cells].transpose(0, 2, 1), dtype=np.int32)
