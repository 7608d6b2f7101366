"""The tags of boundaries and regions: their names, and their check before any solve."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.errors import InputError

Tags: TypeAlias = int | str | Sequence[int | str]
Names = Mapping[tuple[int, int], str]  # by a group's codimension and number

_WHOLE_BOUNDARY = ("on_boundary", "everywhere", "otherwise")  # Firedrake's and UFL's own words
# A name is that of a label, which PETSc carries through refinement, distribution and checkpoints.
_LABEL = "firedrake_lps_name"


def tags(mesh: Mesh) -> dict[str, Any]:
    """Return the number of each named boundary and region, from Gmsh's physical groups or Netgen's names.

    A name that several boundaries share has a tuple of numbers. Firedrake's ``DirichletBC`` and ``ds`` take either.
    """
    groups = _numbers_by_name(mesh, 0) | _numbers_by_name(mesh, 1)
    return {name: numbers if len(numbers) > 1 else numbers[0] for name, numbers in groups.items()}


def give_names(mesh: Mesh, names: Names) -> None:
    """Attach names to a mesh, and so to all that are made from it."""
    for (codimension, number), name in names.items():
        backend.add_label(mesh, f"{_LABEL} {codimension} {number} {name.encode().hex()}")


def adopt_netgen_names(mesh: Mesh) -> None:
    """Attach the names that only Netgen knows so far. Collective."""
    if not any(label.startswith(_LABEL) for label in backend.label_names(mesh)):
        give_names(mesh, {(c, n): name for c in (0, 1) for n, name in enumerate(backend.netgen_names(mesh, c), 1)})


def names_of(mesh: Mesh) -> Names:
    """Return what `give_names` would attach to another mesh. Collective."""
    adopt_netgen_names(mesh)
    labels = [label.split(" ") for label in backend.label_names(mesh) if label.startswith(f"{_LABEL} ")]
    return {(int(codimension), int(number)): bytes.fromhex(name).decode() for _, codimension, number, name in labels}


def _numbers_by_name(mesh: Mesh, codimension: int) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for (own_codimension, number), name in sorted(names_of(mesh).items()):
        if own_codimension == codimension:
            found[name] = (*found.get(name, ()), number)
    return found


def boundary_numbers(mesh: Mesh, given: Any) -> Any:
    """Return numbers, names, or a nest of them as a tuple of numbers; Firedrake's word for the whole boundary stays."""
    known, names = backend.boundary_tags(mesh), _numbers_by_name(mesh, 1)
    flat = list(_flattened(given))
    if words := [tag for tag in flat if tag in _WHOLE_BOUNDARY and tag not in names]:
        if len(set(flat)) > 1:
            raise InputError(f"give either {words[0]!r} or tags, not both")
        return "on_boundary"
    if missing := [tag for tag in flat if tag not in (names if isinstance(tag, str) else known)]:
        listing = describe_tags(mesh, known)
        raise InputError(f"the mesh has no boundary tag {', '.join(map(repr, missing))}; its tags are [{listing}]")
    if empty := [tag for tag in flat if isinstance(tag, str) and not set(names[tag]) & set(known)]:
        raise InputError(
            f"the boundary {empty[0]!r} has a name, but no facets. Put some into that group, and mesh anew."
        )
    numbers = (number for tag in flat for number in (names[tag] if isinstance(tag, str) else [tag]))
    return tuple(number for number in dict.fromkeys(numbers) if number in known)


def region_numbers(mesh: Mesh, given: Any) -> tuple[int, ...]:
    """Return numbers or names of regions, or a nest of them, as a tuple of numbers. Collective."""
    flat = list(_flattened(given))
    if not flat:
        return ()
    known, names = backend.region_tags(mesh), _numbers_by_name(mesh, 0)
    if missing := [tag for tag in flat if tag not in (names if isinstance(tag, str) else known)]:
        listing = describe_regions(mesh, known)
        raise InputError(f"the mesh has no region {', '.join(map(repr, missing))}; its regions are [{listing}]")
    return tuple(sorted({number for tag in flat for number in (names[tag] if isinstance(tag, str) else [tag])}))


def names_regions(mesh: Mesh, given: Any) -> bool:
    """Return whether there are only names of regions, none of which is a boundary's too. Collective."""
    flat = set(_flattened(given))
    return bool(flat) and flat <= _numbers_by_name(mesh, 0).keys() - _numbers_by_name(mesh, 1).keys()


def describe_tags(mesh: Mesh, numbers: Iterable[int]) -> str:
    """Return facet tags for a message, each with its name."""
    return _described(numbers, _numbers_by_name(mesh, 1))


def describe_regions(mesh: Mesh, numbers: Iterable[int]) -> str:
    """Return cell tags in the same way."""
    return _described(numbers, _numbers_by_name(mesh, 0))


def _described(numbers: Iterable[int], named: Mapping[str, Iterable[int]]) -> str:
    names = {number: f" ({name!r})" for name, own in named.items() for number in own}
    return ", ".join(f"{number}{names.get(number, '')}" for number in numbers)


def boundary_measure_id(mesh: Mesh, given: Any) -> Any:
    """Return the same for a measure, whose word for the whole boundary is another."""
    numbers = boundary_numbers(mesh, given)
    return "everywhere" if isinstance(numbers, str) else numbers


def require_numbers(mesh: Mesh, given: Any) -> None:
    """Refuse a tag of Firedrake's own objects that the mesh lacks, or that is a name."""
    flat = [tag for tag in _flattened(given) if tag not in _WHOLE_BOUNDARY]
    boundary_numbers(mesh, [tag for tag in flat if not (isinstance(tag, str) and mesh.extruded)])
    if name := next((tag for tag in flat if isinstance(tag, str) and not mesh.extruded), None):
        raise InputError(f"Firedrake's conditions and measures take numbers. Write lps.tags(mesh)[{name!r}].")


def _flattened(given: Any) -> Iterator[int | str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        for tag in given:
            yield from _flattened(tag)
    elif isinstance(given, str):
        yield given
    elif isinstance(given, Real) and float(given).is_integer():
        yield int(float(given))
    else:
        raise InputError(f"a tag is a whole number or a name, not {given!r}")
