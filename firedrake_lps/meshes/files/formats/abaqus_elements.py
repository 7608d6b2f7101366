"""The types of elements of Abaqus and CalculiX, and their faces."""

import re

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.shapes import Shape

LAYOUTS = shapes.VTK_LAYOUTS | {
    shapes.LINE: "0 01 1",
    shapes.HEXAHEDRON: "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 0374",
}
_FACES = {
    shapes.LINE: "",
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "012 031 132 230",
    shapes.PYRAMID: "0123 041 142 243 340",
    shapes.PRISM: "012 354 0341 1452 2530",
    shapes.HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
}
# The corners of S1, S2 and so on. A shell calls its edges E1, E2.
SIDES = {
    shape: {
        f"{letter}{number}": tuple(map(int, face)) for number, face in enumerate(faces.split(), 1) for letter in "SE"
    }
    for shape, faces in _FACES.items()
}
# The dimension of each family, whose name is followed by the number of nodes.
_FAMILIES = (
    (1, r"(?:T[23]D|R2D|RAX|RB[23]D|DC1D|DCC1D|AC1D)(\d)"),
    (2, r"(?:M3D|R3D|SFM3D|STRI|D?S|CPS|CPEG?|D?C?CG?AXA?|[A-Z]*2D|ACAX|COHAX|FAX)(\d)"),
    (3, r"(?:[A-Z]*3D|SC|CSS)(\d{1,2})"),
)
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")


def element_type(name: str) -> tuple[Shape, int] | None:
    """Return the shape and the number of nodes, or None for an element that is no part of a mesh."""
    name = name.upper()
    if beam := _BEAM.match(name):
        return shapes.LINE, 3 if beam[1] == "2" else 2
    for dimension, pattern in _FAMILIES:
        if family := re.match(pattern, name):
            count = int(family[1])
            kinds = (kind for kind in shapes.ORDERS if kind[0].dimension == dimension and kind[1] == count)
            return next(kinds, None)
    return None
