"""Cells that are given only by their faces."""

import numpy as np

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.cursors import TRUNCATED
from firedrake_lps.meshes.files.description import NO_TAG, Elements
from firedrake_lps.meshes.files.faces import RowIndex
from firedrake_lps.meshes.files.shapes import Shape
from firedrake_lps.meshes.files.source import Source


def cells_from_faces(source: Source, faces: np.ndarray, neighbours: np.ndarray) -> list[Elements]:
    """Return the cells, labelled from 1.

    Parameters
    ----------
    faces
        ``[face, 4]``: the corners in their order round the face, padded with -1.
    neighbours
        ``[face, 2]``: the cells on both sides, or -1.
    """
    rows, sides = np.nonzero(neighbours >= 0)
    sizes = (faces >= 0).sum(axis=1)[rows]
    order = np.lexsort((sizes, neighbours[rows, sides]))
    rows, sizes = rows[order], sizes[order]
    cells, starts, counts = np.unique(neighbours[rows, sides[order]], return_index=True, return_counts=True)
    is_built, blocks = np.zeros(len(cells), bool), []
    for shape in shapes.SHAPES[1:]:
        face_sizes = sorted(map(len, shape.faces))
        chosen = np.flatnonzero(counts == len(face_sizes))
        places = starts[chosen, None] + np.arange(len(face_sizes))
        fits = (sizes[places] == face_sizes).all(axis=1)
        if fits.any():
            own_faces = faces[rows[places[fits]]]
            corners = _corners(shape, own_faces, face_sizes)
            is_built[chosen[fits]] = _has_faces(shape, corners, own_faces)
            blocks.append(Elements(shape, corners, np.full(len(corners), NO_TAG), cells[chosen[fits]] + 1))
    if not is_built.all():
        raise source.error(
            f"the faces of cell {cells[~is_built][0] + 1} make none of the usual shapes. Export the mesh without "
            f"polyhedra and hanging nodes. If it has none: {TRUNCATED}"
        )
    return blocks


def _corners(shape: Shape, faces: np.ndarray, face_sizes: list[int]) -> np.ndarray:
    """Take one face as the base, and follow the edges that leave it."""
    base_size = max(face_sizes) if shape is shapes.PYRAMID else min(face_sizes)
    base = faces[:, face_sizes.index(base_size), :base_size]
    steps = [
        (face, i, (i + way) % size) for face, size in enumerate(face_sizes) for i in range(size) for way in (1, -1)
    ]
    face, start, end = np.array(steps).T
    starts, ends = faces[:, face, start], faces[:, face, end]
    leaves = (ends[:, :, None] != base[:, None, :]).all(axis=2)
    edges = [(leaves & (starts == base[:, [corner]])).argmax(axis=1) for corner in range(shape.size - base_size)]
    top = np.take_along_axis(ends, np.transpose(edges), axis=1)
    return np.hstack([base, top[:, ::-1] if shape is shapes.QUADRILATERAL else top])


def _has_faces(shape: Shape, corners: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return whether each cell's faces are the given ones."""
    built = np.full_like(faces, -1)
    for place, face in enumerate(shape.faces):
        built[:, place, : len(face)] = corners[:, face]
    numbers = RowIndex(np.concatenate([built, faces]).reshape(-1, 4)).numbers.reshape(2, len(faces), -1)
    return (np.sort(numbers[0]) == np.sort(numbers[1])).all(axis=1)
