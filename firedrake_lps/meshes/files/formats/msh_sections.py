"""The sections of an MSH file, and the way through a binary one."""

import codecs
import re
from typing import Any

import numpy as np

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.cursors import TRUNCATED, Numbers
from firedrake_lps.meshes.files.source import Source, decoded

_FORMAT = re.compile(r"\$MeshFormat\s+(\d+(?:\.\d*)?)\s+([01])\s+(\d+)", re.IGNORECASE)
_START = re.compile(rb"\$(\w{1,40})[ \t\r]*\n")


class Sections:
    """Each section by its name in small letters."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._spans: dict[str, tuple[int, int]] = {}
        header = _FORMAT.search(source.head) or _FORMAT.search(source.text)
        if header is None and "$NOD" not in source.head:
            raise source.error(
                "this is not a Gmsh mesh, which begins with $MeshFormat and a version, nor one of Fluent. "
                "A Gmsh script needs the suffix .geo."
            )
        self.version = float(header[1]) if header else 1.0
        if header is None:
            return
        self._is_binary = header[2] == "1"
        self._size_type = "i4" if header[3] == "4" else "i8"
        self._data = source.data.removeprefix(codecs.BOM_UTF8) if self._is_binary else source.text.encode()
        self._find_spans()

    def _find_spans(self) -> None:
        place = 0
        while start := _START.search(self._data, place):
            name = start[1].decode()
            end = re.compile(rb"\$(?i:End" + start[1] + rb")\b").search(self._data, start.end())
            if end is None:
                message = f"the section ${name} has no $End{name}: the file is truncated. Save or copy it anew."
                raise self.source.error(message, self._line(len(self._data.rstrip())))
            if name.lower() in self._spans and name.lower() in ("nodes", "elements"):
                message = f"there is a second section ${name}. Open the file in Gmsh, and save it as one mesh."
                raise self.source.error(message, self._line(start.start()))
            self._spans[name.lower()] = (start.end(), end.start())
            place = end.end()

    def _line(self, offset: int) -> int | None:
        return None if self._is_binary else self._data.count(b"\n", 0, offset) + 1

    def __contains__(self, name: str) -> bool:
        return name in self._spans

    def _bytes(self, name: str) -> bytes:
        return self._data[slice(*self._spans.get(name, (0, 0)))]

    def text(self, name: str) -> str:
        """Return a section that is text in any file."""
        return decoded(self._bytes(name))

    def cursor(self, name: str, kind: type = float) -> "Numbers | Binary":
        """Return the way through a section, whose numbers are all of a `kind`."""
        if self._is_binary:
            byte_order = ">" if b"\n\0\0\0\1" in self._bytes("meshformat") else "<"
            return Binary(self.source, name, self._bytes(name), byte_order, self._size_type)
        return Numbers(self.source, self.text(name), self._line(self._spans[name][0]) or 1, kind)


class Binary:
    """The numbers of a binary section, with the methods of `Numbers`."""

    def __init__(self, source: Source, name: str, data: bytes, byte_order: str, size_type: str) -> None:
        self._source = source
        self._name = name
        self._data = data
        self._byte_order = byte_order
        self._size_type = size_type
        self._place = 0

    def take(self, kind: Any, count: int) -> np.ndarray:
        """Return the next values of a NumPy type."""
        dtype = np.dtype(kind).newbyteorder(self._byte_order)
        if not 0 <= count * dtype.itemsize <= len(self._data) - self._place:
            raise self.error(f"{count} more values are announced than it holds. {TRUNCATED}")
        values = np.frombuffer(self._data, dtype, count, self._place)
        self._place += values.nbytes
        return values

    def ahead(self, count: int | None = None) -> np.ndarray:
        """Return some or all of the next integers, and stay before them."""
        place = self._place
        values = self.take("i4", (len(self._data) - place) // 4 if count is None else count)
        self._place = place
        return values

    def reals(self, count: int) -> np.ndarray:
        """Return the next doubles."""
        return self.take("f8", count).astype(float)

    def integers(self, count: int) -> np.ndarray:
        """Return the next ints."""
        return self.take("i4", count).astype(np.int64)

    def sizes(self, count: int) -> np.ndarray:
        """Return the next values of the type size_t."""
        return self.take(self._size_type, count).astype(np.int64)

    def count_in_text(self) -> int:
        """Return the number on the first line."""
        line = re.match(rb"\s*(\d{1,18})[ \r]*\n", self._data)
        if line is None:
            raise self.error("it does not begin with a count")
        self._place = line.end()
        return int(line[1])

    def finish(self) -> None:
        """Refuse values that nothing has read."""
        if self._data[self._place :].strip():
            raise self.error(f"it holds more values than announced. {TRUNCATED}")

    def error(self, message: str) -> InputError:
        """Return the error for a fault in the section."""
        return self._source.error(f"in the binary section of the {self._name}, {message}")

    def error_at(self, value: float, message: str) -> InputError:
        """Return the same: a binary file has no lines."""
        return self.error(message)
