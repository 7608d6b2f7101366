"""Print the table of speed and memory. It takes about 25 minutes, and needs an idle machine."""

import argparse
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
STEPS = 20


def call(script, *arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.check_output([*launcher, sys.executable, HERE / script, *map(str, arguments)], text=True)
    print(
        f"    {script} {' '.join(map(str, arguments))}, {ranks} rank(s): {output.strip()}", file=sys.stderr, flush=True
    )
    return json.loads(output.splitlines()[-1])


def cavity(ranks=1, steps=STEPS, **options):
    return call("measure.py", "cavity", json.dumps({"steps": steps, **options}), ranks=ranks)


@cache
def square(cells):
    """The 128^2 run goes on to t = 20, and the 256^2 one is repeated at the Courant number of 64^2."""
    variants = [{}, {"dt": 0.0125}] if cells == 256 else [{}]
    return cavity(cells=cells, steps=400 if cells == 128 else STEPS, variants=variants, count_iterations=True)


def step_time(result, variant=0):
    return result["runs"][variant]["first 20"]


def against_stock():
    call("baseline.py", 8, 1)  # fills the kernel cache
    stock, ours = call("baseline.py", 128, STEPS), step_time(square(128))
    yield "128^2 against the stock script", stock["stock"] / ours
    yield "128^2 against its lagged variant", stock["lagged"] / ours
    yield "128^2 to t = 20, seconds", 400 * square(128)["runs"][0]["seconds"]
    yield "128^2 checkpoint, in steps", square(128)["runs"][0]["checkpoint"] / ours


def scaling():
    for cells in (32, 64, 128, 256):
        yield f"multigrid iterations per five digits, {cells}^2", square(cells)["five digits"]
    yield "256^2 against 64^2 at one Courant number", step_time(square(256), 1) / step_time(square(64))
    yield "two ranks against one, 256^2", step_time(square(256)) / step_time(cavity(2, cells=256))


def memory():
    yield "512^2, 10 steps on two ranks: peak GB", cavity(2, 10, cells=512)["peak GB"]


def cube():
    for cells, pair in ((32, "1/1"), (16, "2/2")):
        options = {"dimension": 3, "pair": pair, "variants": [{"solver": "multigrid"}, {"solver": "direct"}]}
        cavity(steps=1, cells=8, **options)  # fills the kernel cache
        result = cavity(cells=cells, **options)
        yield (
            f"{cells}^3 Q{pair[0]}/Q{pair[0]} against the direct solver",
            step_time(result, 1) / step_time(result),
        )


def kernels():
    result = call("measure.py", "kernels", json.dumps({"cells": 256}))
    seconds, rates = result["seconds"], result["GB/s"]
    yield (
        "LPS residual against the Galerkin residual",
        seconds["LPS residual"] / seconds["Galerkin residual"],
    )
    for name in ("sweep", "product"):
        yield f"{name}: share of one core's memory bandwidth", rates[name] / rates["stream"]


PARTS = {part.__name__: part for part in (against_stock, scaling, memory, cube, kernels)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parts = parser.parse_args().only
    cavity(cells=32, steps=2)  # fills the kernel cache
    print("| What | Measured |\n|---|---|")
    for part in parts:
        for what, value in PARTS[part]():
            print(f"| {what} | {value:.3g} |", flush=True)
