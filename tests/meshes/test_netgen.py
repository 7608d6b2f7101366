"""Netgen's meshes: their names, and the hierarchy that follows their geometry."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, dot
from problems import flow_space

import firedrake_lps as lps
from firedrake_lps.parallel import on_root

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def netgen_mesh(dimension, size, **flags):
    """The shell between the radii 1 and 2."""
    from netgen import occ

    if dimension == 2:
        inner, outer = (occ.WorkPlane().Circle(radius).Face() for radius in (1, 2))
        inner.edges.name, outer.edges.name = "inner", "outer wall"
    else:
        inner, outer = (occ.Sphere((0, 0, 0), radius) for radius in (1, 2))
        inner.faces.name, outer.faces.name = "inner", "outer wall"
    return fd.Mesh(occ.OCCGeometry(outer - inner, dim=dimension).GenerateMesh(maxh=size), netgen_flags=flags)


def turning_core(mesh):
    space, x, tags = flow_space(mesh, "2/1"), fd.SpatialCoordinate(mesh), lps.tags(mesh)
    rigid = as_vector([-x[1], x[0], 0][: len(x)])
    bcs = [fd.DirichletBC(space.sub(0), rigid, tags["inner"]), fd.DirichletBC(space.sub(0), 0, tags["outer wall"])]
    outermost = 2 ** len(x)
    exact = rigid * (outermost / dot(x, x) ** (len(x) / 2) - 1) / (outermost - 1)
    return lps.Stokes(fd.Function(space), nu=0.5, bcs=bcs, stress="symmetric"), exact


def test_couette_flow_on_the_curved_hierarchy_has_its_torque_and_order():
    errors = []
    for mesh in fd.MeshHierarchy(netgen_mesh(2, 0.6, degree=2), 2).meshes[1:]:
        flow, exact = turning_core(mesh)
        lps.solve_steady(flow, preset="multigrid")
        errors.append(lps.error_norm(exact, flow.velocity))
    assert lps.fitted_order([2, 1], errors) > 2.8
    assert lps.BoundaryTorque(flow, "inner")() == pytest.approx(-8 * np.pi / 3, rel=1e-4)


def test_a_turning_sphere_has_its_torque():
    flow, _ = turning_core(fd.MeshHierarchy(netgen_mesh(3, 1.0, degree=2), 2)[-1])
    lps.solve_steady(flow, rtol=1e-4)
    assert lps.BoundaryTorque(flow, "inner")() == pytest.approx([0, 0, -32 * np.pi / 7], abs=0.05)


@pytest.mark.parametrize("refined", [lambda mesh: mesh, lps.refine, lambda mesh: fd.MeshHierarchy(mesh, 2)[-1]])
def test_names_and_curves_survive_refinement_and_a_resume(folder, refined):
    def run(t_end, output):
        mesh = refined(netgen_mesh(2, 0.6, degree=2))
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        model = lps.ConvectionDiffusion(u, nu=1, wind=(0, 0), neumann={"inner": 1.0})
        lps.run(lps.TimeStepper(model, lps.BDF2(), 0.1), t_end, folder / output, resume=True, progress=False)
        return mesh, fd.assemble(u * fd.dx)

    run(0.1, "run")
    mesh, heat = run(0.2, "run")
    assert heat == pytest.approx(0.4 * np.pi, rel=1e-3)
    with fd.CheckpointFile(str(folder / "run/checkpoints/step_00000002.h5"), "r") as file:
        assert lps.tags(file.load_mesh(mesh.name)) == lps.tags(mesh)
    assert {"inner", "outer wall"} <= lps.tags(mesh).keys()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_file_that_this_version_of_netgen_saves(folder, dimension):
    def save():
        from netgen import occ

        duct = occ.Rectangle(3, 1).Face() if dimension == 2 else occ.Box((0, 0, 0), (3, 1, 1))
        sides = duct.edges if dimension == 2 else duct.faces
        sides.name = "walls"
        sides.Min(occ.X).name = "inlet"
        occ.OCCGeometry(duct, dim=dimension).GenerateMesh(maxh=0.7).Save(str(folder / "duct.vol.gz"))

    on_root(fd.COMM_WORLD, save)
    mesh = lps.read_mesh(folder / "duct.vol.gz")
    sizes = [fd.assemble(1 * fd.ds(lps.tags(mesh)[name], domain=mesh)) for name in ("inlet", "walls")]
    assert sizes == pytest.approx([1, 7 if dimension == 2 else 13])
