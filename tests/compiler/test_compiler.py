"""The compiler by itself: graphs with no mesh, and kernels with no form or model."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_lps.compiler.kernel import Kernel
from firedrake_lps.compiler.loops import integral_loop, maximum_loop
from firedrake_lps.compiler.scalars import TEST, Graph, Variation, in_order
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import Patches

OPERATIONS = {"+": np.add, "*": np.multiply, "select": np.where, "reciprocal": np.reciprocal, "less": np.less}


def value(root, **inputs):
    values = {}
    with np.errstate(all="ignore"):
        for s in in_order([root]):
            known = {"number": s.label, "input": inputs.get(s.label)}
            values[s] = OPERATIONS[s.operation](*map(values.get, s.operands)) if s.operands else known[s.operation]
    return values[root]


def test_equal_subexpressions_are_one_scalar_and_whole_powers_are_products():
    graph = Graph()
    a, b = (graph.input(name, Variation.POINT) for name in "ab")
    assert graph.add(a, graph.multiply(b, graph.one)) is graph.add(b, a)
    assert value(graph.power(a, graph.number(-5)), a=2.0) == 1 / 32


def test_the_factor_of_a_test_function_ignores_the_branch_not_taken():
    graph = Graph()
    x, v = graph.input("x", Variation.POINT), graph.input("v", Variation.POINT, arguments=TEST)
    guarded = graph.call("select", graph.call("less", graph.zero, x), graph.multiply(graph.call("reciprocal", x), v), v)
    factor = graph.coefficients(graph.add(guarded, v), TEST)["v"]
    assert value(factor, x=np.array([0.0, 4.0])).tolist() == [2, 1.25]
    with pytest.raises(InputError, match="not linear"):
        graph.coefficients(graph.multiply(v, v), TEST)


def test_kernels_on_a_single_cell():
    mesh = fd.SquareMesh(1, 1, 2, quadrilateral=True)
    patches, (x, y) = Patches.of(mesh, "cell"), fd.SpatialCoordinate(mesh)
    kernel = Kernel(KernelWriter(patches, reference.quadrature(patches.cell, 2)))
    kernel.add_term(((0, 0),), fd.Constant(3.0), x, x)  # the variance of x is 1/3
    integrals, loop = integral_loop(kernel)
    loop()
    maxima, loop = maximum_loop(patches, reference.lattice(patches.cell, 2), x * (2 - x) + y)
    loop()
    assert [*integrals, *maxima] == pytest.approx([4, 3])
