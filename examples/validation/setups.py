"""Meshes and problems that several scripts use."""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
import published
from firedrake import as_vector, cos, div, dot, grad, pi, sin

import firedrake_lps as lps


def gmsh_mesh(draw):
    """Mesh the plane geometry that `draw(gmsh)` makes. Each boundary curve's own number is its tag."""
    import gmsh

    with tempfile.TemporaryDirectory() as folder:
        path = Path(fd.COMM_WORLD.bcast(folder), "mesh.msh")
        if fd.COMM_WORLD.rank == 0:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            draw(gmsh)
            for dimension, tag in gmsh.model.getEntities(1) + gmsh.model.getEntities(2):
                gmsh.model.addPhysicalGroup(dimension, [tag], tag)
            gmsh.model.mesh.generate(2)
            gmsh.write(str(path))
            gmsh.finalize()
        return lps.read_mesh(path)


def unstructured_square(size, *, quadrilateral=False):
    def draw(gmsh):
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        options = {"MeshSizeMin": size, "MeshSizeMax": size, "Algorithm": 5, "RecombineAll": quadrilateral}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)

    return gmsh_mesh(draw)


def uniform_square(cells, *, quadrilateral=True):
    return fd.MeshHierarchy(fd.UnitSquareMesh(cells // 2, cells // 2, quadrilateral=quadrilateral), 1)[-1]


def mean_size(mesh):
    """The side of a square with a cell's mean area. Gmsh meets a requested size only roughly."""
    return fd.FunctionSpace(mesh, "DG", 0).dim() ** -0.5


def flow_state(mesh, degrees):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", degrees[0]) * fd.FunctionSpace(mesh, "CG", degrees[1]))


def smooth_solution(mesh):
    """The solution of Lube, Rapin and Loewe (4.1), which is Gelhard et al.'s P1."""
    x, y = fd.SpatialCoordinate(mesh)
    return as_vector([sin(pi * x), -pi * y * cos(pi * x)]), sin(pi * x) * cos(pi * y)


def solve_oseen(mesh, degrees, exact, stabilization, *, nu, reaction, quadrature_degree=None):
    """Solve the Oseen problem whose solution and wind are `exact`."""
    (u, p), z, nu, reaction = exact, flow_state(mesh, degrees), fd.Constant(nu), fd.Constant(reaction)
    flow = lps.Oseen(
        z,
        nu=nu,
        wind=u,
        reaction=reaction,
        forcing=-nu * div(grad(u)) + dot(grad(u), u) + reaction * u + grad(p),
        bcs=fd.DirichletBC(z.function_space().sub(0), u, "on_boundary"),
        stabilization=stabilization,
        quadrature_degree=quadrature_degree,
    )
    lps.solve_steady(flow, rtol=1e-11, preset="direct")
    return flow


def flow_errors(flow, exact):
    u, p = exact
    errors = {norm: lps.error_norm(u, flow.velocity, norm) for norm in ("H1", "L2", "div")}
    return errors | {"p": lps.error_norm(p, flow.pressure, remove_mean=True)}


def profile_error(velocity):
    """The largest distance from Botella and Peyret's centre-line velocities at Re = 1000."""
    (y, u), (x, v) = published.BOTELLA_PEYRET_U.T, published.BOTELLA_PEYRET_V.T
    points = np.vstack([np.column_stack([np.full_like(y, 0.5), y]), np.column_stack([x, np.full_like(x, 0.5)])])
    values = lps.Probe(velocity, points)()
    return max(np.abs(values[: len(y), 0] - u).max(), np.abs(values[len(y) :, 1] - v).max())


def on_grid(expression, lower=(0, 0), upper=(1, 1), counts=(161, 161)):
    """Return x, y and the values on a rectangular grid, for contour plots."""
    x, y = (np.linspace(a, b, n) for a, b, n in zip(lower, upper, counts, strict=True))
    return x, y, lps.Probe(expression, np.stack(np.meshgrid(x, y), axis=-1))()
