"""The ends of kernels that give numbers for each patch, or a vector."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.compiler import sum_factorization
from firedrake_lps.compiler.bindings import PatchLoop
from firedrake_lps.compiler.kernel import Kernel, by_component
from firedrake_lps.compiler.scalars import TEST, Scalar
from firedrake_lps.compiler.writer import Ending, KernelWriter, runs_of
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Factors, Rule


def integral_loop(kernel: Kernel) -> tuple[np.ndarray, PatchLoop]:
    """Return an array, and the loop that fills it with the integral over each patch."""
    return _reduction(kernel.writer, "lps_integral", kernel.integrand, "splat(0)", "total + work->results[0][q]")


def maximum_loop(patches: Patches, rule: Rule, expression: Expr) -> tuple[np.ndarray, PatchLoop]:
    """Return an array, and the loop that fills it with an expression's maximum over each patch's points."""
    writer = KernelWriter(patches, rule)
    larger = "lanes_max_value(total, work->results[0][q])"
    (value,) = writer.lower(expression)
    return _reduction(writer, "lps_maximum", value, "work->results[0][0]", larger)


def _reduction(writer: KernelWriter, name: str, result: Scalar, first: str, step: str) -> tuple[np.ndarray, PatchLoop]:
    values = backend.aligned_zeros(writer.batches.items.shape)
    out = writer.bindings.per_batch("out", values, write=True)
    lines = [f"lanes total = child ? *{out} : {first};", f"FOR(q, POINTS) total = {step};", f"*{out} = total;"]
    return writer.batches.by_patch(values), writer.loop(Ending(name, [result], lines))


def sums_loop(writer: KernelWriter, results: Sequence[Scalar]) -> Callable[[], np.ndarray]:
    """Return what computes the sums of some scalars over each patch's points, as ``[patch, scalar]``."""
    lines = ["lanes total = child ? {out}[r] : splat(0);", "FOR(q, POINTS) total += work->results[r][q];"]
    return _by_patch(writer, "lps_sums", results, (), [*lines, "{out}[r] = total;"])


def values_loop(cells: Patches, rule: Rule, expression: Expr) -> Callable[[], np.ndarray]:
    """Return what evaluates an expression at a rule's points, as ``[cell, component, point]``."""
    writer = KernelWriter(cells, rule)
    lines = ["FOR(q, POINTS) {out}[r * POINTS + q] = work->results[r][q];"]
    return _by_patch(writer, "lps_values", writer.lower(expression), (len(rule.weights),), lines)


def _by_patch(
    writer: KernelWriter, name: str, results: Sequence[Scalar], shape: tuple[int, ...], lines: Sequence[str]
) -> Callable[[], np.ndarray]:
    """Run `lines` for each result r. They fill its entries of `out`, which have the given shape."""
    batches = writer.batches
    values = backend.aligned_zeros((len(batches.items), len(results), *shape, batches.lanes))
    out = writer.bindings.per_batch("out", values, write=True)
    body = [f"FOR(r, {len(results)}) {{", *(f"    {line.format(out=out)}" for line in lines), "}"]
    loop = writer.loop(Ending(name, results, body))

    def evaluate() -> np.ndarray:
        loop()
        return np.moveaxis(values, -1, 1).reshape(-1, len(results), *shape)[: batches.patches.count]

    return evaluate


def diagonal_loop(
    source: fd.Function, result: fd.Cofunction, modes: Factors, shares: np.ndarray, factors: np.ndarray
) -> PatchLoop:
    """Return the loop that adds ``W S^T D S W`` times each cell's part of `source` to `result`.

    S is the product of the `modes`. The diagonals W and D are `shares` and `factors`, as ``[batch, component, entry,
    lane]``.
    """
    space = source.function_space()
    cells = Patches.of(backend.mesh_of(space), "cell")
    _, count, size, _ = shares.shape
    rule = Rule(np.zeros((size, cells.dimension)), np.ones(size))
    writer = KernelWriter(cells, rule)
    bindings, nodes, dofs = writer.bindings, writer.nodes(space), writer.dofs(count * size)
    data, stride = backend.reading(source, 0)
    values = bindings.argument("source", "const double *", data)
    out = bindings.argument("out", "double *", backend.adding_to(result, 0))
    amplitudes = bindings.array("amplitudes", f"[{count}][ROW]")
    weigh = f"FOR(i, {count * size}) {dofs}[i] *= {bindings.per_batch('shares', shares)}[i];"
    diagonal = bindings.per_batch("factors", factors)
    lines = [
        f"gather({dofs}, {values}, {nodes}, {size}, {stride}, {count});",
        weigh,
        bindings.call([sum_factorization.expansion(modes, rule)], dofs, f"{amplitudes}[0]", count),
        f"FOR(c, {count}) FOR(q, POINTS) {amplitudes}[c][q] *= {diagonal}[c * POINTS + q];",
        f"CLEAR({dofs});",
        bindings.call([sum_factorization.moments(modes, rule)], dofs, f"{amplitudes}[0]", count),
        weigh,
        f"scatter({out}, {nodes}, {dofs}, {size}, {stride}, {count});",
    ]
    return writer.loop(Ending("lps_diagonal", [], lines))


def vector_loop(kernel: Kernel, result: fd.Cofunction) -> PatchLoop:
    """Return the loop that adds the integral against each test function to `result`."""
    writer, bindings = kernel.writer, kernel.writer.bindings
    factors = by_component(writer, kernel.integrand, TEST)
    after_child, epilogue, first = [], [], 0
    for run in runs_of({component: list(jets) for component, jets in factors.items()}):
        field, size, stride = run.field, run.field.element.space_dimension(), run.field.space.block_size
        routines, nodes = (
            [sum_factorization.integration(field.element, writer.rule, run.jets)],
            writer.nodes(field.space),
        )
        out = bindings.argument(("out", field.index), "double *", backend.adding_to(result, field.index))
        if field.filtered:
            dofs = bindings.new_array("filtered", f"[{run.count}][CHILDREN][{size}]")
            jets = f"work->results[{first} + c * {len(run.jets)}]"
            after_child.append(f"FOR(c, {run.count}) {bindings.call(routines, f'{dofs}[c][child]', jets)}")
            epilogue += [
                f"FOR(c, {run.count}) {{",
                f"    subtract_interpolant({dofs}[c][0], {writer.transfer(field)}, {size}, CHILDREN, 1);",
                "    FOR(child, CHILDREN)",
                f"        scatter({out} + {run.first} + c, {nodes}, {dofs}[c][child], {size}, {stride}, 1);",
                "}",
            ]
        else:
            dofs = writer.dofs(run.count * size)
            after_child.append(bindings.call(routines, dofs, f"work->results[{first}]", run.count))
            after_child.append(f"scatter({out} + {run.first}, {nodes}, {dofs}, {size}, {stride}, {run.count});")
        first += run.count * len(run.jets)
    results = [factor for jets in factors.values() for factor in jets.values()]
    return writer.loop(Ending("lps_vector", results, after_child, epilogue=epilogue))
