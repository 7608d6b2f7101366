"""Water flows round a sphere in a pipe: a Gmsh mesh of tetrahedra, SI units, an outlet, and default settings."""

import gmsh
from firedrake import *

import firedrake_lps as lps

RADIUS, LENGTH, SPEED, NU = 5e-3, 3e-2, 5e-3, 1e-6  # metres and seconds
INLET, OUTLET, WALL, SPHERE = 1, 2, 3, 4

if COMM_WORLD.rank == 0:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.cut([(3, occ.addCylinder(0, 0, 0, LENGTH, 0, 0, RADIUS))], [(3, occ.addSphere(LENGTH / 3, 0, 0, 0.4 * RADIUS))])
    occ.synchronize()
    by_position = sorted((tag for _, tag in gmsh.model.getEntities(2)), key=lambda tag: occ.getCenterOfMass(2, tag)[0])
    for surface, tag in zip(by_position, (INLET, SPHERE, WALL, OUTLET), strict=True):
        gmsh.model.addPhysicalGroup(2, [surface], tag)
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.option.setNumber("Mesh.MeshSizeMax", RADIUS / 3)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
    gmsh.model.mesh.generate(3)
    gmsh.write("pipe.msh")
    gmsh.finalize()

mesh = lps.read_mesh("pipe.msh")
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
_, y, z = SpatialCoordinate(mesh)
parabola = as_vector([2 * SPEED * (1 - (y**2 + z**2) / RADIUS**2), 0, 0])
bcs = [DirichletBC(Z.sub(0), parabola, INLET), DirichletBC(Z.sub(0), 0, (WALL, SPHERE))]
flow = lps.NavierStokes(Function(Z), nu=NU, bcs=bcs)

stepper = lps.TimeStepper(flow, lps.CrankNicolson(), dt=0.1)
columns = {
    "force": lps.BoundaryForce(stepper, SPHERE),
    "inflow": lambda: assemble(flow.velocity[0] * ds(INLET)),
    "outflow": lambda: assemble(flow.velocity[0] * ds(OUTLET)),
}
summary = lps.run(stepper, 0.5, "pipe", resume=True, initial=lambda: lps.solve_steady(flow), columns=columns)
PETSc.Sys.Print(f"drag {1000 * summary['last']['force_0']:.3g} N, by the {stepper.preset} solver")
