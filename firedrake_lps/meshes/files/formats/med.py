"""Salome's MED, which Gmsh reads with its groups."""

from firedrake_lps.meshes.files.description import Description
from firedrake_lps.meshes.files.formats import Format, msh
from firedrake_lps.meshes.files.gmsh_process import converted
from firedrake_lps.meshes.files.source import Source


def read(source: Source) -> Description:
    """Read a mesh, with each group as a tag."""
    return msh.read(converted(source, ".med"))


FORMAT = Format("Salome MED", (".med",), read)
