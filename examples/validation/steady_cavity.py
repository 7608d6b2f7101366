"""The steady cavity: Lube, Rapin and Loewe's Tables 4.2 and 4.3 and Fig. 4.3, and Gelhard et al.'s Tables 1 and 2."""

import firedrake as fd
import numpy as np
import published
import reporting
import setups

import firedrake_lps as lps

NAMES = (
    "u_min",
    "y of u_min",
    "v_max",
    "x of v_max",
    "v_min",
    "x of v_min",
    "psi",
    "x of centre",
    "y of centre",
    "vorticity",
)
ROW_B = {
    100: (-0.21404, 0.45703, 0.17957, 0.23828, -0.25378, 0.80859),
    1000: (-0.38857, 0.17188, 0.37692, 0.15625, -0.52701, 0.91016, -0.118936, 0.5308, 0.5651, -2.06772),
    7500: (-0.45478, 0.06250, 0.45836, 0.06641, -0.58043, 0.96484, -0.122386, 0.5122, 0.5321, -1.92691),
}
GELHARD = {  # at Re = 7500, with a lid whose corners move: method, degrees, cells
    ("full", (2, 1), 96): (-0.4322, 0.0620, 0.4343, 0.0685, -0.5535, 0.9638, -0.1177, 0.5129, 0.5337),
    ("reduced", (2, 1), 96): (-0.4322, 0.0620, 0.4343, 0.0685, -0.5535, 0.9638, -0.1176, 0.5129, 0.5337),
    ("reduced", (4, 3), 32): (-0.4213, 0.0628, 0.4225, 0.0694, -0.5396, 0.9639, -0.1151, 0.5166, 0.5310),
}
PAIRS = {  # with the constants of their Fig. 4.3
    (2, 1): lps.ThreeTermLPS(tau0=0, mu0=0.562, speed=1),
    (2, 2): lps.ThreeTermLPS(tau0=0.056, mu0=1, alpha0=0.018, speed=1),
}
VERTICAL, HORIZONTAL = ((0.5, 0), (0.5, 1)), ((0, 0.5), (1, 0.5))


def solve(re, cells, degrees, method, *, quadrilateral=True, moving_corners=False):
    """Return the velocity. Each level from about 32 cells up starts from the one before."""
    levels = max((cells // 24).bit_length(), 1)
    flow = None
    for mesh in fd.MeshHierarchy(
        fd.UnitSquareMesh(cells >> levels, cells >> levels, quadrilateral=quadrilateral), levels
    ).meshes[1:]:
        z = setups.flow_state(mesh, degrees)
        if flow is not None:
            lps.prolong(flow.state, z)
        space = z.function_space().sub(0)
        bcs = [fd.DirichletBC(space, fd.Constant((1, 0)), 4), fd.DirichletBC(space, 0, (1, 2, 3))]
        is_rough_guess = space.dim() < 6000 and lps.refinement_level(mesh) < levels  # too coarse for a high Re
        flow = lps.NavierStokes(
            z,
            nu=1 / (min(re, 2000) if is_rough_guess else re),
            bcs=bcs[::-1] if moving_corners else bcs,
            stabilization=method,
        )
        lps.solve_steady(flow, rtol=1e-7, preset="direct")
    return flow.velocity


def compare(report, title, velocity, values, tolerance=None):
    (u_min, _), (v_min, v_max) = (
        lps.profile_extrema(velocity[0], *VERTICAL),
        lps.profile_extrema(velocity[1], *HORIZONTAL),
    )
    found = [u_min.value, u_min.point[1], v_max.value, v_max.point[0], v_min.value, v_min.point[0]]
    if len(values) > len(found):
        centre = lps.vortex_centre(lps.stream_function(velocity), (0.3, 0.3), (0.8, 0.8))
        found += [centre.value, *centre.point, float(lps.Probe(lps.vorticity(velocity), centre.point)())]
    for name, computed, value in zip(NAMES, found, values, strict=False):
        report.row(f"{title} {name}", computed, value, absolute=tolerance if name[1] == "_" else None)


def draw_profiles(axes, velocity, label, style):
    s = np.linspace(0, 1, 1001)
    axes[0].plot(lps.Probe.line(velocity, *VERTICAL)()[:, 0], s, style, label=label, linewidth=1)
    axes[1].plot(s, lps.Probe.line(velocity, *HORIZONTAL)()[:, 1], style, linewidth=1)
    axes[0].set(xlabel="u(0.5, y)", ylabel="y")
    axes[1].set(xlabel="x", ylabel="v(x, 0.5)")
    axes[0].legend(fontsize=8)


def experiment(report):
    figure, axes = report.figure(2, 2)
    for (degrees, method), style in zip(PAIRS.items(), ("-", "--"), strict=True):
        name, cells = "Q{}/Q{}".format(*degrees), 32 if report.quick else 128
        velocity = solve(1000, cells, degrees, method)
        report.row(
            f"Re 1000 {name} {cells}^2: distance from Botella and Peyret",
            setups.profile_error(velocity),
            0,
            absolute=2e-3,
        )
        draw_profiles(axes[:2], velocity, f"Re = 1000, {name}, ${cells}^2$", style)
        for cells in () if report.quick else (16, 64):
            draw_profiles(axes[2:], solve(5000, cells, degrees, method), f"Re = 5000, {name}, ${cells}^2$", style)
    axes[0].plot(*published.BOTELLA_PEYRET_U.T[::-1], "k.", label="Botella and Peyret")
    axes[1].plot(*published.BOTELLA_PEYRET_V.T, "k.")
    axes[0].legend(fontsize=8)
    report.save(figure, "steady_cavity")
    for re, tolerance in {100: 3e-4}.items() if report.quick else {100: 3e-4, 1000: 3e-4, 7500: 3e-3}.items():
        compare(report, f"Re {re}", solve(re, 32 if report.quick else 256, (2, 1), PAIRS[2, 1]), ROW_B[re], tolerance)
    for (scheme, degrees, cells), values in {}.items() if report.quick else GELHARD.items():
        method = {"full": lps.SUPGPSPG, "reduced": lps.ReducedSUPG}[scheme](speed=1)
        title = "Re 7500 {} P{}/P{}".format(scheme, *degrees)
        compare(report, title, solve(7500, cells, degrees, method, quadrilateral=False, moving_corners=True), values)


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
