"""A model with no `stabilization` works on any mesh, and the remedies that refusals name work too."""

import dataclasses
import itertools
import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector
from problems import cavity, coarse_mesh, manufactured, unit_mesh

import firedrake_lps as lps

SLOW = pytest.mark.slow
SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
ASSEMBLED = {"preset": "direct", "solver_parameters": {"mat_type": "aij"}}  # saves compiling the products
# Those that differ from the default for a refined quadrilateral: shape, whether refined, and elements.
OTHER_DEFAULTS = [
    ("triangle", True, "1"),
    ("triangle", True, "1/1"),
    ("triangle", False, "2"),
    ("triangle", False, "2/1"),
    pytest.param("quadrilateral", False, "2/2", marks=SLOW),
    pytest.param("tetrahedron", True, "1/1", marks=SLOW),
    pytest.param("tetrahedron", True, "2/1", marks=SLOW),
    pytest.param("tetrahedron", True, "2", marks=SLOW),
    pytest.param("triangle", False, "1/1", marks=SLOW),
    pytest.param("tetrahedron", False, "1/1", marks=SLOW),
    pytest.param("tetrahedron", False, "2/1", marks=SLOW),
    pytest.param("hexahedron", False, "1/1", marks=SLOW),
]


def mesh_of(shape, cells, is_refined):
    return unit_mesh(shape, cells) if is_refined else coarse_mesh(shape, cells)


@pytest.mark.parametrize(("shape", "is_refined"), list(itertools.product(SHAPES, (True, False))))
def test_every_lagrange_pair_gets_a_method_and_lps_if_refined(shape, is_refined):
    mesh = mesh_of(shape, 2, is_refined)
    for name in ("1", "2", "1/1", "2/2", "2/1"):
        model, _ = manufactured("navier-stokes" if "/" in name else "scalar", mesh, name, None, 1e-3)
        assert bool(model.residual.terms) == is_refined == type(model.stabilization).__name__.endswith("LPS")


@pytest.mark.parametrize(("shape", "is_refined", "name"), OTHER_DEFAULTS)
def test_a_polynomial_in_the_space_is_reproduced(shape, is_refined, name):
    mesh, k = mesh_of(shape, 4, is_refined), int(name[0])
    x = fd.SpatialCoordinate(mesh)
    u, p = as_vector([x[1] ** k, x[2] ** k if len(x) == 3 else -(x[0] ** k), x[0] ** k][: len(x)]), x[0] - 2 * x[1]
    exact = (u, p) if "/" in name else (u[0] + p,)
    model, _ = manufactured("navier-stokes" if "/" in name else "scalar", mesh, name, None, 0.1, exact)
    lps.solve_steady(model, rtol=1e-12, **ASSEMBLED)
    assert lps.error_norm(exact[0], model.state.subfunctions[0]) < 1e-11


@SLOW
@pytest.mark.parametrize(("shape", "is_refined", "name"), OTHER_DEFAULTS)
def test_order(shape, is_refined, name):
    k, cells = int(name[0]), (4, 8) if shape.endswith("hedron") else (8, 16)
    for nu, norm, order in ((1.0, "H1", k), (1e-6, "L2", k if name == "2/1" else k + 0.5)):
        errors = []
        for n in cells:
            model, exact = manufactured(
                "oseen" if "/" in name else "scalar", mesh_of(shape, n, is_refined), name, None, nu
            )
            lps.solve_steady(model, rtol=1e-11, **ASSEMBLED)
            errors.append(lps.error_norm(exact[0], model.state.subfunctions[0], norm))
        assert lps.fitted_order([2, 1], errors) > order - 0.15


@SLOW
@pytest.mark.parametrize("name", ["2/2", "2"])
def test_the_default_stays_coercive_on_a_nearly_degenerate_cell(name):
    mesh = coarse_mesh("quadrilateral", 4)
    points = mesh.coordinates.dat.data
    points[(points == 0.5).all(axis=1)] = 0.3658  # at 0.36568 the Jacobian vanishes in a Gauss point

    def least_eigenvalue(method):
        model, _ = manufactured("oseen" if "/" in name else "scalar", mesh, name, method, 0.01)
        matrix = lps.assemble(lps.derivative(model.residual, model.state), bcs=model.bcs).petscmat[:, :]
        return np.linalg.eigvalsh(matrix + matrix.T)[0], model.stabilization

    guarded, default = least_eigenvalue(None)
    assert least_eigenvalue(dataclasses.replace(default, distorted_cells=False))[0] < -1e-3 < -1e-10 < guarded


def test_the_choice_is_logged_and_recorded(folder, caplog):
    with caplog.at_level("INFO", "firedrake_lps"):
        flow = cavity(0, "2/1", mesh=fd.UnitSquareMesh(2, 2))
    assert [message.split(",")[0] for message in caplog.messages] == ["stabilization: ReducedSUPG"]
    lps.run(lps.TimeStepper(flow, lps.BDF2(), 0.1), 0, folder, fields_every=0)
    assert json.loads((folder / "summary.json").read_text())["settings"]["stabilization"]["method"] == "ReducedSUPG"


REFINED, GRADIENT = {"is_refined": True}, {"stabilization": lps.GradientLPS()}
INSISTENT = {"stabilization": lps.GradientLPS(projection=lps.Projection(allow_unstable=True))}
REFUSALS = {
    "no parent level": (
        GRADIENT | {"pair": "2/2"},
        {"lps.refine": REFINED, "enriched_element": {"pair": "2b/2b"}, "no `stabilization`": {"stabilization": None}},
    ),
    "inf-sup constant of zero": (
        GRADIENT | REFINED,
        {"enriched_element": {"pair": "1b/1b"}, "alfeld": {"pair": "1a/1a"}, "allow_unstable": INSISTENT}
        | {"leave out": {"stabilization": None}},
    ),
    "no pressure stabilization": (
        {"stabilization": lps.ReducedSUPG()},
        {"Leave out": {"stabilization": None}, "SUPGPSPG": {"stabilization": lps.SUPGPSPG()}}
        | {"lower degree": {"pair": "2/1"}},
    ),
}


@SLOW
@pytest.mark.parametrize("cause", REFUSALS)
def test_each_remedy_of_a_refusal_works(cause):
    def flow(is_refined=False, pair="1/1", **keywords):
        return cavity(0, pair, nu=0.1, mesh=mesh_of("triangle", 8, is_refined), **keywords)

    refused, remedies = REFUSALS[cause]
    for words, change in remedies.items():
        with pytest.raises(lps.InputError, match=f"{cause}.*{words}"):
            flow(**refused)
        lps.solve_steady(model := flow(**refused | change), **ASSEMBLED)
        assert lps.Probe(model.velocity, (0.5, 0.5))()[0] == pytest.approx(-0.2, abs=0.07)


def test_no_refusal_sends_hexahedra_to_enriched_elements():
    mesh = coarse_mesh("hexahedron", 2)
    with pytest.raises(lps.InputError, match=r"no enriched elements on hexahedra.*lps\.refine"):
        lps.enriched_element(mesh, 1)
    with pytest.raises(lps.InputError, match="no parent level") as refusal:
        lps.Fluctuation(mesh, 0)
    assert "enriched" not in str(refusal.value)
