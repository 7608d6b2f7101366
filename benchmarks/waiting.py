"""The seconds from Firedrake's import to the end of the first step, and those after the last step.

Each is measured with an empty kernel cache and then with that cache, in processes of their own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = ["default run", "hexahedron 2/2", "hexahedron 4/4", "tetrahedron 2/1", "triangle 2/2"]
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def default_run(ends):
    import firedrake_lps as lps

    with tempfile.TemporaryDirectory() as folder:
        case = lps.Cavity.resolved(t_end=0.5)
        case.run(folder, progress=False, callbacks=[lambda stepper: ends.append(time.perf_counter())])


def channel(shape, pair, ends):
    """One step on 64 boxes, with an inflow, slip walls and an outlet."""
    import firedrake as fd

    import firedrake_lps as lps

    if shape == "triangle":
        mesh = lps.refine(fd.UnitSquareMesh(4, 4))
    else:
        mesh = lps.refine(fd.UnitCubeMesh(2, 2, 2, hexahedral=shape == "hexahedron"))
    dimension, (velocity, pressure) = mesh.geometric_dimension, map(int, pair.split("/"))
    space = fd.VectorFunctionSpace(mesh, "CG", velocity) * fd.FunctionSpace(mesh, "CG", pressure)
    inflow = fd.DirichletBC(space.sub(0), fd.Constant([1, 0, 0][:dimension]), 1)
    flow = lps.NavierStokes(fd.Function(space), nu=0.01, bcs=inflow, slip=tuple(range(3, 2 * dimension + 1)), outflow=2)
    lps.TimeStepper(flow, lps.CrankNicolson(), 0.05).advance()
    ends.append(time.perf_counter())


def measure(case):
    import firedrake  # noqa: F401

    began, ends = time.perf_counter(), []
    default_run(ends) if case == "default run" else channel(*case.split(), ends)
    return ends[0] - began, time.perf_counter() - ends[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--checkout", type=Path, default=Path(__file__).parents[1], help="of the code to measure")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options, sys.argv[1:] = parser.parse_args(), []
    if options.here:
        print(json.dumps(measure(*options.cases)))
        return
    print("| Case | Empty cache | Cached | After the last step |\n|---|---|---|---|")
    for case in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            own = {name: f"{folder}/{name}" for name in CACHES} | {"PYTHONPATH": str(options.checkout)}
            command = [sys.executable, __file__, "--here", case]
            outputs = [subprocess.check_output(command, env=os.environ | own, text=True) for _ in range(2)]
        (empty, _), (cached, after) = (json.loads(output.splitlines()[-1]) for output in outputs)
        print(f"| {case} | {empty:.1f} | {cached:.1f} | {after:.2f} |", flush=True)


if __name__ == "__main__":
    main()
