"""The matrix-free product with a time step's Jacobian: its time, and its share of one core's peak arithmetic.

PYOP2_CFLAGS=-march=x86-64-v3 gives the figures for AVX2 on a processor with AVX-512.
"""

import argparse
import ctypes
import re
import sys
import timeit

arguments, sys.argv[1:] = sys.argv[1:], []  # keep the options from PETSc
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from firedrake import div, dot, grad, inner  # noqa: E402

import firedrake_lps as lps  # noqa: E402
from firedrake_lps import backend  # noqa: E402
from firedrake_lps.assembly.matrices import MatrixFreeOperator  # noqa: E402

CASES = ["2,128,2", "2,96,3", "2,64,4", "2,48,5", "3,16,2", "3,12,3", "3,8,4", "3,8,5"]
CHAINS, ROUNDS = 12, 10_000_000
PEAK = f"""
typedef double lanes __attribute__((vector_size(8 * LANES)));
double multiply_and_add(double a) {{
    lanes sums[{CHAINS}], total = {{0}};
    for (int i = 0; i < {CHAINS}; i++) sums[i] = total + a * i;
    for (long n = 0; n < {ROUNDS}; n++) for (int i = 0; i < {CHAINS}; i++) sums[i] = sums[i] * a + a;
    for (int i = 0; i < {CHAINS}; i++) total += sums[i];
    double result = 0;
    for (int l = 0; l < LANES; l++) result += total[l];
    return result;
}}"""


def best_seconds(action):
    action()
    return min(timeit.repeat(action, number=1, repeat=15))


def peak_rate():
    """Return the operations a second of independent fused multiply-adds in registers."""
    toolchain = backend.Toolchain.of(fd.COMM_WORLD)
    function = toolchain.library(PEAK, ["-fno-tree-vectorize", "-fno-associative-math"]).symbols.multiply_and_add
    return 2 * CHAINS * ROUNDS * toolchain.lanes / best_seconds(lambda: function(ctypes.c_double(0.5)))


def jacobian(dimension, cells, degree, distortion):
    sides = [cells // 2] * dimension
    coarse = (
        fd.UnitSquareMesh(*sides, quadrilateral=True) if dimension == 2 else fd.UnitCubeMesh(*sides, hexahedral=True)
    )
    mesh = lps.refine(coarse)
    points = mesh.coordinates.dat.data
    points += distortion / cells * np.random.default_rng(0).uniform(-1, 1, points.shape)
    space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree)
    z, kappa = fd.Function(space).assign(1), lps.Fluctuation(mesh, degree - 1)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(space)
    form = dot(20 * u + grad(u) * u, v) + 1e-4 * inner(grad(u), grad(v)) - p * div(v) + q * div(u)
    form *= fd.dx(degree=3 * degree)
    for a, b, weight in ((u, v, 0.02), (p, q, 0.05)):
        form += kappa.inner(grad(a), grad(b), weight, quadrature_degree=3 * degree)
    return MatrixFreeOperator(lps.derivative(form, z))


def operations_of_routine(source):
    total = 0
    for kind, *sizes in re.findall(r"^ +(along|along_even_odd|dense)\(.*tables \+ \d+" + r", (\d+)" * 4, source, re.M):
        before, n, m, after = map(int, sizes)
        total += before * after * (n * m + n if kind == "along_even_odd" else (2 * n - 1) * m)
    return total


def operations_of_cell(operator):
    """Count the additions and multiplications in the kernel's source, for an affine cell."""
    (patch_loop,) = operator._action._loops
    source, routines = patch_loop.loop.library.source, patch_loop.loop.imports
    at_points = "".join(re.findall(r"FOR\(q, POINTS\) \{(.*?)\}", source, re.S))
    total = int(re.search(r"define POINTS (\d+)", source)[1]) * len(re.findall(r"= s\d+ [+*] s", at_points))
    for name, components in re.findall(r"(routine_\w+)\(work.*, (\d+)\);", re.sub(r"else\s+routine.*", "", source)):
        total += int(components) * operations_of_routine(routines[name].source)
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="DIMENSION,CELLS,DEGREE")
    peak = peak_rate()
    print(f"Peak: {peak / 1e9:.0f} GFlop/s\n")
    print("| Case | ns an unknown | Operations an unknown | Share of the peak | Distorted against affine |")
    print("|---" * 5 + "|")
    for case in parser.parse_args(arguments).cases:
        (dimension, cells, degree), seconds = map(int, case.split(",")), []
        for distortion in (0.15, 0):
            operator = jacobian(dimension, cells, degree, distortion)
            x, y = operator().createVecs()
            x.setRandom()
            seconds.append(best_seconds(lambda: operator.petsc.mult(x, y)))  # noqa: B023
        (distorted, affine), operations = seconds, operations_of_cell(operator) * cells**dimension
        figures = f"{1e9 * affine / x.size:.0f} | {operations / x.size:.0f} | {operations / affine / peak:.0%}"
        print(f"| {dimension}D Q{degree} | {figures} | {distorted / affine:.2f} |", flush=True)


if __name__ == "__main__":
    main()
