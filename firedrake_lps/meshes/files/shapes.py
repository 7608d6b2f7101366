"""The shapes of elements. Their corners and further nodes are in Gmsh's order, and their faces in that of Exodus."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference element.

    Attributes
    ----------
    name
        Gmsh's.
    corners
        ``[corner, axis]`` in Gmsh's reference element.
    faces
        The corners of each, so that its normal points outwards.
    layout
        Where the nodes of order 2 lie: each word lists the corners of which a node is the mean.
    """

    name: str
    plural: str
    dimension: int
    corners: np.ndarray
    faces: tuple[tuple[int, ...], ...]
    layout: str

    @property
    def size(self) -> int:
        """The number of corners."""
        return len(self.corners)

    @property
    def is_simplex(self) -> bool:
        """Whether it is a line, a triangle or a tetrahedron."""
        return self.size == self.dimension + 1


def _shape(name: str, plural: str, corners: list[tuple[int, ...]], faces: str, layout: str) -> Shape:
    face_corners = tuple(tuple(map(int, face)) for face in faces.split())
    return Shape(name, plural, len(corners[0]), np.array(corners, float), face_corners, layout)


_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]

LINE = _shape("Line", "lines", [(-1,), (1,)], "0 1", "0 1 01")
TRIANGLE = _shape("Triangle", "triangles", [*_TRIANGLE], "01 12 20", "0 1 2 01 12 20")
QUADRILATERAL = _shape("Quadrangle", "quadrilaterals", [*_SQUARE], "01 12 23 30", "0 1 2 3 01 12 23 30 0123")
TETRAHEDRON = _shape(
    "Tetrahedron",
    "tetrahedra",
    [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "013 123 032 021",
    "0 1 2 3 01 12 20 03 23 13",
)
PYRAMID = _shape(
    "Pyramid",
    "pyramids",
    [*((*corner, 0) for corner in _SQUARE), (0, 0, 1)],
    "014 124 234 304 0321",
    "0 1 2 3 4 01 03 04 12 14 23 24 34 0123",
)
PRISM = _shape(
    "Prism",
    "prisms",
    [(*corner, z) for z in (-1, 1) for corner in _TRIANGLE],
    "0143 1254 0352 021 345",
    "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0143 0253 1254",
)
HEXAHEDRON = _shape(
    "Hexahedron",
    "hexahedra",
    [(*corner, z) for z in (-1, 1) for corner in _SQUARE],
    "0154 1265 2376 0473 0321 4567",
    "0 1 2 3 4 5 6 7 01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
)
SHAPES = (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON)
SIMPLICES = {1: LINE, 2: TRIANGLE, 3: TETRAHEDRON}
FACE_SHAPES = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}  # by the number of corners

# Of each shape and number of nodes: its order. The smaller of two counts has no nodes inside faces.
ORDERS = {(shape, shape.size): 1 for shape in SHAPES}
ORDERS |= {(shape, len(shape.layout.split())): 2 for shape in SHAPES}
ORDERS |= {(QUADRILATERAL, 8): 2, (PYRAMID, 13): 2, (PRISM, 15): 2, (HEXAHEDRON, 20): 2}

# The layouts that several formats share. A shape that is missing has Gmsh's.
VTK_LAYOUTS = {
    TETRAHEDRON: "0 1 2 3 01 12 20 03 13 23",
    PYRAMID: "0 1 2 3 4 01 12 23 30 04 14 24 34 0123",
    PRISM: "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0143 1254 2035",
    HEXAHEDRON: "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 2376 0123 4567 01234567",
}
PATRAN_LAYOUTS = VTK_LAYOUTS | {
    PRISM: "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53 0143 1254 2035",
    HEXAHEDRON: "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 2376",
}


def in_gmsh_order(shape: Shape, nodes: np.ndarray, layout: str | None) -> np.ndarray:
    """Return ``[element, node]`` of order 1 or 2 in Gmsh's order, given a format's `layout` of order 2."""
    count = nodes.shape[1]
    if layout is None or count == shape.size:
        return nodes
    given = [set(word) for word in layout.split()[:count]]
    return nodes[:, [given.index(set(word)) for word in shape.layout.split()[:count]]]
