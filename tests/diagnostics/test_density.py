"""Forces in newtons and pressures in pascals, against Poiseuille's flow."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_lps as lps

DENSITY, NU, LENGTH, HEIGHT, SPEED = 998.0, 1e-6, 0.04, 0.01, 0.002
SHEAR = 4 * DENSITY * NU * SPEED / HEIGHT
DROP = 2 * SHEAR * LENGTH / HEIGHT


def poiseuille(density=DENSITY):
    mesh = lps.refine(fd.RectangleMesh(4, 2, LENGTH, HEIGHT, quadrilateral=True))
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2)
    y = fd.SpatialCoordinate(mesh)[1] / HEIGHT
    inflow = fd.as_vector([4 * SPEED * y * (1 - y), 0])
    bcs = [fd.DirichletBC(space.sub(0), inflow, 1), fd.DirichletBC(space.sub(0), 0, (3, 4))]
    flow = lps.NavierStokes(fd.Function(space), nu=NU, bcs=bcs, density=density)
    lps.solve_steady(flow, rtol=1e-11)
    return flow


def at_inlet(pressure):
    return lps.Probe(pressure, (0, HEIGHT / 2))()


@pytest.mark.mpi
def test_the_diagnostics_and_the_output_are_in_physical_units(folder):
    flow = poiseuille()
    force = np.array([SHEAR * LENGTH, DROP * LENGTH / 2])
    assert lps.BoundaryForce(flow, 4)() == pytest.approx(force)
    assert lps.BoundaryTorque(flow, 4)() == pytest.approx(force[1] * LENGTH / 3 - force[0] * HEIGHT)
    assert lps.Probe(lps.wall_shear_stress(flow, 3), (LENGTH / 2, 0))()[0] == pytest.approx(SHEAR)
    diagnostics = flow.diagnostics()
    assert diagnostics["kinetic_energy"] == pytest.approx(DENSITY * 4 / 15 * SPEED**2 * LENGTH * HEIGHT)
    assert diagnostics["physical_dissipation"] ** 2 == pytest.approx(DROP * 2 / 3 * SPEED * HEIGHT)

    keywords = {"averages": {"p": lps.TimeAverage(flow.pressure)}, "fields_every": 2, "checkpoint_every": 1}
    lps.run(lps.TimeStepper(flow, lps.BDF2(), 1), 2, folder, progress=False, **keywords)
    stored = lps.open_run(folder)
    shown = [stored.field("pressure", 1), stored.field("pressure", 2), stored.field("mean_p")]
    assert list(map(at_inlet, shown)) == pytest.approx([DROP] * 3)
    assert at_inlet(flow.pressure) == pytest.approx(DROP / DENSITY)
    figures = [lps.plot(flow, "pressure"), lps.plot(stored, "pressure", 1), lps.plot(stored, "pressure", 2)]
    if fd.COMM_WORLD.rank == 0:
        assert [figure.axes[0].images[0].get_array().max() for figure in figures] == pytest.approx([DROP] * 3, rel=0.01)
    with pytest.raises(lps.CheckpointError, match="density was 998"):
        lps.run(lps.TimeStepper(poiseuille(None), lps.BDF2(), 1), 3, folder, resume=True, **keywords)


def test_a_density_that_is_no_positive_number_is_refused():
    with pytest.raises(lps.InputError, match="density must be a finite, positive number"):
        poiseuille(-1)
