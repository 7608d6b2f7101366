"""The fields as VTK's own readers see them."""

import json
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from problems import coarse_mesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader

import firedrake_lps as lps

pytestmark = pytest.mark.mpi


def run(folder, shape, t_end, **keywords):
    """U = x + 2 y + t, which the space holds."""
    mesh = coarse_mesh(shape, 2)
    u, x = fd.Function(fd.FunctionSpace(mesh, "CG", 2, name="salt/m³")), fd.SpatialCoordinate(mesh)
    model = lps.Model(u.interpolate(x[0] + 2 * x[1]), (lps.Dt(u) - 1) * fd.TestFunction(u.function_space()) * fd.dx)
    stepper = lps.TimeStepper(model, lps.ImplicitEuler(), 0.5)
    lps.run(stepper, t_end, folder, resume=True, fields_every=1, progress=False, **keywords)


@pytest.mark.parametrize(
    "shape", ["triangle", *(pytest.param(s, marks=pytest.mark.slow) for s in ("quadrilateral", "tetrahedron"))]
)
def test_vtkhdf_has_one_file_a_snapshot_across_a_resume(folder, shape):
    for t_end in (0.5, 1.0):
        run(folder, shape, t_end, fields_format="vtkhdf")
    listed = json.loads((folder / "fields.vtkhdf.series").read_text())["files"]
    assert [entry["time"] for entry in listed] == [0, 0.5, 1]
    assert sorted(folder.glob("fields/*")) == [folder / entry["name"] for entry in listed]
    reader, volume = vtkHDFReader(), 0.0
    reader.SetFileName(str(folder / listed[-1]["name"]))
    reader.Update()
    output = reader.GetOutput()
    is_whole = output.IsA("vtkUnstructuredGrid")
    for grid in [output] if is_whole else map(output.GetPartition, range(output.GetNumberOfPartitions())):
        points, values = (vtk_to_numpy(a) for a in (grid.GetPoints().GetData(), grid.GetPointData().GetArray(0)))
        assert grid.GetPointData().GetArrayName(0) == "salt%2Fm³"
        assert values == pytest.approx(points @ np.array([1, 2, 0]) + 1, abs=1e-6)
        sizes = vtkCellSizeFilter()
        sizes.SetInputData(grid)
        sizes.Update()
        measure = sizes.GetOutput().GetCellData().GetArray("Volume" if shape == "tetrahedron" else "Area")
        volume += np.abs(vtk_to_numpy(measure)).sum()  # Firedrake's cells have either orientation
    assert volume == pytest.approx(1)


def test_a_resume_mends_an_index_that_a_kill_has_cut(folder):
    run(folder, "triangle", 0.5)
    if fd.COMM_WORLD.rank == 0:
        index = folder / "fields.pvd"
        index.write_text(index.read_text().split("</Collection>")[0] + '<DataSet timestep="1.0" file="fields/st')
    run(folder, "triangle", 1.0)
    assert [e.get("timestep") for e in ElementTree.parse(folder / "fields.pvd").iter("DataSet")] == [
        "0.0",
        "0.5",
        "1.0",
    ]
