"""The end of a kernel that builds a sparse stand-in for the matrix of a high degree, for a smoother.

With the nodes as quadrature points, a node couples only with those on its own lines through the cell, but for
products of derivatives along two axes. Those vanish on boxes, and are left out.
"""

import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler.bindings import PatchLoop
from firedrake_lps.compiler.kernel import Kernel, couplings_of
from firedrake_lps.compiler.matrix_kernel import Sink, sink_argument
from firedrake_lps.compiler.scalars import Scalar
from firedrake_lps.compiler.writer import Ending
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.node_blocks import NodeBlocks


def line_loop(kernel: Kernel, layout: NodeBlocks, sink: Sink) -> PatchLoop:
    """Return the loop that hands each line's matrix to a sink. The kernel's rule must be a `nodal_quadrature`."""
    writer, bindings = kernel.writer, kernel.writer.bindings
    results: dict[Scalar, int] = {}
    terms = []
    for pair, coupling in couplings_of(kernel).items():
        row, column = (layout.offsets[field.index] + component for field, component in pair)
        for (_, test), factors in coupling.items():
            for (_, trial), factor in factors.items():
                axis, *other_axes = np.flatnonzero(np.add(test, trial)).tolist() or [0]
                if not other_axes:
                    result = results.setdefault(factor, len(results))
                    terms.append((axis, column * layout.size + row, result, test[axis], trial[axis]))
    line, table = writer.rule.axes[0], np.array(terms, np.int32).reshape(-1, 5)
    derivatives = [reference.lagrange_table(line, line, order) for order in range(table[:, 3:].max(initial=0) + 1)]
    arguments = [
        *(sink_argument(bindings, sink), layout.size**2, "work->results[0]", "ROW"),
        *(bindings.argument("terms", "const int *", backend.shared(table)), len(table)),
        *(bindings.table(np.array(derivatives)), len(line), writer.patches.dimension),
        *(writer.nodes(layout.host), writer.presence_data()),
    ]
    return writer.loop(Ending("lps_lines", list(results), [f"add_lines({', '.join(map(str, arguments))});"]))
