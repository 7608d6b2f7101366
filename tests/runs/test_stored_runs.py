"""A run folder as data: opening it, drawing it, replacing it."""

import os
import pickle
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from commands import ROOT
from firedrake import COMM_WORLD, dx
from problems import coarse_mesh

import firedrake_lps as lps
from firedrake_lps.backend import element_from_text
from firedrake_lps.parallel import on_root
from firedrake_lps.runs.storage import checksum
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.folder_lock import FolderLock


def exact(mesh, t):
    x = fd.SpatialCoordinate(mesh)
    return (1 + t) * (x[0] ** 2 + 2 * x[1] + (3 * x[2] if len(x) == 3 else 0))


def growing(mesh):
    """Its steps and its elements are exact."""
    c = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(exact(mesh, 0))
    form = (lps.Dt(c) - exact(mesh, 0)) * fd.TestFunction(c.function_space()) * dx
    return lps.Model(c, form, fields={"c/$1^$": "scalar"})


def run_growing(folder, cell="triangle", cells=2, t_end=1, **keywords):
    stepper = lps.TimeStepper(growing(coarse_mesh(cell, cells)), lps.BDF2(), 0.25, rtol=1e-12)
    lps.run(stepper, t_end, folder, progress=False, **keywords)
    return lps.open_run(folder)


def distance(function, t):
    return fd.errornorm(exact(function.function_space().mesh(), t), function)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_each_stored_time_gives_its_field_also_across_a_resume(folder, cell):
    stored = run_growing(folder, cell, t_end=0.5, fields_every=1)
    assert stored.times == pytest.approx([0, 0.25, 0.5])
    run_growing(folder, cell, fields_every=1, resume=True)
    (name,) = stored.names
    fields = [stored.field(name, t) for t in stored.times]
    assert stored.times == pytest.approx(stored.history["t"])
    assert max(map(distance, fields, stored.times)) < 1e-10
    assert len({id(field.function_space().mesh()) for field in fields}) == 1
    other = stored.field(name, 0.75, space=fd.FunctionSpace(coarse_mesh(cell, 3), "CG", 3))
    assert distance(other, 0.75) < 1e-10
    with pytest.raises(lps.InputError, match=r"nearest are at 0\.25 and 0\.5"):
        stored.field(name, 0.3)
    with pytest.raises(lps.InputError, match="must be one of"):
        stored.field("velocity")


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_the_runs_of_earlier_releases_open_at_their_checkpoints(name):
    stored = lps.open_run(ROOT / "tests/data" / name)
    u = stored.field("velocity")
    row = np.abs(stored.history["t"] - stored.times[-1]).argmin()
    assert fd.assemble(u**2 / 2 * dx) == pytest.approx(stored.history["kinetic_energy"][row], rel=1e-10)


@pytest.mark.mpi
def test_stored_snapshots_open():
    stored = lps.open_run(ROOT / "tests/data/snapshots-format-2")
    assert max(distance(stored.field("c/$1^$", t), t) for t in (0, 0.25, 0.5)) < 1e-10


@pytest.mark.slow
def test_each_time_of_an_adaptive_run_has_its_own_mesh(folder):
    def build(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        c = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.exp(-99 * ((x - 0.3) ** 2 + (y - 0.5) ** 2)))
        return lps.ConvectionDiffusion(c, nu=0, wind=(1, 0))

    stepper = lps.AdaptiveMeshStepper(
        build, coarse_mesh("triangle", 2), lps.BDF2(), 0.02, max_unknowns=900, adapt_every=4
    )
    lps.run(stepper, 0.24, folder, fields_every=2, progress=False)
    stored = lps.open_run(folder)
    fields = [stored.field(stored.names[0], t) for t in stored.times]
    assert stepper.mesh_changes > 1
    assert [field.function_space().dim() for field in fields] == list(stored.history["unknowns"][::2])
    assert list(map(fd.norm, fields)) == pytest.approx(stored.history["l2_norm"][::2])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("kind", ["pickle", "element"])
def test_no_code_in_a_folder_is_run(folder, kind):
    stored, trap = run_growing(folder / "run", fields_every=0), folder / "trap"
    changed = []

    def plant(_, entry):
        for name, value in entry.attrs.items():
            if kind == "pickle" and isinstance(value, np.void):
                entry.attrs[name] = np.void(pickle.dumps(Trap(trap)))
                changed.append(name)
            elif kind == "element" and name.endswith("_repr"):
                entry.attrs[name] = f"__import__('os').mkdir({str(trap)!r})"
                changed.append(name)

    for path in RunFolder(stored.folder).checkpoints():
        os.truncate(path, path.stat().st_size - checksum.SIZE)
        with h5py.File(path, "r+") as file:
            file.visititems(plant)
        checksum.append_checksum(path, COMM_WORLD)
    assert changed
    with pytest.raises(lps.CheckpointError, match=r"other things than names|cannot be read"):
        stored.field(stored.names[0])
    with pytest.raises(lps.CheckpointError, match=r"other things than names|cannot be read"):
        lps.start_from(growing(coarse_mesh("triangle", 2)), stored.folder)
    lps.plot(stored)
    run_growing(stored.folder, t_end=1.25, resume=True, fields_every=0)
    assert not trap.exists()


