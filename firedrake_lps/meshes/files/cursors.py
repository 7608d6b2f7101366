"""Two ways through a text file, by lines and by numbers. Both know the line for an error, and distrust counts."""

import itertools
import re
import warnings
from collections.abc import Iterator
from types import TracebackType
from typing import Self

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.source import Source

TRUNCATED = "The file is truncated, or a count in it is wrong."
_LARGEST_WHOLE = 2.0**53


class Place:
    """The line that a reader is at. As a context, it blames that line for what fails."""

    def __init__(self, source: Source, number: int = 0) -> None:
        self.source = source
        self.number = number

    def error(self, message: str) -> InputError:
        """Return the error for a fault in the line."""
        return self.source.error(message, self.number)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, ValueError | IndexError | OverflowError) and not isinstance(error, InputError):
            line = self.source.text.split("\n")[self.number - 1].strip()[:80]
            raise self.error(f"{line!r} has too few or wrong values for its place. {TRUNCATED}") from error


class Lines(Place):
    """The lines that are not blank, without comments.

    Parameters
    ----------
    comment
        What begins a comment, or a line that is one if `is_whole_line`.
    """

    def __init__(self, source: Source, comment: str | None = None, *, is_whole_line: bool = False) -> None:
        super().__init__(source)
        self._all = source.text.rstrip().split("\n")
        self._comment = comment
        self._is_whole_line = is_whole_line

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        while self.number < len(self._all):
            line = self._all[self.number]
            self.number += 1
            if self._comment and (not self._is_whole_line or line.lstrip().startswith(self._comment)):
                line = line.partition(self._comment)[0]
            if line.strip():
                return line.rstrip()
        raise StopIteration

    def line(self) -> str:
        """Return the next line, which must be there."""
        if (line := next(self, None)) is None:
            raise self.error(f"the file ends too early. {TRUNCATED}")
        return line

    def integers(self) -> list[int]:
        """Return the next line's whole numbers."""
        return [int(word) for word in self.line().split()]

    def count(self, word: str) -> int:
        """Return a number of lines that are to follow."""
        count, left = int(word), len(self._all) - self.number
        if not 0 <= count <= left:
            raise self.error(f"{count} entries are announced, but {left} lines follow. {TRUNCATED}")
        return count


class Numbers:
    """The numbers in a stretch of a file's text, whatever lines they are on."""

    def __init__(self, source: Source, text: str, line: int, kind: type = float) -> None:
        self._source = source
        self._text = text
        self._first_line = line
        self.place = 0
        self.values = self._parsed(kind)

    def _parsed(self, kind: type) -> np.ndarray:
        if not self._text.strip():
            return np.zeros(0, kind)
        with warnings.catch_warnings(action="error"):  # older versions of NumPy only warn of what is no number
            try:
                return np.fromstring(self._text, dtype=kind, sep=" ")
            except (ValueError, DeprecationWarning):
                pass
        values = []
        for word in self._text.split():
            try:
                values.append(np.int64(word) if kind is int else real(word))
            except (ValueError, OverflowError):
                self.place = len(values)
                raise self.error(f"{word[:40]!r} is no {'whole ' if kind is int else ''}number") from None
        return np.array(values, kind)

    @property
    def left(self) -> int:
        """How many numbers are still to be read."""
        return len(self.values) - self.place

    def reals(self, count: int) -> np.ndarray:
        """Return the next numbers."""
        if not 0 <= count <= self.left:
            message = f"{count} more numbers are announced, but {self.left} follow. {TRUNCATED}"
            self.place = max(self.place - 1, 0)
            raise self.error(message)
        self.place += count
        return self.values[self.place - count : self.place]

    def integers(self, count: int) -> np.ndarray:
        """Return the next numbers, which must be whole."""
        return self.whole(self.reals(count))

    sizes = integers  # a binary file has two kinds of them

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Return numbers that were read as integers."""
        if values.dtype.kind == "f":
            is_wrong = ~(np.abs(values) < _LARGEST_WHOLE) | (values != np.floor(values))
            if is_wrong.any():
                raise self.error_at(values[is_wrong][0], f"{values[is_wrong][0]:g} should be a whole number")
        return values.astype(np.int64, copy=False)

    def finish(self) -> None:
        """Refuse numbers that nothing has read."""
        if self.left:
            raise self.error(f"{self.left} numbers follow the announced entries. A count is wrong, or a line doubled.")

    def error(self, message: str) -> InputError:
        """Return the error for a fault at the next number."""
        word = next(itertools.islice(re.finditer(r"\S+", self._text), self.place, None), None)
        offset = word.start() if word else len(self._text.rstrip())
        return self._source.error(message, self._first_line + self._text.count("\n", 0, offset))

    def error_at(self, value: float, message: str) -> InputError:
        """Return the error for a value that was read, at the place where it last occurs."""
        places = np.flatnonzero(self.values[: self.place] == value)
        self.place = int(places[-1]) if len(places) else self.place
        return self.error(message)


def real(word: str) -> float:
    """Return a number, also in Fortran's spellings ``1.5D-3`` and ``1.5-3``."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?=[+-])", "e", word.strip().lower().replace("d", "e")))
