"""The first Hopf bifurcations of the cavity, and of the flow round a cylinder in a wide stream."""

import firedrake as fd
import numpy as np
import reporting
import setups

import firedrake_lps as lps

CAVITY = 8018  # Auteri, Parolini and Quartapelle (2002)
CYLINDER, STROUHAL = 46.7, 0.117
BOTTOM, OUTLET, TOP, INLET, BODY = range(1, 6)


def onset(flow, nu, guesses, near):
    return lps.critical_parameter(
        flow, lambda re: nu.assign(1 / re), guesses, near=near, count=2, preset="direct", rtol=2e-4
    )


def cavity(report):
    nu, guess, last = fd.Constant(1 / 8000), 8000, None
    for cells in (32,) if report.quick else (32, 48, 64, 96):
        case = lps.Cavity(cells=cells, grading=0.8, delta0=0.01)
        flow = case.flow(case.mesh(), nu, {4: fd.Constant((1, 0)), (1, 2, 3): 0}, speed=1, length=1)
        for old, new in zip(last.state.subfunctions, flow.state.subfunctions, strict=True) if last else ():
            new.interpolate(old)
        guess, mode = onset(last := flow, nu, (guess, 1.01 * guess), 2.83j)
        report.row(f"cavity, {cells}^2: critical Reynolds number", guess, CAVITY, within=0.01 if cells > 64 else None)
        report.row(f"cavity, {cells}^2: angular frequency", mode.value.imag)


def stream(size):
    """A cylinder of diameter one, 60 from the inlet and the sides, and 50 from the outlet."""

    def draw(gmsh):
        occ = gmsh.model.occ
        corners = [occ.addPoint(x, y, 0) for x, y in ((-60, -60), (50, -60), (50, 60), (-60, 60))]
        outer = occ.addCurveLoop([occ.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)])
        occ.addPlaneSurface([outer, occ.addCurveLoop([occ.addCircle(0, 0, 0, 0.5)])])
        occ.synchronize()
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda d, tag, x, y, z, _: size * np.hypot(x / (4 if x > 0 else 1), y) + size / 4
        )

    return lps.refine(setups.gmsh_mesh(draw))


def cylinder(report):
    for size in (0.45,) if report.quick else (0.45, 0.32):
        z, nu = setups.flow_state(stream(size), (2, 1)), fd.Constant(1.0)
        velocity = z.function_space().sub(0)
        bcs = [fd.DirichletBC(velocity, (1, 0), (INLET, BOTTOM, TOP)), fd.DirichletBC(velocity, 0, BODY)]
        flow = lps.NavierStokes(z, nu=nu, bcs=bcs, stabilization=lps.ThreeTermLPS(speed=1, length=1))
        reynolds, mode = onset(flow, nu, (46, 48), 0.73j)
        name = f"cylinder, {z.function_space().dim():,} unknowns" if not report.quick else "cylinder"
        report.row(f"{name}: critical Reynolds number", reynolds, CYLINDER, within=0.02)
        report.row(f"{name}: Strouhal number", mode.value.imag / (2 * np.pi), STROUHAL, within=0.02)


def experiment(report):
    cylinder(report)
    cavity(report)


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
