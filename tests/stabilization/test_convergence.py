"""Orders of convergence against the theorems, for each method and equation.

Every theorem bounds ``nu^(1/2) |e|_1 + |e|_0`` (the reaction is 1). That gives order k in H1 at nu = 1,
and at nu = 1e-6 order k + 1/2 in L2 for equal order, or k for an inf-sup stable pair.
"""

import firedrake as fd
import pytest
from problems import manufactured, unit_mesh

import firedrake_lps as lps

pytestmark = pytest.mark.slow
Q, T = "quadrilateral", "triangle"
SLACK = 0.15  # the fitted slope may fall this far short of the asymptotic one
ASSEMBLED = {"mat_type": "aij"}  # saves compiling the matrix-free product
EQUAL_ORDER = {
    "gradient": (lps.GradientLPS(), Q, "2"),
    "three-term": (lps.ThreeTermLPS(divergence_projection=lps.Projection()), T, "2"),
    "streamline": (lps.StreamlineLPS(), Q, "1"),
    "nodal": (lps.NodalLPS(), Q, "2"),
    "least-squares": (lps.LeastSquaresLPS(), Q, "1"),
    "one-level-simplex": (lps.ThreeTermLPS(), T, "1b"),
    "one-level-tensor": (lps.ThreeTermLPS(rule="3.17"), Q, "1b"),
    "barycentric": (lps.GradientLPS(), T, "1a"),
    "supg-pspg": (lps.SUPGPSPG(), T, "1"),
    "gls": (lps.GLS(), T, "2"),
    "asgs": (lps.ASGS(), T, "2"),
}
TAYLOR_HOOD = {
    "3.15": lps.ThreeTermLPS(),
    "3.18": lps.ThreeTermLPS(rule="3.18", alpha0=0.1),
    "full": lps.SUPGPSPG(),
    "reduced": lps.ReducedSUPG(),
    "grad-div": lps.GradDiv(),
}
FLOWS = ("stokes", "oseen", "navier-stokes")


def errors(equation, shape, name, method, nu, n):
    model, exact = manufactured(equation, unit_mesh(shape, n), name, method, nu)
    fields = model.state.subfunctions
    if equation == "navier-stokes":  # at nu = 1e-6 this picks the smooth one of possibly many solutions
        lps.set_to(fields[0], exact[0])
    # At degree 5 the pressure's error is 1e-10, and a looser solve would show in its order.
    lps.solve_steady(model, rtol=1e-12, solver_parameters=ASSEMBLED, preset="direct")
    found = {"L2": lps.error_norm(exact[0], fields[0]), "H1": lps.error_norm(exact[0], fields[0], "H1")}
    return found | ({"p": lps.error_norm(exact[1], fields[1], remove_mean=True)} if len(exact) > 1 else {})


def orders(equation, shape, name, method, nu, cells=(8, 16)):
    found = [errors(equation, shape, name, method, nu, n) for n in cells]
    return {norm: lps.fitted_order([1 / n for n in cells], [e[norm] for e in found]) for norm in found[0]}


def check(equation, shape, name, method, *, gain, cells=(8, 16), convective=True):
    k = int(name[0])
    viscous = orders(equation, shape, name, method, 1.0, cells)
    assert viscous["H1"] > k - SLACK, viscous
    assert viscous.get("p", k) > k - SLACK, viscous
    if convective and equation != "stokes":
        inviscid = orders(equation, shape, name, method, 1e-6, cells)
        assert inviscid["L2"] > k + gain - SLACK, inviscid


@pytest.mark.parametrize("equation", ["scalar", *FLOWS])
@pytest.mark.parametrize("method", EQUAL_ORDER)
def test_equal_order(method, equation):
    stabilization, shape, name = EQUAL_ORDER[method]
    check(equation, shape, name if equation == "scalar" else f"{name}/{name}", stabilization, gain=0.5)


@pytest.mark.parametrize("equation", FLOWS[1:])
@pytest.mark.parametrize("method", TAYLOR_HOOD)
def test_taylor_hood(method, equation):
    check(equation, T, "2/1", TAYLOR_HOOD[method], gain=0)


@pytest.mark.parametrize(
    ("equation", "name", "method"),
    [("scalar", "2", lps.Galerkin()), *((flow, "2/1", lps.Galerkin()) for flow in FLOWS), ("oseen", "2/1", lps.SUPG())],
)
def test_methods_whose_theory_needs_viscosity(equation, name, method):
    check(equation, T, name, method, gain=0, convective=False)


def test_low_regularity_variant():
    check("oseen", Q, "2/2", lps.NodalLPS(low_regularity=True), gain=0)


@pytest.mark.parametrize(("shape", "pair"), [(T, "2s/2s"), (Q, "2/2")])
def test_stokes_pairs_with_the_smaller_projection_space(shape, pair):
    check("stokes", shape, pair, lps.GradientLPS(projection=lps.Projection(patches="cell", degree=0)), gain=0)


@pytest.mark.parametrize(
    ("shape", "pair"), [(Q, "3/3"), (T, "4/4"), (Q, "5/5"), (T, "3/2"), (Q, "4/3"), (T, "5/4"), (T, "2b/2b")]
)
def test_high_degrees(shape, pair):
    check("oseen", shape, pair, None, gain=0.5 if pair[0] == pair.split("/")[1][0] else 0, cells=(6, 12))


@pytest.mark.parametrize(
    ("shape", "pair", "cells"),
    [
        ("hexahedron", "1/1", (4, 8)),
        ("hexahedron", "2/2", (4, 8)),
        ("tetrahedron", "1b/1b", (2, 4)),
        ("tetrahedron", "2/1", (2, 4)),
    ],
)
def test_three_dimensions(shape, pair, cells):
    method = lps.ReducedSUPG() if pair == "2/1" else None
    check("oseen", shape, pair, method, gain=0 if pair == "2/1" else 0.5, cells=cells)


@pytest.mark.parametrize("method", [lps.GradientLPS(), lps.GLS()])
def test_variable_viscosity(method):
    found = []
    for n in (8, 16):
        x, y = fd.SpatialCoordinate(unit_mesh(Q, n))
        model, exact = manufactured("oseen", unit_mesh(Q, n), "2/2", method, 0.1 + x * y)
        lps.solve_steady(model)
        found.append(lps.error_norm(exact[0], model.velocity, "H1"))
    assert lps.fitted_order([2, 1], found) > 2 - SLACK
