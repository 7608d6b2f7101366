"""Writes the part of a kernel that builds a patch's matrix and adds it to PETSc's."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.compiler.kernel import Component, Kernel, by_component
from firedrake_lps.compiler.lowering import Field
from firedrake_lps.compiler.scalars import TEST, TRIAL, Scalar
from firedrake_lps.compiler.writer import PatchLoop
from firedrake_lps.meshes.node_blocks import NodeBlocks
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Jet

Pair = tuple[Component, Component]
# Where a scalar component goes: its block, its offset within a node, and the block's unknowns per node.
Placement = Callable[[Field, int], tuple[int, int, int]]


def _by_field(field: Field, component: int) -> tuple[int, int, int]:
    return field.index, component, field.space.block_size


class MatrixKernel:
    """The matrix of a `Kernel`, as couplings between scalar test and trial components."""

    def __init__(self, kernel: Kernel) -> None:
        self._writer = writer = kernel.writer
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
            if not tight or ((row, i), (column, j)) in self._moments or row.filtered:
                stencils.append((row.index, column.index, patches.stencil(row.space), patches.stencil(column.space)))
            else:
                stencils.append((row.index, column.index, row.space.cell_node_map(), column.space.cell_node_map()))
        return stencils

    def loop(self, matrix: backend.SparseMatrix, place: Placement = _by_field) -> PatchLoop:
        """Return the loop that adds to `matrix`."""
        blocks: dict[tuple[int, int], list[Pair]] = defaultdict(list)
        for test, trial in self._couplings:
            blocks[place(*test)[0], place(*trial)[0]].append((test, trial))
        for (i, j), pairs in blocks.items():
            self._add_block(matrix.block(i, j), pairs, place)
        return self._writer.loop("lps_matrix", list(self._results), self._lines)

    def _add_block(self, block: PETSc.Mat, pairs: list[Pair], place: Placement) -> None:
        (test, trial), lines = pairs[0], self._lines
        rows, columns = self._width(test[0]), self._width(trial[0])
        row_size, column_size = place(*test)[2], place(*trial)[2]
        lines.append(f"{{ static double block[{rows * row_size * columns * column_size}], pair[{rows * columns}];")
        for test, trial in pairs:
            self._add_cells(test, trial)
            for test_moments, trial_moments, count in self._moments.get((test, trial), []):
                lines.append(f"  subtract_moments(pair, {rows}, {columns}, {test_moments}, {trial_moments}, {count});")
            offsets = f"{place(*test)[1]}, {row_size}, {place(*trial)[1]}, {column_size}"
            lines.append(f"  place_pair(block, pair, {rows}, {columns}, {offsets});")
        target = self._writer.argument(("matrix", block.handle), "Mat", lambda: backend.petsc_matrix(block))
        nodes = f"{rows}, {self._numbering(test[0], 0)}, {columns}, {self._numbering(trial[0], 0)}"
        lines.append(
            f"  PetscCallAbort(PETSC_COMM_SELF, MatSetValuesBlockedLocal({target}, {nodes}, block, ADD_VALUES)); }}"
        )

    def cell_loop(self, layout: NodeBlocks, sink: tuple[int, int]) -> PatchLoop:
        """Return the loop that hands each batch's cell matrices to a C function, given by its address and context.

        The function takes the context, the matrices as ``[row node][column node][column][row][lane]``, the nodes as
        ``[node][lane]``, and each lane's presence.
        """
        writer, patches, nodes, size = self._writer, self._writer.patches, layout.nodes_per_cell, layout.size
        self._lines += [f"static lanes matrices[{(nodes * size) ** 2}];", "memset(matrices, 0, sizeof matrices);"]
        for (row, i), (column, j) in self._couplings:
            places = [
                "0" if place is None else writer.patch_data(("place", f.index), _by_lane(place, patches))
                for f in (row, column)
                for place in [layout.places[f.index]]
            ]
            entry = (layout.offsets[column.index] + j) * size + layout.offsets[row.index] + i
            counts = f"{row.element.space_dimension()}, {column.element.space_dimension()}"
            use = f"place_cells(matrices + {entry}, {nodes}, {size**2}, cells, {counts}, {', '.join(places)});"
            self._with_cells((row, i), (column, j), use)
        addresses = writer.argument(
            "sink", "const uint64_t *restrict", lambda: patches.loop_set.shared(np.array(sink, np.uint64))
        )
        cell_nodes, presence = writer.patch_data("nodes", _by_lane(layout.cell_nodes, patches)), writer.presence_data()
        function = f"((void (*)(void *, const void *, const int *, const double *)){addresses}[0])"
        self._lines.append(f"{function}((void *){addresses}[1], matrices, {cell_nodes}, {presence});")
        return writer.loop("lps_cells", list(self._results), self._lines)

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
            f"  {{ static lanes cells[{tests * trials}], flux[{len(coupling)}][POINTS];",
            f"    FOR(j, {trials}) {{",
            f"        FOR(q, POINTS) {{ {fluxes} }}",
            f"        {integrate}(cells + j * {tests}, flux, tables);",
            "    }",
            f"    {statement} }}",
        ]

    def _add_moments(self, operand: Scalar, argument: int, basis: str, count: int) -> dict[Component, str]:
        """Compute the moments of an operand for every basis function; return their arrays."""
        writer, names = self._writer, {}
        weighted = writer.graph.multiply(writer.measure, operand)
        for (field, component), factors in by_component(writer, weighted, argument).items():
            names[field, component] = name = f"moments{len(self._lines)}"
            width, places = self._width(field), self._numbering(field, 1)
            self._lines += [
                f"static double {name}[{count * width}];",
                f"memset({name}, 0, sizeof {name});",
                f"FOR(j, {field.element.space_dimension()}) {{",
                "    lanes operand[POINTS];",
                f"    FOR(q, POINTS) operand[q] = {self._combination(field, factors)};",
                f"    add_moments({name}, {width}, operand, {basis}, {count}, {places} + j * LANES);",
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


def _by_lane(by_cell: np.ndarray, patches: Patches) -> np.ndarray:
    return np.ascontiguousarray(by_cell[patches.cells].transpose(0, 2, 1), dtype=np.int32)
