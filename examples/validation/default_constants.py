"""The parameter study behind the default constants.

Each choice is scored on several problems by its error over the smallest error of any choice. The
score is the geometric mean of these ratios, so 1 would be best everywhere.
"""

import itertools
import math

import firedrake as fd
import numpy as np
import published
import reporting
import setups

import firedrake_lps as lps

# Each method, and its names for the command line's constants.
METHODS = {
    "gradient": (lps.GradientLPS, {}),
    "three-term": (lps.ThreeTermLPS, {"delta0": "tau0"}),
    "reduced-supg": (lps.ReducedSUPG, {"mu0": "gamma0"}),
}


def stabilization(method, constants):
    kind, names = METHODS[method]
    return kind(**{names.get(name, name): value for name, value in constants.items()})


def layer(method, constants):
    """The error of a scalar whose solution is x, outside the last two patches before an unresolved layer."""
    mesh = setups.uniform_square(16)
    u, x = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), fd.SpatialCoordinate(mesh)[0]
    data = {"nu": 1e-6, "wind": (1, 0), "forcing": 1.0, "bcs": fd.DirichletBC(u.function_space(), 0, (1, 2))}
    lps.solve_steady(lps.ConvectionDiffusion(u, stabilization=stabilization(method, constants), **data))
    return math.sqrt(lps.assemble(fd.conditional(x < 0.75, (u - x) ** 2, 0) * fd.dx(degree=6)))


def oseen(method, pair, constants, cells):
    mesh = setups.uniform_square(cells)
    exact, degrees = setups.smooth_solution(mesh), [int(k) for k in pair.split("/")]
    flow = setups.solve_oseen(mesh, degrees, exact, stabilization(method, constants), nu=1e-6, reaction=1.0)
    errors = setups.flow_errors(flow, exact)
    return math.sqrt(errors["L2"] * errors["p"])


def steady(case):
    flow = case.model()
    case.initialize(flow)
    return flow


def errors_of(method, pair, constants, quick):
    options = {"stabilization": method, "pair": pair, "steady": True, "solver": "direct", **constants}
    errors = {"Oseen": oseen(method, pair, constants, 8 if quick else 16)}
    if method != "reduced-supg":  # a scalar has another design
        errors["layer"] = layer(method, constants)
    if quick:
        return errors
    if pair == "2/2":
        errors["Oseen Q1"] = oseen(method, "1/1", constants, 32)
    errors["Re 1000"] = setups.profile_error(steady(lps.Cavity(re=1000, cells=32, **options)).velocity)
    try:
        energy = steady(lps.Cavity(re=5000, cells=32, grading=0.6, **options)).diagnostics()["kinetic_energy"]
    except lps.ConvergenceError:
        energy = math.inf
    # Below these floors an error only tells where it happens to change sign.
    errors["Re 5000"] = max(abs(energy / published.KINETIC_ENERGY[5000] - 1), 0.01)
    cylinder = lps.Cylinder(re=20, levels=2, **options)
    drag = lps.BoundaryForce(steady(cylinder), 4)()[0] * 20 / cylinder.mean_speed**2
    errors["drag"] = max(abs(drag / published.CYLINDER_STEADY["drag"] - 1), 1e-4)
    return errors


def study(report, method, pair, grid):
    choices = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    errors = [errors_of(method, pair, choice, report.quick) for choice in choices]
    table = np.array([list(found.values()) for found in errors])
    scores = np.exp(np.log(table / table.min(axis=0)).mean(axis=1))
    report.say(f"\n{method}, {pair}; errors in {', '.join(errors[0])}; score")
    for choice, row, score in zip(choices, table, scores, strict=True):
        name = ", ".join(f"{key} = {value:g}" for key, value in choice.items())
        report.values[f"{method} {pair} {name}"] = score
        report.say(f"{name:44}" + "".join(f"{error:10.2e}" for error in row) + f"{score:8.2f}")


def experiment(report):
    if report.quick:
        study(report, "gradient", "2/2", {"delta0": (0.001, 0.1, 1), "alpha0": (0.3,)})
        return
    study(report, "gradient", "2/2", {"delta0": (0.003, 0.01, 0.03, 0.1, 1), "alpha0": (0.03, 0.3, 1)})
    study(report, "three-term", "2/2", {"delta0": (0.01, 0.03, 0.1, 0.3), "mu0": (0.1, 1), "alpha0": (0.3,)})
    study(report, "three-term", "2/1", {"delta0": (0.03, 0.1, 0.3), "mu0": (0.02, 0.1, 0.5)})
    study(report, "reduced-supg", "2/1", {"delta0": (0.25, 1), "mu0": (0.02, 0.1, 0.5)})


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
