"""Sets of facets, which tags stand for. A tag may lie inside the domain or on a periodic seam, and overlap others."""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.backend import Mesh, Space
from firedrake_lps.meshes.tags import boundary_numbers, describe_tags

_FIRST_OWN_NUMBER = 1 << 30  # of a selection that no tags make up
_IS_EXTERIOR = {"exterior_facet": True, "interior_facet": False}


class Kind(NamedTuple):
    """What tells facets apart. All levels of a hierarchy have the same kinds."""

    is_exterior: bool
    tags: tuple[int, ...]
    between: tuple[tuple[int, ...], ...] = ()  # the regions on either side, if those differ


class _Census:
    """The kinds of a mesh's facets, but for those with no tag inside a region, and this rank's facets of each."""

    def __init__(self, mesh: Mesh, tags: list[int]) -> None:
        self.rows: dict[Kind, np.ndarray] = {}
        owned = set()
        for is_exterior in (True, False):
            table = backend.facet_table(mesh, is_exterior)
            sides = {} if is_exterior else backend.facets_between_regions(mesh)
            found: dict[int, tuple[int, ...]] = dict.fromkeys(range(len(table.points)) if is_exterior else sides, ())
            for tag in tags:
                for row in np.flatnonzero(np.isin(table.points, backend.tagged_points(mesh, tag))).tolist():
                    found[row] = (*found.get(row, ()), tag)
            by_kind: dict[Kind, list[int]] = {}
            for row, own_tags in sorted(found.items()):
                by_kind.setdefault(Kind(is_exterior, own_tags, sides.get(row, ())), []).append(row)
            self.rows |= {kind: np.array(rows) for kind, rows in by_kind.items()}
            owned |= {kind for kind, rows in by_kind.items() if rows[0] < table.owned}
        self.kinds: frozenset[Kind] = frozenset().union(*mesh.comm.allgather(owned))

    @classmethod
    def of(cls, mesh: Mesh) -> "_Census":
        tags, cache = backend.boundary_tags(mesh), backend.mesh_cache(mesh.topology)
        if (key := ("facets", *tags)) not in cache:
            cache[key] = cls(mesh, tags)
        return cache[key]


@dataclass(frozen=True)
class Facets:
    """Facets of a mesh, with the operators of a set. Each is in it once, however many of its tags were given."""

    mesh: Mesh
    kinds: frozenset[Kind]
    census: _Census
    is_whole_boundary: bool = False  # whether they were asked for as such, and not by their tags

    @classmethod
    def of(cls, mesh: Mesh, tags: Any) -> "Facets":
        """Return those with any of these numbers or names, or for ``"on_boundary"`` the exterior ones. Collective."""
        numbers, census = boundary_numbers(mesh, tags), _Census.of(mesh)
        if isinstance(numbers, str):
            return cls(mesh, frozenset(kind for kind in census.kinds if kind.is_exterior), census, True)
        return cls(mesh, frozenset(kind for kind in census.kinds if set(kind.tags) & set(numbers)), census)

    @classmethod
    def round(cls, mesh: Mesh, regions: Iterable[int]) -> "Facets":
        """Return the inner ones that have some regions on one side only. Collective."""
        census, inside = _Census.of(mesh), set(regions)
        kinds = (kind for kind in census.kinds if sum(not inside.isdisjoint(side) for side in kind.between) == 1)
        return cls(mesh, frozenset(kinds), census)

    @classmethod
    def of_integral(cls, integral: ufl.Integral) -> "Facets":
        """Return those that an integral is over. One over the cells or over all inner facets has none. Collective."""
        mesh, where = integral.ufl_domain(), integral.subdomain_id()
        is_exterior = _IS_EXTERIOR.get(integral.integral_type())
        if is_exterior is None or (isinstance(where, str) and not is_exterior):
            return cls.of(mesh, ())
        if where in _own_selections(mesh):
            return cls.of(mesh, ()).of_kinds(_own_selections(mesh)[where])
        found = cls.of(mesh, where)
        return found.exterior if is_exterior else found.interior

    def of_kinds(self, kinds: Iterable[Kind]) -> "Facets":
        """Return other facets of the same mesh."""
        kinds = frozenset(kinds)
        return self if kinds == self.kinds else dataclasses.replace(self, kinds=kinds, is_whole_boundary=False)

    def __or__(self, other: "Facets") -> "Facets":
        return self.of_kinds(self.kinds | other.kinds)

    def __and__(self, other: "Facets") -> "Facets":
        return self.of_kinds(self.kinds & other.kinds)

    def __sub__(self, other: "Facets") -> "Facets":
        return self.of_kinds(self.kinds - other.kinds)

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def __iter__(self) -> Iterator["Facets"]:
        """Yield the facets of each kind, in the same order on all ranks."""
        return (self.of_kinds([kind]) for kind in sorted(self.kinds))

    def __str__(self) -> str:
        tags = sorted({tag for kind in self.kinds for tag in kind.tags if self._has_all_of(tag)})
        tags = tags or sorted({tag for kind in self.kinds for tag in kind.tags})
        return describe_tags(self.mesh, tags) or "with no tag"

    def _has_all_of(self, tag: int) -> bool:
        return all(kind in self.kinds for kind in self.census.kinds if tag in kind.tags)

    @property
    def exterior(self) -> "Facets":
        """Those on the boundary."""
        return self.of_kinds(kind for kind in self.kinds if kind.is_exterior)

    @property
    def interior(self) -> "Facets":
        """Those inside the domain, or on a periodic seam."""
        return self - self.exterior

    def ds(self, degree: int | None = None) -> ufl.Measure:
        """Return the measure of the exterior ones. If there are none, an integral is the number 0."""
        return ufl.ds(self.subdomain_id(is_exterior=True), domain=self.mesh, degree=degree)

    def dS(self, degree: int | None = None) -> ufl.Measure:
        """Return that of the interior ones."""
        return ufl.dS(self.subdomain_id(is_exterior=False), domain=self.mesh, degree=degree)

    def on_all_sides(self, integrand: backend.Expr, degree: int | None = None) -> ufl.Form | int:
        """Integrate over walls, of which an inner one has two sides."""
        return integrand * self.ds(degree) + (integrand("+") + integrand("-")) * self.dS(degree)

    def subdomain_id(self, *, is_exterior: bool) -> str | tuple[int, ...]:
        """Return numbers whose facets make up these and do not overlap: tags, as far as those will do."""
        if is_exterior and self.is_whole_boundary and self.kinds:
            return "everywhere"
        left = {kind for kind in self.kinds if kind.is_exterior == is_exterior}
        numbers = []
        for tag in sorted({tag for kind in left for tag in kind.tags}):
            covered = {kind for kind in self.census.kinds if kind.is_exterior == is_exterior and tag in kind.tags}
            if covered <= left:
                numbers.append(tag)
                left -= covered
        return (*numbers, self.of_kinds(left).named_number()) if left else tuple(numbers)

    def named_number(self) -> int:
        """Return a number for facets that are all exterior or all interior. It is the same in every run."""
        number, is_exterior = own_number(sorted(self.kinds)), bool(self.exterior)
        backend.name_facets(self.mesh, is_exterior, number, self.rows(is_exterior=is_exterior))
        _own_selections(self.mesh)[number] = self.kinds
        return number

    def rows(self, *, is_exterior: bool) -> np.ndarray:
        """Return the places of this rank's exterior or interior ones in the backend's `facet_table`."""
        rows = [rows for kind, rows in self.census.rows.items() if kind in self.kinds and kind[0] == is_exterior]
        return np.sort(np.concatenate([np.zeros(0, int), *rows]))

    def nodes(self, space: Space, *, with_cells: bool = False) -> np.ndarray:
        """Return whether each owned node of a plain space lies on these facets, or in their cells. Collective."""
        closures = backend.scalar_element(space).entity_closure_dofs()[self.mesh.topological_dimension - 1]
        marks = np.zeros(backend.local_node_count(space))
        for is_exterior in (True, False):
            table, rows = backend.facet_table(self.mesh, is_exterior), self.rows(is_exterior=is_exterior)
            rows = rows[rows < table.owned]
            for place, functions in closures.items():
                of_cells = space.cell_node_list[table.cells[rows[table.places[rows] == place]]]
                marks[of_cells if with_cells else of_cells[:, functions]] = 1
        return backend.any_rank_marks(space, marks)[: backend.owned_node_count(space)]


