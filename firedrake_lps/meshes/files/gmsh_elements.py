"""Gmsh's types of elements, and their shape functions. Straight cells need no Gmsh."""

import contextlib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from firedrake_lps.errors import import_extra
from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.description import Elements
from firedrake_lps.meshes.files.shapes import Shape

_POINT = 15
_LAST_TYPE = 140
_STRAIGHT = {
    1: shapes.LINE,
    2: shapes.TRIANGLE,
    3: shapes.QUADRILATERAL,
    4: shapes.TETRAHEDRON,
    5: shapes.HEXAHEDRON,
    6: shapes.PRISM,
    7: shapes.PYRAMID,
}


class ElementType(NamedTuple):
    """What the number of a type stands for. A point has no shape."""

    shape: Shape | None
    order: int
    nodes: int


@cache
def element_type(number: int) -> ElementType | None:
    """Return a type, or None if it is none of the usual shapes."""
    if number == _POINT:
        return ElementType(None, 1, 1)
    if number in _STRAIGHT:
        return ElementType(_STRAIGHT[number], 1, _STRAIGHT[number].size)
    if not 0 < number <= _LAST_TYPE:
        return None
    with _session() as gmsh:
        try:
            name, _, order, nodes = gmsh.model.mesh.getElementProperties(number)[:4]
        except Exception:  # Gmsh raises nothing more specific
            return None
    family = name.split()[0].replace("Quadrilateral", "Quadrangle")
    shape = next((shape for shape in shapes.SHAPES if shape.name == family), None)
    return ElementType(shape, order, nodes) if shape and order > 1 else None


def shape_functions(block: Elements, points: np.ndarray) -> np.ndarray:
    """Return ``[point, node]`` at points of the reference element."""
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).ravel()
    with _session() as gmsh:
        mesh = gmsh.model.mesh
        number = mesh.getElementType(block.shape.name, block.order)
        if mesh.getElementProperties(number)[3] != block.nodes.shape[1]:
            number = mesh.getElementType(block.shape.name, block.order, serendip=True)
        return mesh.getBasisFunctions(number, padded, "Lagrange")[1].reshape(len(points), -1)


@contextlib.contextmanager
def _session() -> Iterator[Any]:
    """Lend Gmsh. A session that the user has open stays as it is."""
    gmsh = import_extra("gmsh", "gmsh")
    if gmsh.isInitialized():
        yield gmsh
        return
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()
