"""Meshes from files in Firedrake: their groups, their curves, flows on them, and the command."""

import firedrake as fd
import numpy as np
import pytest
from commands import CLI, run
from firedrake import ds, dx
from matplotlib.image import imread
from mesh_files import SAMPLES, saved_by_gmsh

import firedrake_lps as lps
from firedrake_lps.cli import main
from firedrake_lps.parallel import on_root

COMM = fd.COMM_WORLD


def script(folder, text, name="mesh.geo"):
    on_root(COMM, lambda: (folder / name).write_text(text))
    return folder / name


def boundary_size(mesh, name):
    return fd.assemble(1 * ds(lps.tags(mesh)[name], domain=mesh))


@pytest.mark.slow
@pytest.mark.mpi
def test_a_facet_belongs_to_each_of_its_groups_also_in_a_checkpoint(folder):
    groups = 'Physical Curve("heater", 5) = {1}; Physical Curve("all", 6) = {1:4}; Physical Surface("air", 7) = {1};'
    mesh = lps.refine(lps.read_mesh(script(folder, (SAMPLES / "duct.geo").read_text() + groups)), 2)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    heater = fd.DirichletBC(u.function_space(), 0, lps.tags(mesh)["heater"])
    assert fd.assemble(fd.Function(u.function_space()).assign(1, subset=heater.node_set) * ds(3)) == pytest.approx(2)
    model = lps.ConvectionDiffusion(u, nu=1.0, wind=fd.Constant((0, 0)), bcs=heater, neumann={"walls": 1})
    lps.solve_steady(model)
    assert lps.error_norm(fd.SpatialCoordinate(mesh)[1], u) < 1e-7
    lps.run(lps.TimeStepper(model, lps.ImplicitEuler(), 0.1), 0.1, folder / "run", progress=False, fields_every=0)
    with fd.CheckpointFile(str(folder / "run/checkpoints/step_00000001.h5"), "r") as file:
        stored = file.load_mesh(mesh.name)
    for read in (mesh, stored):
        assert [boundary_size(read, name) for name in ("walls", "heater", "all")] == pytest.approx([4, 2, 6])
        assert [fd.assemble(1 * dx(lps.tags(read)[name], domain=read)) for name in ("air", "fluid")] == pytest.approx(
            [2, 2]
        )


@pytest.mark.slow
@pytest.mark.mpi
def test_mixed_cells_in_millimetres():
    mesh = lps.refine(lps.read_mesh(SAMPLES / "mixed.geo", scale=1e-3))
    sizes = [boundary_size(mesh, name) for name in ("inlet", "outlet", "walls")]
    assert [*sizes, fd.assemble(1 * ds(mesh))] == pytest.approx([1e-6, 1e-6, 12e-6, 14e-6])
    assert fd.assemble(1 * dx(lps.tags(mesh)["porous"], domain=mesh)) * 1e9 == pytest.approx(1)


