"""The input files of Abaqus and CalculiX. meshio knows neither surfaces nor instances, and few types of elements."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from firedrake_lps.meshes.files.collector import Collector, ElementIndex
from firedrake_lps.meshes.files.cursors import TRUNCATED, real
from firedrake_lps.meshes.files.description import Description, Elements, Numbering
from firedrake_lps.meshes.files.faces import Faces
from firedrake_lps.meshes.files.formats import Format
from firedrake_lps.meshes.files.formats.abaqus_elements import LAYOUTS, SIDES, element_type
from firedrake_lps.meshes.files.formats.abaqus_keywords import Keyword, keywords
from firedrake_lps.meshes.files.source import Source

_MODEL = ""  # the part and the instance of what stands outside any


@dataclass
class _Part:
    """A mesh, and the keywords that make groups of it."""

    collector: Collector = field(default_factory=lambda: Collector(LAYOUTS))
    groups: list[Keyword] = field(default_factory=list)


@dataclass
class _Instance:
    """A part's mesh in its place, and the labels in each of its sets, by their kind and their name in capitals."""

    mesh: Description
    numberings: dict[str, Numbering]
    index: ElementIndex
    first_point: int
    sets: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)

    def labels(self, kind: str, name: str) -> np.ndarray:
        return np.unique(np.concatenate(self.sets[kind, name.upper()]))

    def points(self, labels: np.ndarray) -> np.ndarray:
        rows = self.numberings["NSET"].rows(labels)
        return self.first_point + rows[rows >= 0]


def read(source: Source) -> Description:
    """Read a mesh. The tags count its element sets from 1, then its surfaces, and then its node sets."""
    placements = _read_parts(source)
    assembly = _Assembly(source)
    for name, (part, placement) in placements.items():
        assembly.add_instance(name, part, placement)
    for name, (part, _) in reversed(placements.items()):  # the model's sets may name those of the instances
        for keyword in part.groups:
            with keyword:
                assembly.add_group(keyword, name)
    return assembly.description()


def _read_parts(source: Source) -> dict[str, tuple[_Part, list[list[float]]]]:
    """Return each instance's part and the lines that place it."""
    model = part = _Part()
    parts: dict[str, _Part] = {}
    placements: dict[str, tuple[_Part, list[list[float]]]] = {_MODEL: (model, [])}
    for keyword in keywords(source):
        with keyword:
            match keyword.name:
                case "PART":
                    part = parts[keyword.option("NAME").upper()] = _Part()
                case "INSTANCE":
                    if (original := parts.get(keyword.option("PART").upper())) is None:
                        raise keyword.error(f"there is no part {keyword.option('PART')!r}")
                    part = original if original.collector.has_points else _Part()  # then the instance has the mesh
                    placement = [[real(word) for word in row if word] for row in keyword]
                    placements[keyword.option("NAME").upper()] = (part, placement)
                case "ENDPART" | "ENDINSTANCE":
                    part = model
                case "NODE":
                    _read_nodes(keyword, part)
                case "ELEMENT":
                    _read_elements(keyword, part)
                case "NSET" | "ELSET" | "SURFACE":
                    part.groups.append(keyword)
                case "NGEN" | "NFILL" | "NCOPY" | "NMAP" | "ELGEN" | "ELCOPY":
                    raise keyword.error(f"*{keyword.name} is not supported. Export a file that lists the whole mesh.")
    if len(placements) == 1:
        placements |= {name: (part, []) for name, part in parts.items()}
    return placements


def _read_nodes(keyword: Keyword, part: _Part) -> None:
    if keyword.options.get("SYSTEM", "R").upper() != "R":
        raise keyword.error("only Cartesian nodes are supported. Export the mesh in the global system.")
    labels = []
    for row in keyword:
        labels.append(int(row[0]))
        part.collector.add_point(labels[-1], [real(word or "0") for word in row[1:4]])
    if "NSET" in keyword.options:
        part.groups.append(keyword.as_set("NSET", labels))


def _read_elements(keyword: Keyword, part: _Part) -> None:
    kind = element_type(keyword.option("TYPE"))
    if kind is None:  # a spring, a mass, or the like
        return
    shape, count = kind
    labels: list[int] = []
    numbers: list[int] = []
    for row in keyword:
        numbers += [int(word) for word in row if word]
        if len(numbers) > count + 1:
            raise keyword.error(f"an element of the type {keyword.option('TYPE')} has {count} nodes. {TRUNCATED}")
        if len(numbers) == count + 1:
            labels.append(numbers[0])
            part.collector.add_element(keyword, shape, numbers[1:], numbers[0])
            numbers = []
    if numbers:
        raise keyword.error(f"the last element has too few nodes. {TRUNCATED}")
    if "ELSET" in keyword.options:
        part.groups.append(keyword.as_set("ELSET", labels))


