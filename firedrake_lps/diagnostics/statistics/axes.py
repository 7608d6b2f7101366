"""Directions by their names."""

from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError

NAMES = "xyz"


def axes_of(mesh: Mesh, keyword: str, given: str) -> list[int]:
    """Return the numbers of the axes in a word such as ``"xz"``."""
    known = NAMES[: mesh.geometric_dimension]
    if not isinstance(given, str) or not set(given) <= set(known) or len(set(given)) < len(given):
        raise InputError(f"{keyword} names axes by different letters of {known!r}, such as {known[0]!r}; not {given!r}")
    return sorted(map(known.index, given))
