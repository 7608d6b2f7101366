"""All that a model reads comes back in a resume, or the run is refused before its first step."""

import shutil

import firedrake as fd
import numpy as np
import pytest
from commands import ROOT
from firedrake import grad, inner
from problems import warned
from stored_extra import extra_run
from stored_outlet import outlet_run
from stored_script import growth_run
from tiers import with_slow

import firedrake_lps as lps
from firedrake_lps.assembly.samples import as_nodal

pytestmark = pytest.mark.mpi
dx = fd.dx(degree=4)
QUIET = {"progress": False, "fields_every": 0, "resume": True}


def square(quadrilateral=True):
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=quadrilateral)
    mesh.coordinates.dat.data[:] += 0.05 * np.sin(7 * mesh.coordinates.dat.data_ro[:, ::-1].prod(axis=1))[:, None]
    return mesh


def unknown():
    u = fd.Function(fd.FunctionSpace(mesh := square(), "CG", 1))
    return mesh, u, fd.TestFunction(u.function_space())


def doubling(data):
    def double(stepper):
        for dat in data.dat:
            dat.data[...] *= 2

    return double


def driven_by(make):
    """Return a set-up in which u' is an expression of data that a callback doubles."""

    def build():
        mesh, u, v = unknown()
        data, rate = make(mesh, u)
        return lps.Model(u, (lps.Dt(u) - rate) * v * dx), doubling(data)

    return build


def real(mesh, u):
    return (rate := fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(1)), rate


def inside_a_maximum(mesh, u):
    return (rate := fd.Constant(1.0)), lps.Fluctuation(mesh, 0, patches="cell").max(rate)


def component(mesh, u):
    return (rate := fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)), rate.sub(1)


def mixed_with_real(mesh, u):
    rate = fd.Function(u.function_space() * fd.FunctionSpace(mesh, "R", 0)).assign(1)
    return rate, rate[0] * rate[1]


def sharing_the_state(mesh, u):
    rate = fd.Function(u.function_space()).assign(1)
    space = u.function_space() * u.function_space()
    both = fd.Function(space, val=type(fd.Function(space).dat)([u.dat, rate.dat]))
    return rate, both[1]


def cofunction():
    _, u, v = unknown()
    load, weight = fd.assemble(v * dx), fd.Constant(1.0)
    return lps.Model(u, lps.Dt(u) * v * dx - weight * load), lambda s: (doubling(load)(s), doubling(weight)(s))


def one_name():
    space = fd.FunctionSpace(square(), "CG", 1, name="species")
    z = fd.Function(space * space)
    return lps.Model(z, inner(lps.Dt(z) - fd.Constant((1, 2)), fd.TestFunction(z.function_space())) * dx), None


def field_not_shown():
    class FirstOnly(lps.Model):
        @property
        def fields(self):
            return {"first": self.state.subfunctions[0]}

    model, _ = one_name()
    return FirstOnly(model.state, model.residual), None


def replaced_condition():
    _, u, v = unknown()
    bc = fd.DirichletBC(u.function_space(), fd.Constant(1.0), 1)
    model = lps.Model(u, (lps.Dt(u) * v + fd.Constant(0.5) * inner(grad(u), grad(v))) * dx, bcs=bc)
    return model, lambda stepper: bc.set_value(fd.Constant(3.0)) if stepper.step == 1 else None


def moving_mesh():
    mesh, u, v = unknown()
    return lps.Model(u, (lps.Dt(u) - fd.SpatialCoordinate(mesh)[0]) * v * dx), doubling(mesh.coordinates)


def on_a_submesh():
    mesh, u, v = unknown()
    wall = fd.Submesh(mesh, 1, 1)
    flux = fd.Function(fd.FunctionSpace(wall, "CG", 1)).interpolate(fd.SpatialCoordinate(wall)[1])
    ds = fd.Measure("ds", mesh, intersect_measures=(fd.Measure("dx", wall),))
    return lps.Model(u, lps.Dt(u) * v * dx - flux * v * ds(1)), doubling(flux)


def in_element(family, degree, quadrilateral, **keywords):
    def build():
        u = fd.Function(fd.FunctionSpace(mesh := square(quadrilateral), family, degree, **keywords))
        x, y = fd.SpatialCoordinate(mesh)
        rate = fd.as_vector([x * y, 1 - x**2]) if u.ufl_shape else x * y**2
        return lps.Model(u, inner(lps.Dt(u) - rate, fd.TestFunction(u.function_space())) * fd.dx(degree=10)), None

    return build


SETUPS = {
    **{
        make.__name__: driven_by(make)
        for make in (real, inside_a_maximum, component, mixed_with_real, sharing_the_state)
    },
    **{f.__name__: f for f in (cofunction, one_name, field_not_shown, replaced_condition, moving_mesh, on_a_submesh)},
    "RTCF": in_element("RTCF", 2, True),
    "N1curl": in_element("N1curl", 1, False),
    "iso": in_element("CG", 1, False, variant="iso"),
    "Hermite": in_element("Hermite", 3, False),
    "DG L2": in_element("DG L2", 1, False),
}


