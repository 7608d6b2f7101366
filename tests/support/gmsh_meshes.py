"""Gmsh files for the tests."""

import contextlib

from firedrake import COMM_WORLD


@contextlib.contextmanager
def gmsh_model(path, dimension, **options):
    """Lend Gmsh to the first rank and None to the others; then mesh what was drawn, and save it."""
    import gmsh

    if COMM_WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh if COMM_WORLD.rank == 0 else None
    if COMM_WORLD.rank == 0:
        gmsh.model.occ.synchronize()
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM_WORLD.barrier()


def annulus(path, size, **options):
    """Save the ring between the radii 1 and 2, by default with cells of order 2."""
    with gmsh_model(path, 2, **{"ElementOrder": 2, "MeshSizeMin": size, "MeshSizeMax": size} | options) as gmsh:
        if gmsh:
            occ = gmsh.model.occ
            inner, outer = (occ.addCircle(0, 0, 0, radius) for radius in (1, 2))
            ring = occ.addPlaneSurface([occ.addCurveLoop([outer]), occ.addCurveLoop([inner])])
            occ.synchronize()
            gmsh.model.addPhysicalGroup(1, [inner], 3, name="inner")
            gmsh.model.addPhysicalGroup(1, [outer], 7, name="outer wall é/1")
            gmsh.model.addPhysicalGroup(2, [ring], 3, name="fluid")
    return path
