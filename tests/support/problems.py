"""Meshes, spaces and manufactured problems that several test files use."""

from functools import cache

import firedrake as fd
from firedrake import as_vector, cos, div, dot, grad, pi, sin

import firedrake_lps as lps
from firedrake_lps.meshes.tags import give_names

REGIONS = {"fluid": 11, "solid": 12, "porous": 13}


def coarse_mesh(shape, n, comm=fd.COMM_WORLD):
    if shape in ("triangle", "quadrilateral"):
        return fd.UnitSquareMesh(n, n, quadrilateral=shape == "quadrilateral", comm=comm)
    return fd.UnitCubeMesh(n, n, n, hexahedral=shape == "hexahedron", comm=comm)


@cache
def unit_mesh(shape, n, levels=1):
    """A unit square or cube with n cells per side that has `levels` coarser levels."""
    return fd.MeshHierarchy(coarse_mesh(shape, n >> levels), levels)[-1]


def element(mesh, name):
    """'2' is Lagrange of degree 2, '2b' is enriched, '2s' has the Stokes bubbles, and '2a' is barycentrically split."""
    degree, kind = int(name[0]), name[1:]
    if kind in ("b", "s"):
        return lps.enriched_element(mesh, degree, projection_degree=degree - (1 if kind == "b" else 2))
    return fd.FiniteElement("CG", mesh.ufl_cell(), degree, variant="alfeld" if kind == "a" else None)


def flow_space(mesh, pair):
    velocity, pressure = (element(mesh, name) for name in pair.split("/"))
    return fd.VectorFunctionSpace(mesh, velocity) * fd.FunctionSpace(mesh, pressure)


def smooth_flow(mesh):
    x = fd.SpatialCoordinate(mesh)
    if len(x) == 2:
        return as_vector([sin(x[0] + 1) * sin(2 * x[1]) * 2, cos(x[0] + 1) * cos(2 * x[1])]), sin(2 * x[0]) * cos(x[1])
    return as_vector([sin(2 * x[1]), cos(2 * x[2]), sin(x[0] + x[1])]), sin(2 * x[0]) * cos(x[1] + x[2])


def manufactured(equation, mesh, name, stabilization, nu, exact=None, reaction=1.0, **keywords):
    """Return a steady model and its exact fields. `name` is an element, or a pair such as '2/1'."""
    x = fd.SpatialCoordinate(mesh)
    wind = as_vector([1 + x[1], 1 - x[0] / 2, 0.5][: len(x)])
    nu = fd.Constant(nu) if isinstance(nu, float) else nu
    keywords |= {"nu": nu, "reaction": reaction, "stabilization": stabilization}
    if equation == "scalar":
        (u,) = exact or (sin(pi * x[0]) * cos(2 * x[1]),)
        state = fd.Function(fd.FunctionSpace(mesh, element(mesh, name)))
        forcing = -div(nu * grad(u)) + dot(wind, grad(u)) + reaction * u
        bcs = fd.DirichletBC(state.function_space(), u, "on_boundary")
        return lps.ConvectionDiffusion(state, wind=wind, forcing=forcing, bcs=bcs, **keywords), (u,)
    u, p = exact or smooth_flow(mesh)
    state = fd.Function(flow_space(mesh, name))
    keywords["bcs"] = fd.DirichletBC(state.function_space().sub(0), u, "on_boundary")
    forcing = -div(nu * grad(u)) + grad(p) + reaction * u
    if equation == "stokes":
        return lps.Stokes(state, forcing=forcing, **keywords), (u, p)
    if equation == "oseen":
        return lps.Oseen(state, wind=wind, forcing=forcing + dot(grad(u), wind), **keywords), (u, p)
    return lps.NavierStokes(state, forcing=forcing + dot(grad(u), u), **keywords), (u, p)


def cavity(n, pair="2/2", nu=1e-2, shape="quadrilateral", levels=1, mesh=None, **keywords):
    mesh = unit_mesh(shape, n, levels) if mesh is None else mesh
    space, dimension = flow_space(mesh, pair), mesh.geometric_dimension
    walls = [tag for tag in range(1, 2 * dimension + 1) if tag != 4]
    lid = fd.Constant([1, 0, 0][:dimension])
    bcs = [fd.DirichletBC(space.sub(0), lid, 4), fd.DirichletBC(space.sub(0), 0, walls)]
    return lps.NavierStokes(fd.Function(space), nu=fd.Constant(nu), bcs=bcs, **keywords)


def distance(a, b):
    """The largest difference between the values of two Functions, relative to the first's largest value."""
    with a.dat.vec_ro as x, b.dat.vec_ro as y:
        return (x - y).norm(3) / x.norm(3)


def with_tags(mesh, where):
    """Tag the facets of a new mesh, inner ones too, whose vertices all satisfy `where[tag](x, y, ...)`."""
    plex = mesh.topology_dm
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    for facet in range(*plex.getHeightStratum(1)):
        vertices = plex.vecGetClosure(section, coordinates, facet).reshape(-1, mesh.geometric_dimension)
        for tag, holds in where.items():
            if all(holds(*vertex) for vertex in vertices):
                plex.setLabelValue("Face Sets", facet, tag)
    for name in ("exterior_facets", "interior_facets"):  # which list the tags that they know
        vars(mesh.topology).pop(name, None)
    return mesh


def near(a, b):
    return abs(a - b) < 1e-9


def warned(caplog, words):
    """Whether the first rank, which alone speaks, has logged these words."""
    return fd.COMM_WORLD.bcast(words in caplog.text)


def with_regions(mesh, where):
    """Tag each cell of a new mesh with `where(x, y, ...)` at its centre, and name the tags after REGIONS."""
    plex = mesh.topology_dm
    plex.createLabel("Cell Sets")
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    for cell in range(*plex.getHeightStratum(0)):
        centre = plex.vecGetClosure(section, coordinates, cell).reshape(-1, mesh.geometric_dimension).mean(axis=0)
        plex.setLabelValue("Cell Sets", cell, REGIONS[where(*centre)])
    give_names(mesh, {(0, number): name for name, number in REGIONS.items()})
    return mesh


def scalar_flow_space(mesh, elements):
    """'2/1/2' has the velocity's, the pressure's and then each scalar's element."""
    velocity, *others = (element(mesh, name) for name in elements.split("/"))
    return fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, velocity), *(fd.FunctionSpace(mesh, e) for e in others)])


def heated_cavity(mesh, elements, ra, pr=0.71, scalars=(), heat=None, **keywords):
    """Return the flow between a hot left and a cold right wall, and its diffusivity."""
    space, diffusivity = scalar_flow_space(mesh, elements), (ra * pr) ** -0.5
    bcs = [fd.DirichletBC(space.sub(0), 0, "on_boundary")]
    bcs += [fd.DirichletBC(space.sub(2), 0.5, 1), fd.DirichletBC(space.sub(2), -0.5, 2)]
    upwards = (0, 1, 0)[: mesh.geometric_dimension]
    heat = lps.Scalar("temperature", **{"diffusivity": fd.Constant(diffusivity), "buoyancy": upwards} | (heat or {}))
    nu = fd.Constant(pr * diffusivity)
    return lps.NavierStokes(fd.Function(space), nu=nu, scalars=[heat, *scalars], bcs=bcs, **keywords), diffusivity
