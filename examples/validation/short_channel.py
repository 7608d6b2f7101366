"""The cylinder at Re = 100 in Schaefer and Turek's channel, and in one that ends in an `outflow` just behind it."""

import firedrake as fd
import numpy as np
import reporting
import setups

import firedrake_lps as lps

HEIGHT, DIAMETER, CENTRE, NU = 0.41, 0.1, 0.2, 1e-3
BOTTOM, OUTLET, TOP, INLET, CYLINDER = range(1, 6)


def channel(length, size):
    def draw(gmsh):
        occ = gmsh.model.occ
        corners = [occ.addPoint(x, y, 0) for x, y in ((0, 0), (length, 0), (length, HEIGHT), (0, HEIGHT))]
        outer = occ.addCurveLoop([occ.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)])
        occ.addPlaneSurface([outer, occ.addCurveLoop([occ.addCircle(CENTRE, CENTRE, 0, DIAMETER / 2)])])
        occ.synchronize()
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.setSizeCallback(lambda d, tag, x, y, z, _: size * min(2 * np.hypot(x - 0.2, y - 0.2) + 0.2, 1))

    return lps.refine(setups.gmsh_mesh(draw))


def shedding(length, size, t_end, dt):
    """Return the Strouhal number, the lift's amplitude and the least outward speed, over the last 1.5 units of time."""
    z = setups.flow_state(mesh := channel(length, size), (2, 1))
    velocity, y = z.function_space().sub(0), fd.SpatialCoordinate(mesh)[1]
    inflow = fd.as_vector([6 * y * (HEIGHT - y) / HEIGHT**2, 0])
    bcs = [fd.DirichletBC(velocity, inflow, INLET), fd.DirichletBC(velocity, 0, (BOTTOM, TOP, CYLINDER))]
    flow = lps.NavierStokes(z, nu=NU, bcs=bcs, outflow=OUTLET)
    stepper = lps.TimeStepper(flow, lps.CrankNicolson(), dt, consistent_start=True)
    force, rows = lps.BoundaryForce(stepper, CYLINDER), []
    outlet = lps.Probe.line(flow.velocity, (length, 0.05), (length, HEIGHT - 0.05), 50)
    while stepper.t < t_end:
        stepper.advance()
        if stepper.t > t_end - 1.5:
            rows.append([stepper.t, *(2 * force() / DIAMETER), outlet()[:, 0].min()])
    t, _, lift, speed = np.transpose(rows)
    lift -= lift.mean()
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    period = np.diff(t[rising] - dt * lift[rising] / np.diff(lift)[rising]).mean()
    return DIAMETER / period if np.ptp(lift) > 1e-3 else 0.0, np.ptp(lift) / 2, speed.min()


def experiment(report):
    setting = (0.1, 5.0, 0.0125) if report.quick else (0.06, 8.0, 0.005)
    strouhal, lift, _ = shedding(2.2, *setting)
    report.row("long channel: Strouhal number", strouhal, between=(0.295, 0.305))
    report.row("long channel: amplitude of the lift", lift)
    for diameters in (3,) if report.quick else (4, 3, 2):
        found = shedding(CENTRE + (diameters + 0.5) * DIAMETER, *setting)
        report.row(f"{diameters} diameters behind: Strouhal number", found[0], strouhal, within=0.02)
        report.row(f"{diameters} diameters behind: amplitude of the lift", found[1], lift)
        report.row(f"{diameters} diameters behind: least outward speed", found[2])


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
