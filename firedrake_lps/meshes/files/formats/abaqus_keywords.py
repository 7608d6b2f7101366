"""The syntax of Abaqus: keyword lines with options, each followed by lines of data."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from firedrake_lps.meshes.files.cursors import Lines, Place
from firedrake_lps.meshes.files.includes import included
from firedrake_lps.meshes.files.source import Source

_FIELD = re.compile(r'(?:[^,"]|"[^"]*")+')


class Keyword(Place):
    """A keyword with its data. Iterating gives the fields of each line, and moves the place of an error along.

    Attributes
    ----------
    name, options
        In capitals and without blanks, but for the options' values.
    labels
        The members of a set that a list of nodes or elements defines by the way.
    """

    def __init__(self, place: Place, name: str, options: dict[str, str]) -> None:
        super().__init__(place.source, place.number)
        self.name = name
        self.options = options
        self.labels: np.ndarray | None = None
        self._data: list[tuple[Source, int, str]] = []

    def option(self, name: str) -> str:
        """Return the value of an option that must be there."""
        if not self.options.get(name):
            raise self.error(f"*{self.name} lacks its option {name}=")
        return self.options[name]

    def as_set(self, kind: str, labels: Sequence[int]) -> "Keyword":
        """Return the set that the option `kind` makes of the listed nodes or elements."""
        implied = Keyword(self, kind, {kind: self.option(kind)})
        implied.labels = np.array(labels, np.int64)
        return implied

    def add_data(self, place: Place, line: str) -> None:
        """Add a line of data."""
        self._data.append((place.source, place.number, line))

    def __iter__(self) -> Iterator[list[str]]:
        for source, number, line in self._data:
            self.source = source
            self.number = number
            yield _fields(line)


def keywords(source: Source) -> list[Keyword]:
    """Return the keywords of a file and of those that it includes."""
    found = [Keyword(Place(source), "", {})]
    _read_file([source], found)
    return found


def _read_file(sources: list[Source], found: list[Keyword]) -> None:
    with Lines(sources[-1], "**", is_whole_line=True) as lines:
        for line in lines:
            if not line.lstrip().startswith("*"):
                found[-1].add_data(lines, line)
                continue
            keyword = _keyword(lines, line)
            if keyword.name != "INCLUDE":
                found.append(keyword)
            if keyword.name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in keyword.options:
                _read_file([*sources, included(lines, keyword.option("INPUT"), sources)], found)


def _keyword(lines: Lines, line: str) -> Keyword:
    while line.endswith(","):  # the options go on, unless data follow
        place = lines.number
        more = next(lines, "")
        if "=" not in more or more.lstrip().startswith("*"):
            lines.number = place
            break
        line += more
    name, *entries = _FIELD.findall(line.strip())
    pairs = (entry.partition("=") for entry in entries)
    options = {_squeezed(key): value.strip().strip('"') for key, _, value in pairs}
    return Keyword(lines, _squeezed(name).lstrip("*"), options)


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def _fields(line: str) -> list[str]:
    if '"' in line:
        return [field.strip().strip('"') for field in _FIELD.findall(line)]
    return [field.strip() for field in line.split(",")]
