"""How far cells of higher order differ from straight ones."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.faces import place
from firedrake_lps.meshes.files.gmsh_elements import shape_functions
from firedrake_lps.meshes.files.shapes import Shape
from firedrake_lps.meshes.files.splitting import Piece

_STRAIGHT = 1e-11  # of a cell's size


@dataclass(frozen=True)
class Curvature:
    """The nodes that curving moves, which are few: where they lie in the straight cells, and how far they go."""

    degree: int
    positions: np.ndarray
    shifts: np.ndarray


def measure_curvature(points: np.ndarray, pieces: Sequence[Piece]) -> Curvature:
    """Return the curvature of cells of one shape. Refuse inverted ones."""
    degree, nothing = max(piece.whole.order for piece in pieces), np.zeros((0, points.shape[1]))
    positions, shifts = [nothing], [nothing]
    inverted: dict[int, np.ndarray] = {}
    for piece in pieces:
        if piece.whole.order == 1:
            continue
        nodes = points[piece.whole.nodes]
        origins = nodes[:, :1]
        linear = _linear_functions(piece.shape, degree)
        straight = linear @ (nodes[:, piece.corners] - origins)
        in_whole = linear @ piece.whole.shape.corners[list(piece.corners)]
        curved = shape_functions(piece.whole, in_whole) @ (nodes - origins)
        moves = np.abs(curved - straight).max(axis=2) > _STRAIGHT * np.ptp(nodes, axis=1).max(axis=1, keepdims=True)
        positions.append((straight + origins)[moves])
        shifts.append((curved - straight)[moves])
        rows = np.flatnonzero(moves.any(axis=1))
        rows = rows[_are_inverted(piece.shape, degree, curved[rows])]
        inverted |= dict(zip(piece.whole.labels[rows].tolist(), nodes[rows].mean(axis=1), strict=True))
    if inverted:
        label = min(inverted)
        raise InputError(
            f"it has {len(inverted)} inverted cell(s), such as element {label} near {place(inverted[label])}. "
            "Refine the mesh there, or let Gmsh untangle it with Mesh.HighOrderOptimize = 2."
        )
    return Curvature(degree, np.concatenate(positions), np.concatenate(shifts))


def _steps(shape: Shape, intervals: int) -> np.ndarray:
    """Return ``[point, axis]`` in whole steps. They are also the powers of the polynomials that those points fix."""
    steps = np.array(list(itertools.product(range(intervals + 1), repeat=shape.dimension)))
    return steps[steps.sum(axis=1) <= intervals] if shape.is_simplex else steps


def _linear_functions(shape: Shape, intervals: int) -> np.ndarray:
    """Return ``[point, corner]`` at equally spaced points."""
    points = _steps(shape, intervals) / intervals
    if shape.is_simplex:
        return np.column_stack([1 - points.sum(axis=1), points])
    return np.where(shape.corners > 0, points[:, None], 1 - points[:, None]).prod(axis=2)


def _are_inverted(shape: Shape, degree: int, nodes: np.ndarray) -> np.ndarray:
    """Return whether each cell's Jacobian changes its sign. Which sign it has does not matter to Firedrake."""
    powers = _steps(shape, degree)
    to_monomials = np.linalg.inv(((powers / degree - 0.5)[:, None] ** powers).prod(axis=2))
    lowered = np.maximum(powers - np.eye(shape.dimension, dtype=int)[:, None], 0)
    is_inverted, first = np.zeros(len(nodes), bool), None
    for point in _steps(shape, 2 * degree) / (2 * degree) - 0.5:
        tangents = (powers.T * (point**lowered).prod(axis=2)) @ to_monomials @ nodes
        is_square = tangents.shape[1] == tangents.shape[2]
        volume = np.linalg.det(tangents)[:, None] if is_square else np.cross(tangents[:, 0], tangents[:, 1])
        first = volume if first is None else first
        is_inverted |= (volume * first).sum(axis=1) < 0
    return is_inverted
