"""Named boundaries, curved cells, and the formats of meshio."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx
from gmsh_meshes import annulus, gmsh_model
from problems import flow_space

import firedrake_lps as lps

pytestmark = pytest.mark.mpi
COMM = fd.COMM_WORLD
NAMES = {"inner": 3, "outer wall é/1": 7, "fluid": 3}


@pytest.mark.slow
def test_names_survive_refinement_and_a_checkpoint(folder):
    coarse = lps.read_mesh(annulus(folder / "ring.msh", 0.7))
    mesh = lps.refine(coarse)
    assert lps.tags(coarse) == lps.tags(mesh) == lps.tags(fd.MeshHierarchy(coarse, 1)[-1]) == NAMES
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    model = lps.ConvectionDiffusion(u, nu=1, wind=(0, 0), neumann={"inner": 1.0})
    lps.run(lps.TimeStepper(model, lps.BDF2(), 0.1), 0.1, folder / "run", fields_every=0, progress=False)
    assert fd.assemble(u * dx) == pytest.approx(0.2 * np.pi, rel=1e-3)
    with fd.CheckpointFile(str(folder / "run/checkpoints/step_00000001.h5"), "r") as file:
        assert lps.tags(file.load_mesh(mesh.name)) == NAMES


@pytest.mark.parametrize("wrong", ["outer", "fluid", 4, ("inner", 4)])
def test_a_wrong_tag_gets_a_list_of_the_real_ones(folder, wrong):
    space = flow_space(lps.read_mesh(annulus(folder / "ring.msh", 1.0)), "2/1")
    with pytest.raises(lps.InputError, match=r"its tags are \[3 \('inner'\), 7 \('outer wall é/1'\)\]"):
        lps.Stokes(fd.Function(space), nu=1, slip=wrong)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, 1e-4),
        ({"ElementOrder": 3}, 2e-5),
        ({"SubdivisionAlgorithm": 1}, 1e-5),
        ({"SubdivisionAlgorithm": 1, "SecondOrderIncomplete": 1, "MshFileVersion": 2.2}, 1e-5),
    ],
)
def test_a_curved_ring_keeps_its_area_through_refinement(folder, options, error):
    coarse = lps.read_mesh(annulus(folder / "ring.msh", 0.5, **options))
    for mesh in (coarse, lps.refine(coarse)):
        assert fd.assemble(1 * dx(mesh)) == pytest.approx(3 * np.pi, rel=error)
        assert fd.assemble(1 * ds(3, domain=mesh)) == pytest.approx(2 * np.pi, rel=3 * error)


@pytest.mark.parametrize("options", [{}, pytest.param({"SubdivisionAlgorithm": 2}, marks=pytest.mark.slow)])
def test_a_curved_ball(folder, options):
    with gmsh_model(folder / "ball.msh", 3, ElementOrder=2, MeshSizeMax=0.5, **options) as gmsh:
        gmsh and gmsh.model.occ.addSphere(0, 0, 0, 1)
    assert fd.assemble(1 * dx(lps.read_mesh(folder / "ball.msh"), degree=6)) == pytest.approx(4 / 3 * np.pi, rel=1e-3)


def test_an_inverted_cell_is_named(folder):
    nodes = "1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0.5 0.7 0\n5 0.5 0.5 0\n6 0 0.5 0"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n"
    if COMM.rank == 0:
        (folder / "bad.msh").write_text(text + "$Elements\n1\n42 9 2 1 1 1 2 3 4 5 6\n$EndElements\n")
    with pytest.raises(lps.InputError, match=r"1 inverted cell.*element 42 near"):
        lps.read_mesh(folder / "bad.msh")


def test_a_flow_on_a_surface_gets_a_warning(folder, caplog):
    with gmsh_model(folder / "shell.msh", 2, MeshSizeMax=1) as gmsh:
        gmsh and gmsh.model.occ.addSphere(0, 0, 0, 1)
    space = flow_space(lps.read_mesh(folder / "shell.msh"), "2/1")
    assert ("gmsh -3" in caplog.text) == (COMM.rank == 0)
    caplog.clear()
    lps.solve_steady(flow := lps.Stokes(fd.Function(space), nu=1, reaction=2, forcing=(0, 0, 0)))
    assert ("surface in space" in caplog.text and "gmsh -3" in caplog.text) == (COMM.rank == 0)
    assert fd.norm(flow.velocity) == 0


@pytest.mark.parametrize(
    ("suffix", "encoding"), [("vtu", None), ("mesh", None), ("mesh", "utf-8-sig"), ("inp", None), ("inp", "utf-16")]
)
def test_other_formats_keep_their_markers(folder, suffix, encoding):
    import meshio

    if COMM.rank == 0:
        points = [(x, y, 0.0) for x in range(4) for y in (0.0, 1.0)]
        cells = [
            ("line", [(0, 1), (6, 7)]),
            ("triangle", [t for i in (0, 2, 4) for t in ((i, i + 2, i + 3), (i, i + 3, i + 1))]),
        ]
        marked = (
            {"cell_sets": {"inlet": [np.array([0]), np.array([], int)]}}
            if suffix == "inp"
            else {"cell_data": {"marker": [[1, 2], [0] * 6]}}
        )
        meshio.write(path := folder / f"strip.{suffix}", meshio.Mesh(points, cells, **marked))
        if encoding:
            path.write_text(path.read_text(), encoding, newline="\r\n")
    mesh = lps.read_mesh(folder / f"strip.{suffix}")
    assert lps.tags(mesh) == ({"inlet": 1} if suffix == "inp" else {})
    x = fd.SpatialCoordinate(mesh)
    assert (len(x), fd.assemble(1 * dx(mesh)), fd.assemble((1 + x[0]) * ds(1))) == pytest.approx((2, 3, 1))
