"""Multigrid against the direct solver."""

import gc

import firedrake as fd
import pytest
import robustness
from problems import cavity, coarse_mesh, distance, flow_space, unit_mesh

import firedrake_lps as lps
from firedrake_lps import backend
from firedrake_lps.solvers import model_solver
from firedrake_lps.solvers.multigrid.block_ilu import NodeBlockILU

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("shape", "pair", "cells"), [("quadrilateral", "2/2", 16), ("hexahedron", "1/1", 8)])
def test_multigrid_agrees_with_the_direct_solver(shape, pair, cells):
    steppers = [
        lps.TimeStepper(
            cavity(cells, pair, 1e-3, shape, levels=2), lps.CrankNicolson(), 0.05, rtol=1e-10, preset=preset
        )
        for preset in ("direct", "multigrid")
    ]
    for stepper in 2 * steppers:
        stepper.advance()
    assert steppers[1].preset == "multigrid"
    assert distance(*(stepper.model.state for stepper in steppers)) < 1e-7


@pytest.mark.slow
def test_multigrid_is_the_default_and_its_iterations_do_not_grow():
    for cells, levels in ((32, 2), (64, 3)):
        stepper = lps.TimeStepper(
            cavity(cells, nu=1e-4, levels=levels), lps.SemiImplicitEuler(), 1.6 / cells, rtol=1e-5
        )
        for _ in range(3):  # the first has no wind, so its preconditioner does not suit the second
            stepper.advance()
        assert stepper.preset == "multigrid"
        assert stepper.statistics.linear_iterations <= 10


@pytest.mark.slow
def test_multigrid_takes_other_smoothers_and_boundary_terms():
    flows = [cavity(16, levels=2) for _ in range(2)]
    flows = [
        lps.NavierStokes(f.state, nu=0.05, bcs=[f.bcs[0], f.bcs[1].reconstruct(sub_domain=(1, 2))], slip=3)
        for f in flows
    ]
    lps.solve_steady(flows[0], rtol=1e-10, preset="multigrid")
    lps.solve_steady(flows[1], rtol=1e-10, preset="multigrid", solver_parameters={"mg_levels_pc_type": "lu"})
    assert distance(flows[0].state, flows[1].state) < 1e-6


def test_a_stalled_multigrid_falls_back_and_says_so(caplog):
    options = {"preset": "multigrid", "solver_parameters": {"ksp_max_it": 1, "ksp_rtol": 1e-9}}
    stepper = lps.TimeStepper(cavity(16, nu=1e-3, levels=2), lps.CrankNicolson(), 0.05, **options)
    stepper.advance()
    assert (stepper.step, stepper.preset) == (1, "direct")
    assert ("multigrid stalled" in caplog.text) == (fd.COMM_WORLD.rank == 0)


def test_another_smoother_without_levels_is_refused():
    with pytest.raises(lps.InputError, match="refined at least twice"):
        lps.solve_steady(cavity(8), preset="multigrid", solver_parameters={"mg_levels_pc_type": "lu"})


@pytest.mark.parametrize(
    ("shape", "pair", "cells", "levels"),
    [
        ("triangle", "2/1", 16, 2),
        pytest.param(
            "triangle", "2b/2b", 24, 0, marks=pytest.mark.slow
        ),  # its factors break down unless bubbles go first
        ("triangle", "1/1", 72, 0),  # large enough for algebraic levels
        pytest.param("quadrilateral", "1b/1b", 8, 0, marks=pytest.mark.slow),
        pytest.param("quadrilateral", "4/3", 4, 0, marks=pytest.mark.slow),
    ],
)
def test_any_elements_on_any_mesh_agree_with_the_direct_solver(shape, pair, cells, levels):
    mesh = unit_mesh(shape, cells, levels) if levels else coarse_mesh(shape, cells)
    flows = [cavity(0, pair, mesh=mesh) for _ in range(2)]
    for flow, preset in zip(flows, ("direct", "multigrid"), strict=True):
        stepper = lps.TimeStepper(flow, lps.SemiImplicitEuler(), 2 / cells, rtol=1e-9, preset=preset)
        for _ in range(2):
            stepper.advance()
    assert stepper.preset == "multigrid"
    assert distance(flows[0].state, flows[1].state) < 1e-6


def test_a_slow_multigrid_smooths_more_before_it_gives_up(monkeypatch, caplog):
    monkeypatch.setattr(model_solver, "PRESETS", {"multigrid": lps.PRESETS["multigrid"] | {"ksp_max_it": 1}})
    flow = cavity(16, levels=2)
    stepper = lps.TimeStepper(flow, lps.SemiImplicitEuler(), 0.05, preset="multigrid")
    with caplog.at_level("INFO", "firedrake_lps"):
        stepper.advance()
    assert (stepper.step, stepper.preset) == (1, "multigrid")
    assert ("more smoothing" in caplog.text) == (fd.COMM_WORLD.rank == 0)


def test_more_ranks_than_coarse_cells_on_any_rank_count():
    energies = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        flow = cavity(0, mesh=fd.MeshHierarchy(fd.UnitSquareMesh(1, 1, quadrilateral=True, comm=comm), 3)[-1])
        lps.solve_steady(flow, rtol=1e-11, preset="multigrid")
        energies.append(flow.diagnostics()["kinetic_energy"])
    assert energies[1] == pytest.approx(energies[0], rel=1e-9)


@pytest.mark.slow
def test_a_finished_solve_frees_its_smoothers_on_any_rank_count():
    def smoothers():
        backend.release_memory(fd.COMM_WORLD)
        return sum(type(thing) is NodeBlockILU for thing in gc.get_objects())

    before = smoothers()
    lps.solve_steady(cavity(16, levels=2), preset="multigrid")
    assert smoothers() <= before


@pytest.mark.slow
def test_a_steady_flow_on_thin_tetrahedra_needs_no_direct_solver(caplog):
    flow = robustness.channel(3, True, "thin", "2/2", 1, reynolds=100)
    lps.solve_steady(flow, progress=False)
    assert "direct solver" not in caplog.text
    assert lps.BoundaryFlux(flow, robustness.OUTLET)() == pytest.approx(-lps.BoundaryFlux(flow, robustness.INLET)())


@pytest.mark.parametrize(
    ("shape", "pair", "cells", "most"),
    [
        ("quadrilateral", "4/4", 8, 16),
        ("hexahedron", "3/3", 4, 25),
        pytest.param("triangle", "4/3", 8, 60, marks=pytest.mark.slow),
        pytest.param("hexahedron", "4/4", 4, 25, marks=pytest.mark.slow),
    ],
)
def test_a_high_degree_with_slip_walls_and_an_outlet_converges_in_few_iterations(shape, pair, cells, most):
    mesh = unit_mesh(shape, cells)
    space, dimension = flow_space(mesh, pair), mesh.geometric_dimension
    inflow = fd.DirichletBC(space.sub(0), fd.Constant([1, 0, 0][:dimension]), 1)
    flow = lps.NavierStokes(fd.Function(space), nu=0.01, bcs=inflow, slip=tuple(range(3, 2 * dimension + 1)), outflow=2)
    flow.velocity.assign(fd.Constant([0.5, 0, 0][:dimension]))
    stepper = lps.TimeStepper(flow, lps.SemiImplicitEuler(), 1 / cells, rtol=1e-8, preset="multigrid")
    stepper.advance()
    assert stepper.statistics.linear_iterations <= most
    assert lps.error_norm(fd.Constant([1, 0, 0][:dimension]), flow.velocity) < 0.1
    assert lps.BoundaryFlux(flow, 2)() == pytest.approx(1, rel=1e-6)
