"""Multigrid against the direct solver."""

import firedrake as fd
import pytest
from problems import cavity, distance

import firedrake_lps as lps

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


def test_multigrid_without_levels_is_refused():
    with pytest.raises(lps.InputError, match="Refine at least twice"):
        lps.solve_steady(cavity(8), preset="multigrid")


def test_more_ranks_than_coarse_cells_on_any_rank_count():
    energies = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        flow = cavity(0, mesh=fd.MeshHierarchy(fd.UnitSquareMesh(1, 1, quadrilateral=True, comm=comm), 3)[-1])
        lps.solve_steady(flow, rtol=1e-11, preset="multigrid")
        energies.append(flow.diagnostics()["kinetic_energy"])
    assert energies[1] == pytest.approx(energies[0], rel=1e-9)