def own_number(description: object) -> int:
    """Return a subdomain's number that no mesh is likely to have as a tag."""
    return _FIRST_OWN_NUMBER + zlib.crc32(repr(description).encode()) % _FIRST_OWN_NUMBER


def _own_selections(mesh: Mesh) -> dict[Any, frozenset[Kind]]:
    return backend.mesh_cache(mesh.topology).setdefault("selections", {})


def is_own_number(mesh: Mesh, number: Any) -> bool:
    """Return whether a subdomain is one that `Facets` has made, and so no tag."""
    return number in _own_selections(mesh)


def share_selections(mesh: Mesh, parent: Mesh) -> None:
    """Give the numbers that `Facets` has made the same meaning on a coarser level. Collective."""
    for kinds in list(_own_selections(mesh).values()):
        Facets.of(parent, ()).of_kinds(kinds).named_number()


def grouped_by_integrand(integrals: Iterable[ufl.Integral]) -> list[list[ufl.Integral]]:
    """Group those that differ only in their exterior facets. UFL makes one for each tag in ``ds(tags)``."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for position, integral in enumerate(integrals):
        is_on_boundary = integral.integral_type() == "exterior_facet" and backend.is_plain_integral(integral)
        key = (integral.integrand(), integral.ufl_domain(), repr(integral.metadata())) if is_on_boundary else position
        groups.setdefault(key, []).append(integral)
    return list(groups.values())


def counted_once(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    """Keep an integral over the whole boundary apart from those over parts that overlap or have no tags.

    UFL adds its integrand to each of the others, and leaves it the facets without their tags. Collective.
    """
    exterior = [integral for integral in integrals if integral.integral_type() == "exterior_facet"]
    parts = dict.fromkeys(integral.subdomain_id() for integral in exterior)
    if "everywhere" not in parts or len(parts) == 1:
        return integrals
    mesh = exterior[0].ufl_domain()
    whole = Facets.of(mesh, "on_boundary")
    has_overlap = any(len(parts.keys() & kind.tags) > 1 for kind in whole.kinds)
    if not has_overlap and not any(is_own_number(mesh, part) for part in parts):
        return integrals

    def is_whole(integral: ufl.Integral) -> bool:
        return (integral.integral_type(), integral.subdomain_id()) == ("exterior_facet", "everywhere")

    return [i.reconstruct(subdomain_id=whole.named_number()) if is_whole(i) else i for i in integrals]
