"""The check of a mesh whose opposite boundaries are one."""

import dataclasses
from collections.abc import Callable

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.faces import Faces, place
from firedrake_lps.meshes.files.splitting import has_collapsed

_SAME_SHIFT = 1e-3  # of a facet's size


def periodic_faces(points: np.ndarray, faces: Faces, same_points: np.ndarray, warn: Callable[[str], None]) -> Faces:
    """Return the faces once each point is its periodic original."""
    (cells,) = faces.cells
    closed = Faces([dataclasses.replace(cells, nodes=same_points[cells.nodes])])
    if has_collapsed(same_points[cells.nodes]).any() or closed.cell_count < len(cells) or closed.index.counts.max() > 2:
        raise InputError("it has too few cells between its periodic boundaries. Refine it to three or more.")
    inner = ~closed.is_outer
    copies = [_in_order(faces.sides[rows[inner]], same_points) for rows in (closed.index.firsts, closed.index.lasts)]
    corners = points[copies[0]]
    is_turned = np.ptp(points[copies[1]] - corners, axis=1).max(axis=1) > _SAME_SHIFT * np.ptp(corners, axis=1).max(
        axis=1
    )
    if is_turned.any():
        warn(
            f"is periodic by a rotation, such as at {place(corners[is_turned.argmax()].mean(axis=0))}. That is right "
            "for a scalar, but Firedrake does not turn vectors across it: mesh the whole circle for a flow."
        )
    return closed


def _in_order(sides: np.ndarray, same_points: np.ndarray) -> np.ndarray:
    return np.take_along_axis(sides, same_points[sides].argsort(axis=1), axis=1)