@pytest.mark.mpi
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_periodic_file_with_a_curved_hole_and_mixed_cells(folder, version):
    text = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, 0.5, 0, 0.25};
    BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Mesh.MeshSizeMax = 0.17;
    Periodic Curve{Curve In BoundingBox{1.9, -1, -1, 3, 2, 1}} = {Curve In BoundingBox{-1, -1, -1, 0.1, 2, 1}}
        Translate{2, 0, 0};
    Physical Curve("hole") = Curve In BoundingBox{0.5, 0.1, -1, 1.5, 0.9, 1}; Physical Surface("fluid") = {3};
    Physical Curve("all") = Curve{:}; // or MSH 2.2 would leave out the periodic nodes
    """
    options = {"ElementOrder": 2, "MshFileVersion": version, "RecombineAll": 1, "RecombinationAlgorithm": 0}
    path = script(folder, text)
    on_root(COMM, lambda: saved_by_gmsh(path, folder / "mesh.msh", **options))
    mesh = lps.refine(lps.read_mesh(folder / "mesh.msh"))
    sizes = [fd.assemble(1 * dx(mesh)), fd.assemble(1 * ds(mesh)), boundary_size(mesh, "hole")]
    assert sizes == pytest.approx([2 - np.pi / 16, 4 + np.pi / 2, np.pi / 2], abs=5e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"scale": 0}, "scale must be"),
        ({"scale": "mm"}, "scale must be"),
        ({"join": "yes"}, "join must be"),
        ({"tag_files": "tags.xml"}, "has its tags in the file"),
    ],
)
def test_a_wrong_keyword_is_refused_on_every_rank(keywords, cause):
    with pytest.raises(lps.InputError, match=cause):
        lps.read_mesh(SAMPLES / "duct.su2", **keywords)


def pipe_with_prism_layers(path):
    """Write a pipe of radius 5 and length 10, whose core Gmsh fills, with three layers of prisms at its wall."""
    import meshio

    core = path.with_name("core.geo")
    core.write_text('SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 10, 0, 0, 4}; Mesh.MeshSizeMin = 2;\n')
    mesh = meshio.read(saved_by_gmsh(core, path.with_name("core.msh"), MeshSizeMax=2), "gmsh")
    count, triangles = len(mesh.points), mesh.get_cells_type("triangle")
    points = np.concatenate([mesh.points * (1, radius / 4, radius / 4) for radius in (4, 4.55, 4.85, 5)])
    at_end = [np.isclose(points[triangles, 0], end).all(axis=1) for end in (0, 10)]
    side = triangles[~at_end[0] & ~at_end[1]]
    prisms = np.concatenate([np.hstack([side, side + count]) + layer * count for layer in range(3)])
    faces = prisms[:, [[0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]]].reshape(-1, 4)
    lines = ["NDIME= 3", f"NPOIN= {len(points)}", *(" ".join(map(str, point)) for point in points)]

    def listed(keyword, *blocks):
        rows = [" ".join(map(str, (kind, *row))) for kind, block in blocks for row in block]
        return [f"{keyword}= {len(rows)}", *rows]

    lines += [*listed("NELEM", (10, mesh.get_cells_type("tetra")), (13, prisms)), "NMARK= 3"]
    for name, end, is_at_end in zip(("inlet", "outlet"), (0, 10), at_end, strict=True):
        rim = faces[np.isclose(points[faces, 0], end).all(axis=1)]
        lines += [f"MARKER_TAG= {name}", *listed("MARKER_ELEMS", (5, triangles[is_at_end]), (9, rim))]
    path.write_text("\n".join([*lines, "MARKER_TAG= wall", *listed("MARKER_ELEMS", (5, side + 3 * count))]))


@pytest.mark.mpi
@pytest.mark.slow
def test_poiseuille_flow_in_a_pipe_with_prism_layers(folder):
    radius, length, speed, nu = 5e-3, 1e-2, 0.01, 1e-6

    def onto_wall(points):
        return np.column_stack([points[:, 0], radius * points[:, 1:] / np.hypot(*points[:, 1:].T)[:, None]])

    on_root(COMM, lambda: pipe_with_prism_layers(folder / "pipe.su2"))
    mesh = lps.refine(lps.read_mesh(folder / "pipe.su2", scale=1e-3), curves={"wall": onto_wall})
    space, tags = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 2), lps.tags(mesh)
    _, y, z = fd.SpatialCoordinate(mesh)
    inflow = fd.as_vector([2 * speed * (1 - (y**2 + z**2) / radius**2), 0, 0])
    bcs = [fd.DirichletBC(space.sub(0), inflow, tags["inlet"]), fd.DirichletBC(space.sub(0), 0, tags["wall"])]
    flow = lps.NavierStokes(fd.Function(space), nu=nu, bcs=bcs)
    lps.solve_steady(flow, preset="multigrid")
    inlet, outlet = (fd.assemble(flow.pressure * ds(tags[end])) / (np.pi * radius**2) for end in ("inlet", "outlet"))
    assert inlet - outlet == pytest.approx(8 * nu * speed * length / radius**2, rel=0.01)


@pytest.mark.parametrize(
    ("name", "options", "lines"),
    [
        (
            "duct.su2",
            [],
            ["cells: 4 triangles, 6 vertices", "x from 0 to 2, y from 0 to 1", "3 walls: 4 facets, length 4"],
        ),
        ("mixed.geo", ["--scale", "0.001"], ["volume: 3e-09", "8 porous: 48 cells, volume 1e-09", "area 1.2e-05"]),
    ],
)
def test_the_command_describes_and_draws_a_mesh(folder, capsys, name, options, lines):
    assert main(["mesh", str(SAMPLES / name), "--file", str(folder / "mesh.png"), *options]) == 0
    printed = capsys.readouterr().out
    assert [line for line in [*lines, "worst cells"] if line not in printed] == []
    blue = np.abs(imread(folder / "mesh.png")[..., :3] - np.array([31, 119, 180]) / 255).max(axis=2) < 0.01
    assert blue.sum() > 50  # the first boundary's colour


@pytest.mark.slow
def test_the_command_takes_a_name_as_text_and_refuses_a_broken_file(folder):
    text = (SAMPLES / "duct.su2").read_text().replace("inlet", r"_$\in{let$")
    assert r"1 _$\in{let$: 1 facets" in run(*CLI, "mesh", script(folder, text, "a.su2"), cwd=folder)
    assert (folder / "a-boundaries.png").exists()
    assert "truncated" in run(*CLI, "mesh", script(folder, text[:90], "a.su2"), cwd=folder, status=2)
