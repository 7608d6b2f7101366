"""Meshes that have moved, points near a boundary, and curved walls with thin or small cells behind them."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, as_vector, dx
from problems import cavity, coarse_mesh, flow_space, near, with_tags

import firedrake_lps as lps
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.patches import cell_jacobians, reference_cell

pytestmark = pytest.mark.mpi
SLOW = pytest.mark.slow


def stretch(points):
    points[:] = 3 * points ** np.array([1.0, 1.5]) + 0.25


@pytest.mark.parametrize("keeps_array", [False, True])
def test_a_probe_stays_where_it_is_when_the_mesh_moves(keeps_array):
    mesh = coarse_mesh("triangle", 4)
    f, x, array = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh), mesh.coordinates.dat.data
    probe = lps.Probe(as_vector([f, f.dx(0), x[0]]), (0.5, 0.5))
    probe()
    f.interpolate(x[0])
    (array if keeps_array else mesh.coordinates.dat.data)[:, 0] *= 2
    assert probe() == pytest.approx([0.25, 0.5, 0.5])
    mesh.coordinates.dat.data[:] += 0.55
    for _ in range(2):
        with pytest.raises(lps.InputError, match="outside the mesh"):
            probe()


@SLOW
@pytest.mark.parametrize(("pair", "preset"), [("2/1", "direct"), ("2/2", "multigrid")])
def test_a_model_on_a_moved_mesh_is_that_on_a_new_one(pair, preset):
    found = []
    for moves_later in (False, True):
        mesh = lps.refine(coarse_mesh("quadrilateral", 4), 2)
        if not moves_later:
            stretch(mesh.coordinates.dat.data)
        flow = cavity(16, pair, nu=0.1, mesh=mesh)
        stepper = lps.TimeStepper(flow, lps.ImplicitEuler(), 0.5, rtol=1e-10, preset=preset)
        readers = [lps.BoundaryTorque(stepper, 3), lps.Probe(flow.pressure, (0.6, 0.7)), lps.BoundaryFlux(flow, 1)]
        stepper.advance()
        [read() for read in readers]
        if moves_later:
            stretch(mesh.coordinates.dat.data)
        flow.state.zero()
        stepper.advance()
        values = [*(read() for read in readers), *flow.diagnostics().values(), fd.assemble(flow.pressure * dx)]
        found.append(np.array(values))
    assert found[1] == pytest.approx(found[0], rel=1e-7, abs=1e-10)
    assert stepper.preset == preset


@SLOW
def test_a_mesh_that_moves_in_a_run_is_of_first_order_with_its_velocity_in_the_wind():
    errors = []
    for steps in (8, 16, 32):
        mesh, t = coarse_mesh("quadrilateral", 2), fd.Constant(0.0)
        space, x, first = (
            fd.FunctionSpace(mesh, "CG", 2),
            fd.SpatialCoordinate(mesh),
            mesh.coordinates.dat.data_ro.copy(),
        )
        u, exact = fd.Function(space), x[0] ** 2 + 2 * t
        model = lps.ConvectionDiffusion(
            u.interpolate(exact), nu=1, wind=-x, bcs=DirichletBC(space, exact, (1, 2)), time=t
        )
        stepper = lps.TimeStepper(model, lps.CrankNicolson(), 0.5 / steps, rtol=1e-10)
        for _ in range(steps):
            mesh.coordinates.dat.data[:] = first * np.exp(stepper.t + stepper.dt)
            stepper.advance()
        errors.append(lps.error_norm(exact, u))
    assert lps.fitted_order([4, 2, 1], errors) == pytest.approx(1, abs=0.1)


def position(mesh):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.SpatialCoordinate(mesh))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", pytest.param("tetrahedron", marks=SLOW)])
@pytest.mark.parametrize("unit", [1, 1e-5])
def test_a_probe_is_refused_just_outside_a_straight_wall(shape, unit):
    mesh = coarse_mesh(shape, 3)
    mesh.coordinates.dat.data[:] *= unit
    f, rest = position(mesh), [0.5] * (mesh.geometric_dimension - 2)
    inside = unit * np.array([(1, 0.4, *rest), (0, 0, *rest), (1 + 1e-6, 1, *rest)])
    assert lps.Probe(f, inside)() / unit == pytest.approx(inside / unit, abs=1e-9)
    for point in ((1.1, 0.5), (1.005, 0.5), (0.5, -0.01), (1.01, 1.01)):
        with pytest.raises(lps.InputError, match="outside the mesh"):
            lps.Probe(f, unit * np.array([*point, *rest]))


def circle(radius):
    def onto(points):
        return np.column_stack([radius * points[:, :2] / np.hypot(*points[:, :2].T)[:, None], points[:, 2:]])

    return onto


def ring(radii, shape="quadrilateral", count=12, comm=None):
    """Tag 1 is inside, 2 outside, and in space 3 is the ends."""
    angles = 2 * np.pi * np.arange(count) / count
    points = [(r * np.cos(angle), r * np.sin(angle)) for r in radii for angle in angles]
    pairs = itertools.product(range(0, count * (len(radii) - 1), count), range(count))
    cells = np.array([(i + j, i + count + j, i + count + (j + 1) % count, i + (j + 1) % count) for i, j in pairs])
    if shape == "triangle":
        cells = np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])
    if shape == "hexahedron":
        cells = np.hstack([cells[:, [0, 3, 2, 1]], cells + len(points)])
        points = [(*point, z) for z in (0, 0.7) for point in points]

    def tag(middle):
        return 3 if len(middle) == 3 and not 0.1 < middle[2] < 0.6 else 1 if np.hypot(*middle[:2]) < radii[0] else 2

    if shape == "hexahedron":
        return lps.mesh_from_arrays(points, cells, tag)
    limit = np.cos(np.pi / count) * (radii[0] + radii[-1]) / 2
    return lps.mesh_from_arrays(points, cells, lambda middle: 1 if np.hypot(*middle) < limit else 2, comm=comm)


@pytest.mark.parametrize("curves", [None, {1: circle(1), 2: circle(2)}])
def test_a_point_on_a_curved_wall_is_found_though_the_mesh_falls_short_of_it(curves):
    f, angles = position(lps.refine(ring([1, 1.5, 2]), curves=curves)), np.linspace(0, 6, 23)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    for radius in (1, 2):
        assert lps.Probe(f, radius * points)() == pytest.approx(radius * points, abs=1e-9)
    for radius in (2.02, 0.99) if curves else (2.1, 0.9):
        with pytest.raises(lps.InputError, match="outside the mesh"):
            lps.Probe(f, radius * points[0])


def least_jacobian_ratio(mesh):
    """The least, over all cells, of the Jacobian's smallest value over its largest, with their signs."""
    points = reference.lattice(reference_cell(mesh), 13 if mesh.geometric_dimension == 2 else 7).points
    values = np.linalg.det(cell_jacobians(mesh, points, np.arange(mesh.cell_set.size)))
    values *= np.sign(values.mean(axis=1, keepdims=True))
    return min(mesh.comm.allgather((values.min(axis=1) / values.max(axis=1)).min(initial=1)))