class _Assembly:
    """The instances side by side, and their groups. Sets of one name in several instances are one group."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._instances: dict[str, _Instance] = {}
        self._names: dict[tuple[str, str], str] = {}  # as the file first spells them
        self._sides: dict[str, list[Elements]] = {}
        self._listed: set[tuple[str, str]] = set()  # the sets that have a keyword of their own

    def add_instance(self, name: str, part: _Part, placement: list[list[float]]) -> None:
        mesh = part.collector.description(self._source)
        first = sum(len(instance.mesh.points) for instance in self._instances.values())
        mesh.points = self._placed(mesh.points, placement)
        mesh.elements = [dataclasses.replace(block, nodes=block.nodes + first) for block in mesh.elements]
        index = ElementIndex(self._source, mesh.elements)
        numberings = {"NSET": part.collector.point_numbering(), "ELSET": index.numbering}
        self._instances[name] = _Instance(mesh, numberings, index, first)

    def _placed(self, points: np.ndarray, placement: list[list[float]]) -> np.ndarray:
        """Shift the points, and turn them about an axis through two points."""
        for row in placement:
            if len(row) <= 3:
                points = points + [*row, 0, 0][:3]
                continue
            start, axis = np.array(row[:3]), np.array([*row, 0, 0][3:6]) - row[:3]
            if len(row) != 7 or not np.isfinite(row).all() or not axis.any():
                raise self._source.error("the rotation of an instance needs two points and an angle")
            rotation = Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True)
            points = start + (points - start) @ rotation.as_matrix().T
        return points

    def add_group(self, keyword: Keyword, owner: str) -> None:
        owner = keyword.options.get("INSTANCE", owner).upper()
        if owner not in self._instances:
            raise keyword.error(f"there is no instance {owner!r}")
        name = keyword.option("NAME" if keyword.name == "SURFACE" else keyword.name)
        kind = "NSET" if keyword.options.get("TYPE", "").upper() == "NODE" else keyword.name
        key = (kind, name.upper())
        if "INTERNAL" not in keyword.options:
            self._names.setdefault(key, name)
        if keyword.labels is not None:
            self._instances[owner].sets.setdefault(key, []).append(keyword.labels)
            return
        self._listed.add(key)
        self._instances[owner].sets.setdefault(key, [np.zeros(0, np.int64)])
        if kind == "NSET" and "ELSET" in keyword.options:
            return  # the nodes of a region
        for row in keyword:
            if kind == "SURFACE":
                self._add_sides(keyword, row, owner, name.upper())
            else:
                for instance, labels in self._listed_in(keyword, row, owner, kind):
                    instance.sets.setdefault(key, []).append(labels)

    def _listed_in(self, keyword: Keyword, row: list[str], owner: str, kind: str) -> list[tuple[_Instance, np.ndarray]]:
        instance, words = self._instances[owner], [word for word in row if word]
        if "GENERATE" in keyword.options:
            first, last, step = (int(np.int64(word)) for word in [*words, "1"][:3])
            labels = instance.numberings[kind].between(first, last)
            return [(instance, labels[(labels - first) % max(step, 1) == 0])]
        if keyword.name == "SURFACE":
            words = words[:1]  # a weight may follow
        if all(word.isdecimal() for word in words):
            return [(instance, np.array(words, np.int64))]
        return [found for word in words for found in self._named(keyword, word, owner, kind)]

    def _named(self, keyword: Keyword, word: str, owner: str, kind: str) -> list[tuple[_Instance, np.ndarray]]:
        """Return what a label or a set stands for. An instance's name and a dot may come before it."""
        prefix, _, rest = word.upper().partition(".")
        if rest and prefix in self._instances:
            owner, word = prefix, rest
        if word.isdecimal():
            return [(self._instances[owner], np.array([word], np.int64))]
        candidates = self._instances.values() if owner == _MODEL else [self._instances[owner]]
        found = [(other, other.labels(kind, word)) for other in candidates if (kind, word.upper()) in other.sets]
        if not found:
            raise keyword.error(f"there is no set {word!r} before this line")
        return found

    def _add_sides(self, keyword: Keyword, row: list[str], owner: str, name: str) -> None:
        if keyword.options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            return  # an analytic surface
        side, sides = [*row, ""][1].upper(), self._sides.setdefault(name, [])
        for instance, labels in self._named(keyword, row[0], owner, "ELSET"):
            for block in instance.index.members(labels):
                if side in ("", "SPOS", "SNEG") and block.shape.dimension < instance.mesh.dimension:
                    sides.append(block)
                elif side == "":
                    sides += _free_sides(block, instance.mesh)
                elif side in SIDES[block.shape]:
                    sides.append(block.side(SIDES[block.shape][side], 0))
                elif side not in ("SPOS", "SNEG"):
                    raise keyword.error(f"{block.shape.plural} have no face {side}")

    def description(self) -> Description:
        meshes = [instance.mesh for instance in self._instances.values()]
        whole = Description(np.concatenate([mesh.points for mesh in meshes]), [])
        whole.elements = [block for mesh in meshes for block in mesh.elements]
        kinds = ("ELSET", "SURFACE", "NSET")
        keys = sorted(self._names, key=lambda key: (kinds.index(key[0]), key not in self._listed))
        for tag, key in enumerate(keys, start=1):
            owners = [instance for instance in self._instances.values() if key in instance.sets]
            if key[0] == "SURFACE":
                whole.add_group(self._names[key], tag, self._sides.get(key[1], []))
            elif key[0] == "ELSET":
                members = [block for owner in owners for block in owner.index.members(owner.labels(*key))]
                whole.add_group(self._names[key], tag, members)
            else:
                points = [owner.points(owner.labels(*key)) for owner in owners]
                whole.node_sets[tag] = (self._names[key], np.concatenate(points))
        return whole


def _free_sides(block: Elements, mesh: Description) -> list[Elements]:
    """Return those faces of some cells that lie on the boundary of their mesh."""
    faces = Faces(mesh.of_dimension(mesh.dimension))
    sides = [block.side(corners, 0) for corners in block.shape.faces]
    return [side.subset(faces.is_outer[faces.find(side.corners)]) for side in sides]


FORMAT = Format("Abaqus", (".inp",), read, signature=r"^[ \t]*\*(heading|node)[ \t]*(,|$)")
