"""A program that lets Gmsh open a file and save it as MSH 4.1. Its arguments: both paths, and a limit of memory.

It has a process of its own, since Gmsh crashes on some damaged files, and a script changes Gmsh's options.
"""

import resource
import sys
from pathlib import Path

import gmsh


def convert(source: str, target: str, memory: int) -> None:
    """Save the mesh of a file. A script that has made none is meshed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    statistics = Path("/proc/self/statm")
    if memory and statistics.exists():
        limit = int(statistics.read_text().split()[0]) * resource.getpagesize() + memory
        if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    gmsh.open(source)
    is_script, dimension = source.lower().endswith(".geo"), gmsh.model.getDimension()
    if is_script and dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)
    has_domain = bool(gmsh.model.getPhysicalGroups(dimension))
    options = {"MshFileVersion": 4.1, "Binary": 1, "SaveParametric": 0, "SaveAll": not (is_script and has_domain)}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 0)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        convert(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except Exception as error:  # Gmsh raises nothing more specific
        sys.exit(f"\n{error}")