THIN = [1, 1 + 1e-5, 1.001, 1.01, 1.05, 1.3, 2]


@SLOW
@pytest.mark.parametrize(
    ("radii", "shape"),
    [
        (THIN, "quadrilateral"),
        (THIN, "triangle"),
        ([1, 1.002, 1.005, 1.01], "quadrilateral"),
        (THIN, "hexahedron"),
    ],
)
def test_thin_layers_follow_their_curved_wall(radii, shape):
    mesh = lps.refine(ring(radii, shape), 2, curves={1: circle(1), 2: circle(radii[-1])})
    height = 0.7 if shape == "hexahedron" else 1
    assert fd.assemble(1 * dx(mesh, degree=6)) == pytest.approx(np.pi * height * (radii[-1] ** 2 - 1), rel=1e-5)
    for level in (mesh, lps.parent_mesh(mesh)):
        assert least_jacobian_ratio(level) > 0.1
    if shape == "hexahedron":
        z = fd.SpatialCoordinate(mesh)[2]
        assert fd.assemble(abs(z * (0.7 - z)) * fd.ds(3)) < 1e-12


@SLOW
def test_a_locally_refined_wall_is_curved():
    mesh = ring([1, 1.4, 2], "triangle", 8)
    for _ in range(5):
        x = fd.SpatialCoordinate(mesh)
        marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.dot(x, x) < 1.3, 1, 0))
        mesh = mesh.refine_marked_elements(marks)
    mesh = lps.refine(mesh, curves={1: circle(1), 2: circle(2)})
    assert fd.assemble(1 * dx(mesh, degree=6)) == pytest.approx(3 * np.pi, rel=1e-4)
    assert least_jacobian_ratio(mesh) > 0.1


def test_a_mesh_that_needs_no_layers_moves_only_its_wall():
    curved, straight = (lps.refine(ring([1, 1.5, 2]), curves=c, degree=2) for c in ({1: circle(1)}, None))
    for mesh in (curved, straight):
        x = fd.SpatialCoordinate(mesh)
        outer = fd.conditional(fd.dot(x, x) > 1.45**2, 1, 0)
        assert fd.assemble(outer * dx(degree=0)) == pytest.approx(3 * (2**2 - 1.5**2))


def test_curves_that_no_mesh_can_follow_are_refused():
    coated = with_tags(ring([1, 1.01, 2]), {5: lambda x, y: near(np.hypot(x, y), 1.01)})
    for mesh, curve in ((coated, circle(1)), (ring([1, 1.5, 2]), circle(2.5))):
        with pytest.raises(lps.InputError, match=r"turn the cell near \(.*\) inside out"):
            lps.refine(mesh, curves={1: curve})
    assert least_jacobian_ratio(lps.refine(coated, curves={1: circle(1), 5: circle(1.01)})) > 0.1
    with pytest.raises(lps.InputError, match="a finite point for each row"):
        lps.refine(coated, curves={1: lambda points: np.nan * points})


@SLOW
def test_a_run_on_curved_layers_resumes_from_one_rank_on_all(folder):
    for comm, t_end in ((fd.COMM_SELF, 2e3), (fd.COMM_WORLD, 3e3)):
        if comm is fd.COMM_WORLD or fd.COMM_WORLD.rank == 0:
            mesh = lps.refine(ring(THIN, "triangle", comm=comm), curves={1: circle(1), 2: circle(2)})
            space, (x, y) = flow_space(mesh, "2/1"), fd.SpatialCoordinate(mesh)
            bcs = [DirichletBC(space.sub(0), as_vector([-y, x]), 1), DirichletBC(space.sub(0), 0, 2)]
            stepper = lps.TimeStepper(lps.Stokes(fd.Function(space), nu=1, bcs=bcs), lps.ImplicitEuler(), 1e3)
            lps.run(stepper, t_end, folder, resume=True, fields_every=0, progress=False)
        fd.COMM_WORLD.barrier()
    assert lps.BoundaryTorque(stepper, 1)() == pytest.approx(-16 * np.pi / 3, rel=5e-3)
