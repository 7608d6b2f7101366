"""Draws the manual's two diagrams into this folder."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import firedrake_lps as lps

HERE = Path(__file__).parent


def fluctuation(axes):
    """Draw the slope of a piecewise linear function, and its mean over each patch of two cells."""
    nodes = np.linspace(0, 1, 17)
    values = np.sin(2.5 * nodes) + np.where(nodes > 0.55, 0.03 * (-1) ** np.arange(17), 0)
    slopes = np.diff(values) / np.diff(nodes)
    means = slopes.reshape(-1, 2).mean(axis=1)
    axes.stairs(slopes, nodes, baseline=means.repeat(2), fill=True, color="C1", alpha=0.4, label="fluctuation")
    axes.stairs(slopes, nodes, baseline=None, color="C0", label="gradient")
    axes.stairs(means, nodes[::2], baseline=None, color="k", label="its projection on each patch")
    axes.set(xticks=nodes[::2], xticklabels=[], xlabel="patches of two cells", title="Smooth, and then with wiggles")
    axes.grid(axis="x", alpha=0.4)
    axes.legend(loc="lower left")


def layer(axes):
    """Solve b . grad u - nu div grad u = 1 along a channel, with u = 0 at both ends."""
    mesh = lps.refine(fd.RectangleMesh(16, 1, 1, 1 / 16, quadrilateral=True))
    methods = {"Galerkin": lps.Galerkin(), "LPS": lps.ThreeTermLPS()}
    x = np.linspace(0, 1, 65)
    for (name, method), colour in zip(methods.items(), ("C3", "C0"), strict=True):
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        ends = fd.DirichletBC(u.function_space(), 0, (1, 2))
        lps.solve_steady(lps.ConvectionDiffusion(u, nu=3e-4, wind=(1, 0), forcing=1, bcs=ends, stabilization=method))
        axes.plot(x, lps.Probe(u, np.column_stack([x, 0 * x]))(), color=colour, label=name)
    fine = np.linspace(0, 1, 8001)
    axes.plot(fine, fine - np.exp((fine - 1) / 3e-4), "k:", label="exact")
    axes.set(xlabel="x", title="An outflow layer that the mesh does not resolve")
    axes.legend()


BOXES = {
    "Fields\nname and role": (0, 3),
    "Terms\nform, time level,\nstrong form": (0, 2),
    "Stabilization\nsees the whole\nequation": (0, 1),
    "Model and its\nFormulation": (1, 2),
    "Fluid\nsmoother, continuation,\ndissipation": (1, 3),
    "Scheme\nbuilds a step\nfrom Stages": (2, 1),
    "TimeStepper\nposes each stage": (2, 2),
    "ModelSolver\nSystem, reuse,\nrecovery": (2, 3),
    "Snapshot\nall the state": (3, 2.5),
    "StepRecord\nthe solved stages": (3, 1.5),
    "failed steps,\ncheckpoints": (4, 2.5),
    "forces, fluxes,\nthe tape": (4, 1.5),
}
ARROWS = [(0, 3), (1, 3), (2, 1), (3, 4), (3, 6), (4, 7), (5, 6), (6, 7), (6, 8), (6, 9), (8, 10), (9, 11)]


def core(axes):
    style = {"boxstyle": "round,pad=0.5", "edgecolor": "C0"}
    boxes = [
        axes.text(
            *place, text, ha="center", va="center", bbox=style | {"facecolor": "w" if place[0] == 4 else "#e8f1fa"}
        )
        for text, place in BOXES.items()
    ]
    for start, end in ARROWS:
        patches = {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        arrow = {"arrowstyle": "->", "shrinkA": 3, "shrinkB": 3, **patches}
        axes.annotate("", boxes[end].get_position(), boxes[start].get_position(), arrowprops=arrow)
    axes.set(xlim=(-0.45, 4.4), ylim=(0.6, 3.4))
    axes.axis("off")


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    fluctuation(left)
    layer(right)
    figure.savefig(HERE / "what_is_lps.png", dpi=100)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    core(figure.subplots())
    figure.savefig(HERE / "core.png", dpi=100)
