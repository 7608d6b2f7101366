"""One measurement for speed.py, in a process of its own: a function's name and its keywords as JSON."""

import dataclasses
import json
import resource
import sys
import tempfile
import timeit

import firedrake as fd
import numpy as np
from firedrake import COMM_WORLD, PETSc

import firedrake_lps as lps
from firedrake_lps.assembly.matrices import MatrixFreeOperator
from firedrake_lps.assembly.vectors import VectorAssembler
from firedrake_lps.models.placeholders import Lagged, substitute
from firedrake_lps.solvers.multigrid.block_ilu import NodeBlockILU


def timed_run(case, flow, steps):
    """Return the history's means over the steps, and the seconds of the last checkpoint."""
    stepper, event, spent = case.stepper(flow), PETSc.Log.Event("LPSCheckpoint"), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = COMM_WORLD.bcast(scratch)
        options = {
            "fields_every": 0,
            "progress": False,
            "callbacks": [lambda _: spent.append(event.getPerfInfo()["time"])],
        }
        lps.run(stepper, steps * case.dt, folder, **options, **case.records(stepper))
        history = lps.read_history(folder)
        COMM_WORLD.barrier()
    means = {name: history[name][1:].mean() for name in ("seconds", "nonlinear_iterations", "linear_iterations")}
    return means | {"first 20": history["seconds"][1:21].mean(), "checkpoint": event.getPerfInfo()["time"] - spent[-1]}


def cavity(steps, variants=({},), dimension=2, count_iterations=False, **options):
    """Time each variant of the cavity from the same steady flow."""
    PETSc.Log.begin()
    case = (lps.Cavity if dimension == 2 else lps.CubicCavity)(**options)
    flow = case.model()
    case.initialize(flow)
    start, results = flow.state.copy(deepcopy=True), {"runs": []}
    for variant in variants:
        flow.time.assign(0)
        results["runs"].append(timed_run(dataclasses.replace(case, **variant), flow, steps))
        flow.state.assign(start)
    results["peak GB"] = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if count_iterations:
        five_digits = {"ksp_rtol": 1e-5, "ksp_atol": 0}
        stepper = lps.TimeStepper(flow, lps.CrankNicolson(), case.dt, preset="multigrid", solver_parameters=five_digits)
        stepper.advance()
        results["five digits"] = stepper.statistics.linear_iterations / stepper.statistics.nonlinear_iterations
    return results


def best_time(action):
    action()
    return min(timeit.repeat(action, number=3, repeat=7)) / 3


def kernels(cells):
    """Time the kernels of a step, and a stream through memory to compare them with."""
    case = lps.Cavity(cells=cells)
    flow = case.model()
    flow.velocity.interpolate(fd.SpatialCoordinate(flow.mesh))
    residual = substitute(flow.residual, Lagged, flow.state)
    jacobian = lps.derivative(substitute(case.stepper(flow).residual, Lagged, flow.state), flow.state)
    operator, smoother = MatrixFreeOperator(jacobian, flow.bcs), NodeBlockILU(jacobian, flow.bcs)
    x, y = operator().createVecs()
    x.setRandom()
    stock = fd.Cofunction(flow.state.function_space().dual())
    seconds = {
        "LPS residual": best_time(VectorAssembler(residual)),
        "Galerkin residual": best_time(VectorAssembler(residual.plain)),
        "Galerkin residual by Firedrake": best_time(lambda: fd.assemble(residual.plain, tensor=stock)),
        "assemble and factorize": best_time(smoother),
        "product": best_time(lambda: operator.petsc.mult(x, y)),
        "sweep": best_time(lambda: smoother.apply(None, x, y)),
    }
    stream = np.ones(50_000_000)
    # The product reads the direction and the wind, writes the result, and follows one map entry for each cell node.
    moved = {"sweep": smoother.nbytes + 16 * x.size, "product": 24 * x.size + 4 * 13 * cells**2 + 16 * cells**2}
    rates = {name: size / seconds[name] / 1e9 for name, size in moved.items()}
    return {"seconds": seconds, "GB/s": rates | {"stream": stream.nbytes / best_time(lambda: stream @ stream) / 1e9}}


if __name__ == "__main__":
    result = {"cavity": cavity, "kernels": kernels}[sys.argv[1]](**json.loads(sys.argv[2]))
    PETSc.Sys.Print(json.dumps(result))
