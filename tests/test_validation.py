"""A coarse version of each experiment in examples/validation. The bounds are what its mesh can resolve."""

import importlib
import itertools

import pytest
from reporting import Report

pytestmark = pytest.mark.slow


@pytest.fixture
def values(folder):
    def run(name):
        report = Report(folder, quick=True)
        importlib.import_module(name).experiment(report)
        return report.values

    return run


def test_cavity_dissipation(values):
    found = values("cavity_dissipation")
    assert [found[f"{n}^2 mean physical dissipation"] for n in (8, 16)] == pytest.approx([0.0407, 0.0536], rel=0.08)
    assert all(found[f"16^2 {name}"] < found[f"8^2 {name}"] for name in ("mean artificial dissipation", "ratio"))


def test_convergence_orders(values):
    found = values("convergence_orders")
    for kind, (norm, order) in itertools.product(("uniform", "random"), {"H1": 1.5, "L2": 2.5, "p": 1.5}.items()):
        assert found[f"{kind} meshes, order in {norm}"] > order


def test_oseen_lps(values):
    found = values("oseen_lps")
    rows = {
        "Q2/Q1 (0.056, 0.562, 0)": (2.29e-3, 5.08e-6, 2.02e-4, 6.35e-5),
        "Q2/Q2 (0.056, 1, 0.018)": (3.30e-3, 8.34e-6, 2.18e-4, 5.96e-6),
    }
    for row, errors in rows.items():
        assert [found[f"uniform {row} {norm}"] for norm in ("H1", "L2", "div", "p")] == pytest.approx(errors, rel=0.05)
    assert found["h = 1/8 Q3/Q2 H1"] < found["h = 1/8 Q2/Q1 H1"] / 10


def test_oseen_supg(values):
    found = values("oseen_supg")
    for scheme, order in {"full (17)": 2, "reduced (17)": 2, "full (22)": 1.5}.items():
        assert found[f"P2/P1 {scheme} order in energy, nu = 1e-8"] == pytest.approx(order, abs=0.25)
        assert found[f"P2/P1 {scheme} largest over smallest error over nu"] < 1.1
    assert found["P2/P1 largest over smallest error, reaction 0.001 to 1000"] < 2
    galerkin, full = (
        found[f"layers, {name} P2/P1: largest error for 0.25 < y < 0.75"] for name in ("Galerkin", "full")
    )
    assert full < 0.05 < 1 < galerkin


def test_steady_cavity(values):
    found = values("steady_cavity")
    extrema = [found[f"Re 100 {name}"] for name in ("u_min", "v_max", "v_min")]
    assert extrema == pytest.approx([-0.21404, 0.17957, -0.25378], abs=3e-4)
    assert all(found[f"Re 1000 {pair} 32^2: distance from Botella and Peyret"] < 1e-2 for pair in ("Q2/Q1", "Q2/Q2"))


def test_backward_step(values):
    found = values("backward_step")
    lengths = [
        found[f"reduced-supg {name}"] for name in ("lower_reattachment", "upper_separation", "upper_reattachment")
    ]
    assert lengths == pytest.approx([6.10, 4.85, 10.48], rel=0.1)


def test_layers(values):
    found = values("layers")
    small, best, large = (f"Example 1, P1 bubble, tau0 = {tau0}: " for tau0 in (0.00045, 0.0045, 0.045))
    assert found[best + "overshoot"] < 0.1 < 1 < found[large + "overshoot"]
    assert found[best + "layer width"] < 1 / 64 < 10 / 64 < found[small + "layer width"]
    assert found["Example 2, P1 bubble, tau0 = 0.0045: overshoot"] < 0.06
    assert found["Example 3, P1 bubble, layers unresolved: oscillation at x = 4"] == pytest.approx(0.05, abs=0.02)


def test_cylinder(values):
    found = values("cylinder")
    assert found["2D-1 drag"] == pytest.approx(5.57953523384, rel=1e-3)
    assert found["2D-1 lift"] == pytest.approx(0.010618948146, rel=0.02)
    assert found["2D-1 pressure_difference"] == pytest.approx(0.11752016697, rel=5e-3)
    assert found["2D-2 maximum drag"] == pytest.approx(3.23, rel=0.01)
    assert found["2D-2 Strouhal number"] == pytest.approx(0.3, rel=0.03)


def test_cubic_cavity(values):
    found = values("cubic_cavity")
    assert [found[name] for name in ("u_min", "v_max", "v_min")] == pytest.approx(
        [-0.28038, 0.24665, -0.43502], abs=0.08
    )


def test_periodic_cavity(values):
    """Thirty time units on 32^2 cells show the oscillation, but not yet its final frequency."""
    assert values("periodic_cavity")["main frequency"] == pytest.approx(0.61, rel=0.25)


def test_graded_cavity(values):
    found = values("graded_cavity")
    uniform, graded = (found[f"16^2 {name}: distance from Botella and Peyret"] for name in ("uniform", "graded"))
    assert graded < uniform / 5


def test_default_constants(values):
    too_weak, default, too_strong = values("default_constants").values()
    assert default < min(too_weak, too_strong)


def test_the_unresolved_share_ranks_runs_as_their_errors_do(values):
    found = values("resolution")
    shares, errors = ([value for name, value in found.items() if name.endswith(end)] for end in ("share", "error"))
    assert shares == sorted(shares, reverse=True)
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] > 0.01 and shares[-1] > 0.1


def test_heat_flux(values):
    assert list(values("heat_flux").values()) == pytest.approx([1.118, 2.243, 4.519, 8.800], rel=0.005)


def test_captured_layers(values):
    found = values("captured_layers")
    for example in ("Example 2, P1 bubble: ", "Example 3, P1 bubble: "):
        assert found[example + "the same at all nodes"] < 0.01 < 0.04 < found[example + "plain excess"]
        assert found[example + "ratio of widths"] < 2
    assert found["slotted cylinder: captured excess"] < 0.02 < 0.15 < found["slotted cylinder: plain excess"]


def test_short_channel(values):
    found = values("short_channel")
    assert found["long channel: Strouhal number"] == pytest.approx(0.3, rel=0.03)
    assert found["3 diameters behind: Strouhal number"] == pytest.approx(
        found["long channel: Strouhal number"], rel=0.02
    )


def test_onset(values):
    found = values("onset")
    assert found["cylinder: critical Reynolds number"] == pytest.approx(46.7, rel=0.02)
    assert found["cylinder: Strouhal number"] == pytest.approx(0.117, rel=0.02)
    assert found["cavity, 32^2: critical Reynolds number"] == pytest.approx(8018, rel=0.15)


def test_natural_convection(values):
    found = values("natural_convection")
    assert found["square, Ra = 1e+06: Nusselt number"] == pytest.approx(8.825, rel=0.005)
    assert found["square, Ra = 1e+07: Nusselt number"] == pytest.approx(16.523, rel=0.005)
    assert found["Blankenbach 2a: Nusselt number"] == pytest.approx(10.066, rel=0.01)
    assert found["Blankenbach 2a: norm of the velocity"] == pytest.approx(480.43, rel=0.01)
    assert found["at rest, Q1/Q1, linear, as buoyancy: mean speed"] < 1e-12
    assert found["at rest, Q1/Q1, linear, as forcing: mean speed"] > 1e-4
