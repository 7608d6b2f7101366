"""The seconds to read a Gmsh file of tetrahedra, by `lps.read_mesh` and by Firedrake's own `Mesh`."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FORMATS = {"4.1, binary": (4.1, 1), "4.1, text": (4.1, 0), "2.2, text": (2.2, 0)}


def write_files(folder, cells):
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="inlet")
    gmsh.model.addPhysicalGroup(2, [2, 3, 4, 5, 6], name="walls")
    gmsh.model.addPhysicalGroup(3, [1], name="fluid")
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, round((cells / 6) ** (1 / 3)) + 1)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
    gmsh.model.mesh.setTransfiniteVolume(1)
    gmsh.model.mesh.generate(3)
    for name, (version, is_binary) in FORMATS.items():
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", is_binary)
        gmsh.write(str(folder / f"{name}.msh"))


def measure(reader, path):
    import firedrake as fd

    import firedrake_lps as lps

    read = {"ours": lps.read_mesh, "stock": fd.Mesh}[reader]
    began = time.perf_counter()
    cells = read(path).num_cells()
    return cells, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def in_own_process(reader, path):
    return map(float, subprocess.check_output([sys.executable, __file__, "--case", reader, path], text=True).split())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    options, sys.argv[1:] = parser.parse_args(), []
    if options.case:
        print(*measure(*options.case))
        return
    print("| Format | Cells | Seconds | Firedrake's seconds | GB | Firedrake's GB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), options.cells)
        for name in FORMATS:
            cells, seconds, memory = in_own_process("ours", f"{folder}/{name}.msh")
            _, stock_seconds, stock_memory = in_own_process("stock", f"{folder}/{name}.msh")
            print(
                f"| {name} | {cells:,.0f} | {seconds:.1f} | {stock_seconds:.1f} | {memory:.2f} | {stock_memory:.2f} |"
            )


if __name__ == "__main__":
    main()
