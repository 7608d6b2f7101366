"""Gelhard et al.'s Experiments 5.1 to 5.5: residual-based stabilization of Taylor-Hood elements."""

import math

import firedrake as fd
import numpy as np
import reporting
import setups
from firedrake import as_vector, div, dot, exp, grad, inner

import firedrake_lps as lps

SCHEMES = {"full": lps.SUPGPSPG, "reduced": lps.ReducedSUPG}


def energy_error(mesh, degree, scheme="full", design="17", *, nu=1e-6, reaction=0.0, gamma=1.0):
    """Solve their problem P1; return the error in the scheme's norm (12) or (25), and in the usual norms."""
    method = SCHEMES[scheme](design=design, gamma0=gamma, delta0=1 / gamma, speed=1, length=1)
    exact = u, p = setups.smooth_solution(mesh)
    flow = setups.solve_oseen(mesh, (degree, degree - 1), exact, method, nu=nu, reaction=reaction)
    e, h, gamma = u - flow.velocity, fd.CellDiameter(mesh) / degree, fd.Constant(gamma)
    delta, gamma = (h**2 / gamma, gamma) if design == "17" else (h / gamma, gamma * h)
    skew = dot(grad(e), u) + (grad(p - flow.pressure) if scheme == "full" else 0 * u)
    square = (
        fd.Constant(nu) * inner(grad(e), grad(e))
        + fd.Constant(reaction) * inner(e, e)
        + gamma * div(e) ** 2
        + delta * inner(skew, skew)
    )
    return {"energy": math.sqrt(lps.assemble(square * fd.dx(degree=2 * degree + 2)))} | setups.flow_errors(flow, exact)


def orders(report, axes, meshes):
    """Experiments 5.1 and 5.2."""
    h = [setups.mean_size(mesh) for mesh in meshes.values()]
    viscosities = (1e-4, 1e-8) if report.quick else (1e-2, 1e-4, 1e-6, 1e-8)
    for degree in (2,) if report.quick else (2, 4):
        for plot, (scheme, design) in zip(axes, (("full", "17"), ("reduced", "17"), ("full", "22")), strict=True):
            found = {
                nu: [energy_error(mesh, degree, scheme, design, nu=nu) for mesh in meshes.values()]
                for nu in viscosities
            }
            title = f"P{degree}/P{degree - 1} {scheme} ({design})"
            for norm in ("energy", "H1", "L2", "p"):
                expected = degree - 0.5 * (design == "22") if norm == "energy" else None
                report.row(
                    f"{title} order in {norm}, nu = 1e-8",
                    lps.fitted_order(h, [e[norm] for e in found[1e-8]]),
                    expected,
                    at_least=expected,
                )
            finest = [errors[-1]["energy"] for errors in found.values()]
            report.row(f"{title} largest over smallest error over nu", max(finest) / min(finest))
            for colour, (nu, errors) in enumerate(found.items()):
                plot.loglog(
                    list(meshes),
                    [e["energy"] for e in errors],
                    "o-" if degree == 2 else "s--",
                    color=f"C{colour}",
                    label=f"nu = {nu:g}" * (degree == 2),
                )
            plot.set(
                xlabel="1 / h",
                title=f"{scheme}, design ({design}); P4/P3 dashed",
                xticks=list(meshes),
                xticklabels=list(meshes),
            )
            plot.tick_params(which="minor", labelbottom=False)
    axes[0].set(ylabel="error in the scheme's norm")
    axes[0].legend(fontsize=8)


def layers(report, plot, mesh):
    """Experiment 5.3: their problem P2, whose layers of width 1e-4 no mesh here resolves."""
    (x, y), root = fd.SpatialCoordinate(mesh), 1e-4
    layer = exp(-y / root) + exp((y - 1) / root)
    exact = as_vector([1 - layer, 0]), root * x * layer
    runs = {"Galerkin P2/P1": (2, lps.Galerkin()), "full P2/P1": (2, lps.SUPGPSPG(speed=1))}
    for name, (degree, method) in (runs if report.quick else runs | {"full P4/P3": (4, lps.SUPGPSPG(speed=1))}).items():
        flow = setups.solve_oseen(mesh, (degree, degree - 1), exact, method, nu=root**2, reaction=0.0)
        probe = lps.Probe.line(flow.velocity, (0.5, 0), (0.5, 1))
        s, u = probe.points[:, 1], probe()[:, 0]
        report.row(f"layers, {name}: largest error for 0.25 < y < 0.75", np.abs(u - 1)[np.abs(s - 0.5) < 0.25].max())
        if name.startswith("full"):
            plot.plot(s, u, label=name, linewidth=1)
    plot.set(xlabel="y", title="u(0.5, y), problem P2 (Fig. 6)")
    plot.legend(fontsize=8)


def sweep(report, plot, mesh, keyword, values, scheme):
    """Experiments 5.4 and 5.5."""
    for degree in (2,) if report.quick else (2, 4):
        found = [energy_error(mesh, degree, scheme, **{keyword: value})["energy"] for value in values]
        report.row(
            f"P{degree}/P{degree - 1} largest over smallest error, {keyword} {values[0]:g} to {values[-1]:g}",
            max(found) / min(found),
        )
        plot.loglog(values, found, "o-", label=f"P{degree}/P{degree - 1}")
    plot.set(xlabel=keyword, title=f"error of the {scheme} scheme")
    plot.legend(fontsize=8)


def experiment(report):
    figure, axes = report.figure(2, 3)
    meshes = {cells: setups.unstructured_square(1 / cells) for cells in ((8, 16) if report.quick else (4, 8, 16, 32))}
    orders(report, axes[:3], meshes)
    layers(report, axes[3], meshes[16 if report.quick else 32])
    sweep(report, axes[4], meshes[16], "reaction", (1e-3, 1e3) if report.quick else np.logspace(-3, 3, 7), "reduced")
    sweep(
        report,
        axes[5],
        meshes[16 if report.quick else 32],
        "gamma",
        (0.1, 10) if report.quick else np.logspace(-1, 1, 5),
        "full",
    )
    report.save(figure, "oseen_supg")


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
