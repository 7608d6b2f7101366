"""Medit's text format, as Mmg and FreeFEM write it. meshio stops at the keywords that it does not know."""

import re
from collections.abc import Iterator

import numpy as np

from firedrake_lps.meshes.files import shapes
from firedrake_lps.meshes.files.collector import missing_node
from firedrake_lps.meshes.files.cursors import Numbers
from firedrake_lps.meshes.files.description import Description, Elements, zero_as_no_tag
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.source import Source

# The shape and the number of nodes.
_ELEMENTS = {shape.plural: (shape, shape.size) for shape in shapes.SHAPES} | {
    "edges": (shapes.LINE, 2),
    "pentahedra": (shapes.PRISM, 6),
    "hexaedra": (shapes.HEXAHEDRON, 8),
    "edgesp2": (shapes.LINE, 3),
    "trianglesp2": (shapes.TRIANGLE, 6),
    "quadrilateralsq2": (shapes.QUADRILATERAL, 9),
    "tetrahedrap2": (shapes.TETRAHEDRON, 10),
}
_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b)[a-z]\w*", re.IGNORECASE)


def read(source: Source) -> Description:
    """Read a mesh, whose references are the tags."""
    listed = list(_sections(source))  # meshio repeats a keyword for each block of elements
    sections = {keyword: (text, line) for keyword, text, line in listed}
    if "dimension" not in sections or "vertices" not in sections:
        raise source.error("this is no mesh of Medit, or it is truncated: it lacks Dimension or Vertices")
    numbers = Numbers(source, *sections["dimension"])
    dimension = int(numbers.integers(1)[0])
    if dimension not in (2, 3):
        raise numbers.error(f"the dimension is {dimension}, not 2 or 3")
    points = _table(Numbers(source, *sections["vertices"]), dimension + 1)[:, :dimension]
    description = Description(points, [])
    for keyword, text, line in listed:
        if keyword in _ELEMENTS:
            shape, count = _ELEMENTS[keyword]
            numbers = Numbers(source, text, line, kind=int)
            table = _table(numbers, count + 1)
            nodes = shapes.in_gmsh_order(shape, table[:, :count], shapes.VTK_LAYOUTS.get(shape))
            if len(missing := nodes[(nodes < 1) | (nodes > len(points))]):
                raise numbers.error_at(missing[0], missing_node(missing[0]))
            tags = zero_as_no_tag(table[:, count])
            description.elements.append(Elements.of(shape, nodes - 1, tags, shapes.ORDERS[shape, count]))
    return description


def _sections(source: Source) -> Iterator[tuple[str, str, int]]:
    """Yield each keyword in small letters, the text up to the next one, and its line."""
    text = re.sub(r'#.*|"[^"\n]*"', "", source.text)
    keywords, line, seen = list(_KEYWORD.finditer(text)), 1, 0
    ends = [keyword.start() for keyword in keywords[1:]]
    for keyword, end in zip(keywords, [*ends, len(text)], strict=False):
        line += text.count("\n", seen, keyword.start())
        seen = keyword.start()
        yield keyword[0].lower(), text[keyword.end() : end], line


def _table(numbers: Numbers, width: int) -> np.ndarray:
    table = numbers.reals(width * int(numbers.integers(1)[0])).reshape(-1, width)
    numbers.finish()
    return table


FORMAT = Format("Medit", (".mesh",), read, signature=r"^[ \t]*MeshVersionFormatted\b")