def advanced(build, t_end, folder):
    model, callback = build()
    stepper = lps.TimeStepper(model, lps.BDF2(), 0.1, rtol=1e-13)
    lps.run(stepper, t_end, folder, callbacks=[callback] if callback else [], **QUIET)
    # Sorted values at points, since two meshes may be partitioned differently.
    values = [fd.COMM_WORLD.allgather(as_nodal(part).dat.data_ro.ravel()) for part in model.state.subfunctions]
    return np.concatenate([np.sort(np.concatenate(part)) for part in values])


@pytest.mark.parametrize("setup", with_slow(SETUPS, "Hermite", "RTCF", "DG L2"))
def test_a_resumed_run_ends_as_the_uninterrupted_one(folder, setup):
    advanced(SETUPS[setup], 0.2, folder / "parts")
    parts, whole = (advanced(SETUPS[setup], 0.4, folder / name) for name in ("parts", "whole"))
    assert np.abs(whole).sum() > 0.01
    assert parts == pytest.approx(whole, rel=1e-11, abs=1e-12)


@pytest.mark.parametrize("setup", ["real", "inside_a_maximum"])
def test_data_that_double_give_their_geometric_sum(folder, setup):
    for t_end in (0.2, 0.4):
        model, callback = SETUPS[setup]()
        lps.run(lps.TimeStepper(model, lps.ImplicitEuler(), 0.1), t_end, folder, callbacks=[callback], **QUIET)
    assert model.state.dat.data_ro == pytest.approx(1.5)


def test_what_cannot_be_restored_is_refused_before_the_first_step(folder, caplog):
    mesh, u, v = unknown()
    history = fd.Function(
        fd.FunctionSpace(mesh, fd.FiniteElement("Quadrature", mesh.ufl_cell(), 4, quad_scheme="default"))
    )
    stepper = lps.TimeStepper(lps.Model(u, (lps.Dt(u) - history) * v * dx), lps.ImplicitEuler(), 0.1)
    with pytest.raises(lps.CheckpointError, match=r"Quadrature elements.*resume=False"):
        lps.run(stepper, 0.1, folder, **QUIET)
    assert stepper.step == 0
    assert lps.run(stepper, 0.1, folder, **QUIET | {"resume": False})["step"] == 1
    assert ("cannot be resumed" in caplog.text) == (fd.COMM_WORLD.rank == 0)


def test_a_condition_that_became_an_expression_of_time_is_refused(folder):
    def build():
        model, _ = replaced_condition()
        return model, lambda stepper: model.bcs[0].set_value(2 * model.time)

    advanced(build, 0.2, folder)
    with pytest.raises(lps.CheckpointError, match="new expression of the time"):
        advanced(build, 0.4, folder)


def test_a_stepper_resumes_its_own_run_with_data_that_depend_on_time(folder):
    (_, u, v), t = unknown(), fd.Constant(0.0)
    stepper = lps.TimeStepper(lps.Model(u, (lps.Dt(u) - t) * v * dx, time=t), lps.CrankNicolson(), 0.1)
    for t_end in (0.2, 0.4):
        lps.run(stepper, t_end, folder, **QUIET)
    assert u.dat.data_ro == pytest.approx(0.08)


def test_other_data_are_noticed_in_any_units(folder):
    def build(forcing):
        _, u, v = unknown()
        return lambda: (lps.Model(u, (lps.Dt(u) + u - forcing) * v * dx), None)

    advanced(build(1e-11), 0.2, folder)
    with pytest.raises(lps.CheckpointError, match="the equations"):
        advanced(build(1.1e-11), 0.4, folder)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_scripts_stored_run_resumes(folder, version):
    if fd.COMM_WORLD.rank == 0:
        shutil.copytree(ROOT / f"tests/data/script-format-{version}", folder / "stored")
    stored, whole = (growth_run(0.4, folder / name)["last"] for name in ("stored", "whole"))
    assert [stored[name] for name in ("flux", "mass")] == pytest.approx([whole["flux"], whole["mass"]], rel=1e-9)
    assert lps.read_history(folder / "stored")["step"].tolist() == [0, 1, 2, 3, 4]


def test_a_stored_run_keeps_its_revision_of_the_discretization(folder, caplog):
    if fd.COMM_WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/outlet-format-2", folder / "stored")
    for t_end in (0.3, 0.5):
        last = outlet_run(t_end, folder / "stored")["last"]
    # From the release that began the run
    assert [last["kinetic_energy"], last["divergence"]] == pytest.approx([0.355284470548, 0.026994462493], rel=1e-8)
    assert warned(caplog, "keeps the terms of the release that began it")
    assert outlet_run(0.5, folder / "new")["last"]["divergence"] != pytest.approx(last["divergence"], rel=1e-3)


@pytest.mark.slow
def test_a_stored_run_keeps_its_treatment_of_extra(folder, caplog):
    if fd.COMM_WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/extra-format-2", folder / "stored")
    for t_end in (0.3, 0.5):
        last = extra_run(t_end, folder / "stored")["last"]
    # From the release that began the run
    assert [last["kinetic_energy"], last["level"]] == pytest.approx([0.110268129201, 0.379078676941], rel=1e-8)
    assert warned(caplog, "keeps the terms of the release that began it")
    assert extra_run(0.5, folder / "new")["last"]["level"] != pytest.approx(last["level"], rel=1e-3)
