"""The ends of kernels that give a number for each patch, or a vector."""

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Expr
from firedrake_lps.compiler.kernel import Kernel, by_component
from firedrake_lps.compiler.scalars import TEST, Scalar
from firedrake_lps.compiler.writer import KernelWriter, PatchLoop
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Rule


def integral_loop(kernel: Kernel) -> tuple[np.ndarray, PatchLoop]:
    """Return an array, and the loop that fills it with the integral over each patch."""
    values = np.zeros(kernel.writer.patches.count)
    out = kernel.writer.patch_data("integral", values, write=True)
    finish = ["lanes sum = {0};", "FOR(q, POINTS) sum += results[0][q];", f"*{out} = lane_sum(sum);"]
    return values, kernel.writer.loop("lps_integral", [kernel.integrand], finish)


def maximum_loop(patches: Patches, rule: Rule, expression: Expr, values: np.ndarray) -> PatchLoop:
    """Return the loop that fills ``values[patch, child]`` with an expression's maximum over each cell's points."""
    writer = KernelWriter(patches, rule)
    out = writer.patch_data("maximum", values, write=True)
    finish = [
        "lanes top = results[0][0];",
        "FOR(q, POINTS) top = lanes_max_value(top, results[0][q]);",
        f"FOR(l, LANES) {out}[l] = top[l];",
    ]
    return writer.loop("lps_maximum", writer.lower(expression), finish)


def vector_loop(kernel: Kernel, result: fd.Cofunction) -> PatchLoop:
    """Return the loop that adds the integral against each test function to `result`."""
    writer, finish = kernel.writer, []
    results: list[Scalar] = []
    for (field, component), factors in by_component(writer, kernel.integrand, TEST).items():
        size, integrate = field.element.space_dimension(), writer.bases.integration(field.element, list(factors))
        finish += [f"{{ lanes dofs[{size}];", f"  {integrate}(dofs, results + {len(results)}, tables);"]
        if field.filtered:
            finish.append(f"  subtract_interpolant(dofs, {writer.transfer(field)}, {size}, 1);")
        out = writer.argument(("out", field.index), "double *restrict", backend.adding_to(result, field.index))
        finish.append(
            f"  scatter({out} + {component}, {writer.nodes(field)}, dofs, {size}, {field.space.block_size}); }}"
        )
        results += list(factors.values())
    return writer.loop("lps_vector", results, finish)
