"""Gmsh files as Gmsh saves them, and refinement that keeps the geometry."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx

import firedrake_lps as lps

pytestmark = pytest.mark.mpi
COMM = fd.COMM_WORLD
INLET = 101


def write_mesh(
    path, shape, *, version=4.1, binary=False, groups=("inlet", "domain"), edit=None, periodic=False, **options
):
    """Save the unit square or cube, whose side x = 0 is the inlet."""
    import gmsh

    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        dimension, occ = 2 if shape in ("triangle", "quadrilateral") else 3, gmsh.model.occ
        occ.addRectangle(0, 0, 0, 1, 1) if dimension == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        inlet = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 1.1, dimension - 1)
        known = {"inlet": (dimension - 1, [inlet[0][1]], INLET), "domain": (dimension, [1], 500), "point": (0, [1], 7)}
        for axis in range(dimension) if periodic else ():
            low, high = (np.eye(3)[axis] * side for side in (0, 1))
            (_, first), (_, second) = (
                gmsh.model.getEntitiesInBoundingBox(*(at - 0.1), *(1.1 - np.eye(3)[axis] + at), dimension - 1)[0]
                for at in (low, high)
            )
            shift = np.eye(4)
            shift[axis, 3] = 1
            gmsh.model.mesh.setPeriodic(dimension - 1, [second], [first], shift.ravel())
        for name in groups:
            gmsh.model.addPhysicalGroup(*known[name], name=f"{name} é")
        settings = {
            "MshFileVersion": version,
            "Binary": binary,
            "MeshSizeMin": 0.5,
            "MeshSizeMax": 0.5,
            "FirstNodeTag": 40,
        }
        settings |= {"RecombineAll": shape == "quadrilateral"}
        if shape == "hexahedron":
            gmsh.model.mesh.setTransfiniteAutomatic()
        for name, value in (settings | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        gmsh.finalize()
        if edit:
            path.write_bytes(edit(path.read_bytes()))
    COMM.barrier()
    return path


def windows(contents):
    return b"\xef\xbb\xbf" + contents.replace(b"\n", b"\r\n")


def utf16(contents):
    return contents.decode().replace("\n", "\r\n").encode("utf-16")


def old_macintosh(contents):
    return contents.replace(b"\n", b"\r")


def commented(contents):
    return contents.replace(b"$Nodes", b"$Comments\nby hand\n$EndComments\n$Nodes")


def solution_error(coarse):
    mesh = lps.refine(coarse)
    u, x = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)[0]
    kappa, v = lps.Fluctuation(mesh, 0), fd.TestFunction(u.function_space())
    form = (u.dx(0) - 1) * v.dx(0) * dx + kappa.inner(fd.grad(u), fd.grad(v), 0.1) + (u - x) * v * dx
    lps.solve(form == 0, u, fd.DirichletBC(u.function_space(), 0, INLET))
    return lps.error_norm(x, u)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_way_of_saving_gives_the_same_mesh(folder, shape):
    ways = [{"version": v, "binary": b} for v in (2.2, 4.1) for b in (False, True)]
    ways += [{"version": 2.2, "edit": windows}, {"edit": windows}, {"groups": ("inlet", "domain", "point")}]
    ways += [{"groups": ("inlet",), "SaveAll": 1}, {"SaveParametric": 1}]
    ways += [{"edit": edit} for edit in (utf16, old_macintosh, commented)]
    meshes = [lps.read_mesh(write_mesh(folder / f"maillage à {i}.msh", shape, **way)) for i, way in enumerate(ways)]
    assert {mesh.ufl_cell().cellname for mesh in meshes} == {shape}
    assert len({fd.FunctionSpace(mesh, "DG", 0).dim() for mesh in meshes}) == 1
    for mesh in meshes:
        assert [fd.assemble(1 * measure) for measure in (dx(mesh), ds(INLET, domain=mesh))] == pytest.approx([1, 1])
    assert solution_error(meshes[4]) < 1e-12


@pytest.mark.parametrize("shape", ["triangle", "tetrahedron"])
@pytest.mark.parametrize(("version", "binary"), [(2.2, False), (2.2, True), (4.1, True)])
def test_a_periodic_file_gives_a_mesh_with_no_boundary(folder, shape, version, binary):
    sizes = {"MeshSizeMin": 0.2, "MeshSizeMax": 0.2, "groups": ("domain",), "SaveAll": 1}
    mesh = lps.read_mesh(write_mesh(folder / "box.msh", shape, version=version, binary=binary, periodic=True, **sizes))
    assert [fd.assemble(1 * measure(mesh)) for measure in (dx, ds)] == pytest.approx([1, 0])


@pytest.mark.parametrize("size", [1e-13, 1e13])
def test_a_plane_mesh_is_plane_in_any_units(folder, size):
    mesh = lps.read_mesh(write_mesh(folder / "scaled.msh", "triangle", ScalingFactor=size))
    assert (mesh.geometric_dimension, fd.assemble(1 * dx(mesh)) / size**2) == (2, pytest.approx(1))


@pytest.mark.parametrize(
    ("cause", "way"),
    [
        ("truncated", {"edit": lambda contents: contents[: len(contents) // 2]}),
        ("is empty", {"edit": lambda _: b""}),
        ("not a Gmsh mesh", {"edit": lambda _: b"Point(1) = {0, 0, 0};"}),
        ("no surface or volume cells", {"groups": ("inlet",)}),
    ],
)
def test_a_bad_file_is_refused_by_cause(folder, cause, way):
    with pytest.raises(lps.InputError, match=cause):
        lps.read_mesh(write_mesh(folder / "bad.msh", "triangle", **way))


def test_a_missing_file_is_named(folder):
    with pytest.raises(lps.InputError, match=r"absent\.msh: No such file"):
        lps.read_mesh(folder / "absent.msh")


def test_grading_survives_refinement():
    coarse = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    coarse.coordinates.dat.data[:] **= 2
    mesh = lps.refine(coarse, 2)
    found = np.unique(np.concatenate(COMM.allgather(mesh.coordinates.dat.data_ro[:, 0])).round(12))
    assert found == pytest.approx([*np.linspace(0, 0.25, 5), *np.linspace(0.25, 1, 5)[1:]])
    assert lps.refinement_level(mesh) == 2


def test_a_curved_boundary_converges_at_fourth_order():
    onto_circle = {1: lambda points: points / np.linalg.norm(points, axis=1, keepdims=True)}
    meshes = [lps.refine(fd.UnitDiskMesh(0), levels, curves=onto_circle) for levels in (1, 2, 3)]
    errors = [abs(fd.assemble(1 * dx(mesh)) - np.pi) for mesh in meshes]
    assert lps.fitted_order([4, 2, 1], errors) == pytest.approx(4, abs=0.1)
