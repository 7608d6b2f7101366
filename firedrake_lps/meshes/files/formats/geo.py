"""Gmsh's scripts, which Gmsh runs and meshes."""

from firedrake_lps.meshes.files.description import Description
from firedrake_lps.meshes.files.formats import Format, msh
from firedrake_lps.meshes.files.gmsh_process import converted
from firedrake_lps.meshes.files.source import Source


def read(source: Source) -> Description:
    """Run the script, and mesh its geometry unless it does so itself."""
    return msh.read(converted(source, ".geo"))


FORMAT = Format("Gmsh script", (".geo",), read)