def test_every_kind_of_element_comes_back_from_its_text():
    mesh, square = coarse_mesh("triangle", 2), coarse_mesh("quadrilateral", 2)
    elements = [
        fd.TensorFunctionSpace(mesh, "DG", 1, symmetry=True).ufl_element(),
        fd.VectorFunctionSpace(square, "CG", 3, variant="equispaced").ufl_element(),
        fd.FunctionSpace(mesh, "RT", 2).ufl_element(),
        fd.FiniteElement("CG", mesh.ufl_cell(), 2) + fd.FiniteElement("B", mesh.ufl_cell(), 3),
        fd.BrokenElement(fd.FiniteElement("CG", mesh.ufl_cell(), 2)),
    ]
    assert [element_from_text(repr(element)) for element in elements] == elements


@pytest.mark.mpi
def test_overwriting_removes_what_a_run_wrote_and_nothing_else(folder):
    def report():
        on_root(COMM_WORLD, lambda: (folder / "own.csv").write_text("1"))
        return {}

    run_growing(folder, fields_every=1, report=report)
    mine = [folder / name for name in ("notes.txt", "fields/view.pvsm", "checkpoints/best.h5")]
    on_root(COMM_WORLD, lambda: [path.write_text("mine") for path in mine])
    with pytest.raises(lps.InputError, match="not both"):
        run_growing(folder, overwrite=True, resume=True)
    lock = FolderLock(RunFolder(folder))
    on_root(COMM_WORLD, lock.take)
    with pytest.raises(lps.InputError, match="in use by another job"):
        run_growing(folder, overwrite=True)
    lock.release()
    assert len(lps.open_run(folder).times) == 5
    stored = run_growing(folder, cells=3, t_end=0.25, fields_every=0, overwrite=True)
    assert (list(stored.times), list(stored.history["t"])) == ([0, 0.25], [0, 0.25])
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert not any(path.exists() for path in (folder / "own.csv", folder / "fields.pvd", folder / "snapshots"))


def test_another_programs_files_are_not_taken_for_a_run(folder):
    (folder / "history.csv").write_text("day,rain\n1,3\n")
    with pytest.raises(lps.InputError, match="no run has written"):
        run_growing(folder, overwrite=True)
    assert (folder / "history.csv").read_text() == "day,rain\n1,3\n"


def test_a_run_of_the_first_release_can_be_overwritten(folder):
    shutil.copytree(ROOT / "tests/data/format-1", folder / "run")
    assert list(run_growing(folder / "run", t_end=0.25, overwrite=True).times) == [0, 0.25]


def shades(figure):
    image = figure.axes[0].images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    return image.get_array(), *np.meshgrid(np.linspace(left, right, columns), np.linspace(bottom, top, rows))


@pytest.mark.mpi
def test_a_picture_has_the_values_of_its_field_time_and_slice(folder):
    stored = run_growing(folder, "tetrahedron", cells=4, t_end=0.5, fields_every=1)
    field = stored.field(stored.names[0], 0.25)
    for figure in (lps.plot(stored, t=0.25, at={"y": 0.25}, mesh=True), lps.plot(field, at={"y": 0.25})):
        figure.savefig(folder / "slice.png")
        if COMM_WORLD.rank == 0:
            values, x, z = shades(figure)
            assert np.abs(values - 1.25 * (x**2 + 0.5 + 3 * z)).max() < 0.02
            assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x", "z")
    with pytest.raises(lps.InputError, match="no cell lies at x = 2"):
        lps.plot(stored, at={"x": 2})
    with pytest.raises(lps.InputError, match="needs a model, a Function or a run"):
        lps.plot(2 * field)


@pytest.mark.mpi
def test_a_steady_and_an_adaptive_result_go_into_folders(folder):
    def build(mesh):
        c = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        v, bcs = fd.TestFunction(c.function_space()), fd.DirichletBC(c.function_space(), 0, "on_boundary")
        return lps.Model(c, (fd.inner(fd.grad(c), fd.grad(v)) - v) * dx, bcs=bcs)

    result = lps.solve_adaptive(
        build, coarse_mesh("triangle", 2), goal=lambda m: fd.assemble(m.state * dx), progress=False
    )
    summary = lps.save_result(result, folder)
    assert (summary["results"]["value"], summary["results"]["error"]) == (result.value, result.error)
    assert fd.assemble(lps.open_run(folder).field("field0") * dx) == pytest.approx(result.value)
    other = build(coarse_mesh("triangle", 8))
    lps.start_from(other, folder)
    lps.save_result(other, folder, overwrite=True, columns={"total": lambda: fd.assemble(other.state * dx)})
    assert lps.open_run(folder).history["total"] == pytest.approx([result.value], rel=1e-3)
    assert (folder / "flow.png").exists()
