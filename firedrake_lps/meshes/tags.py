"""The check of boundary tags, before any solve."""

from collections.abc import Iterable, Iterator
from typing import Any

from firedrake_lps import backend
from firedrake_lps.errors import InputError


def require_tags(mesh: backend.Mesh, tags: Any) -> None:
    """Refuse any tag, in a nest of sequences, that the mesh lacks."""
    known = backend.boundary_tags(mesh)
    if missing := sorted(set(_numbers(tags)) - set(known)):
        raise InputError(f"the mesh has no boundary tag {', '.join(map(str, missing))}; its tags are {known}")


def _numbers(tags: Any) -> Iterator[int]:
    if isinstance(tags, str):
        return
    if isinstance(tags, Iterable):
        for tag in tags:
            yield from _numbers(tag)
    else:
        yield int(tags)
