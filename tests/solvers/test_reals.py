"""Unknowns in the Real space."""

import firedrake as fd
import pytest
from firedrake import as_vector, grad, inner
from problems import unit_mesh

import firedrake_lps as lps

pytestmark = pytest.mark.mpi
dx = fd.dx(degree=6)


@pytest.mark.parametrize("preset", [None, "multigrid"])
def test_a_multiplier_fixes_the_mean_of_a_singular_problem(preset):
    mesh = unit_mesh("quadrilateral", 16, 2)
    z = fd.Function(fd.FunctionSpace(mesh, "R", 0) * fd.FunctionSpace(mesh, "CG", 2))
    (c, u), (w, v), wave = (
        fd.split(z),
        fd.TestFunctions(z.function_space()),
        fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0]),
    )
    form = (inner(grad(u), grad(v)) + (c - 3 - fd.pi**2 * wave) * v + (u - 2) * w) * dx
    form += lps.Fluctuation(mesh, 1).inner(grad(u), grad(v), 0.01, quadrature_degree=6)
    lps.solve(form == 0, z, solver_parameters=preset and lps.PRESETS[preset])
    assert float(z.subfunctions[0]) == pytest.approx(3)
    assert lps.error_norm(2 + wave, z.subfunctions[1]) < 1e-4


def channel(preset, scheme):
    """Plane Poiseuille flow with a mean speed of 2 needs a force of 12 nu U."""
    mesh = lps.refine(fd.PeriodicUnitSquareMesh(3, 3, direction="x", quadrilateral=True), 2)
    parts = (
        fd.VectorFunctionSpace(mesh, "CG", 2),
        fd.FunctionSpace(mesh, "CG", 2),
        fd.FunctionSpace(mesh, "R", 0, name="force"),
    )
    z = fd.Function(space := fd.MixedFunctionSpace(parts))
    (u, _, force), w = fd.split(z), fd.TestFunctions(space)[2]
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    flow = lps.NavierStokes(z, nu=0.5, forcing=as_vector([force, 0]), extra=(u[0] - 2) * w * dx, bcs=walls)
    return lps.TimeStepper(flow, scheme(), 0.02, preset=preset, rtol=1e-9)


@pytest.mark.parametrize(("preset", "scheme"), [("direct", lps.CrankNicolson), ("multigrid", lps.BDF2)])
def test_a_channel_keeps_its_flow_rate_across_a_resume(folder, preset, scheme):
    whole, part = channel(preset, scheme), channel(preset, scheme)
    lps.run(whole, 0.04, folder, progress=False)
    lps.run(part, 0.06, folder, resume=True, progress=False)
    whole.advance()
    assert fd.assemble(part.model.velocity[0] * dx) == pytest.approx(2)
    assert float(part.model.fields["force"]) == pytest.approx(float(whole.model.fields["force"]))
    lps.solve_steady(part.model, preset=preset)
    assert (part.preset, float(part.model.fields["force"])) == (preset, pytest.approx(12))
