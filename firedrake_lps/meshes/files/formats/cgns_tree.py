"""The tree of a CGNS file, in HDF5 or in the older ADF."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import h5py
import numpy as np

from firedrake_lps.meshes.files.hdf5 import dataset_values
from firedrake_lps.meshes.files.source import Source, decoded

_ADF_TYPES = {"I4": "i4", "I8": "i8", "R4": "f4", "R8": "f8", "C1": "i1"}
_BLOCK, _POINTER, _NAME, _TAG = 4096, 12, 32, 4  # sizes in bytes
_ROOT_POINTER, _NUMBER_FORMAT, _VERSION = 134, 100, 25  # places in the file's header


@dataclass(frozen=True)
class Node:
    """A node, whose values and children are read when they are asked for."""

    name: str
    label: str
    values: Callable[[], np.ndarray]
    children: Callable[[], Iterator["Node"]]

    def labelled(self, label: str) -> list["Node"]:
        """Return the children of a kind."""
        return [child for child in self.children() if child.label == label]

    def child(self, *names: str) -> "Node | None":
        """Return the child that has one of these names."""
        return next((child for child in self.children() if child.name in names), None)

    def text(self, name: str) -> str:
        """Return the text that a child holds, or none."""
        child = self.child(name)
        return "" if child is None else _text(child.values().tobytes())


def root_of(source: Source) -> Node:
    """Return the root."""
    if b"ADF Database" in source.data[:_NAME]:
        file = _Adf(source.data)
        return file.node(file.pointer(_ROOT_POINTER))
    return _hdf5_node(source, h5py.File(io.BytesIO(source.data)))


def _text(data: bytes) -> str:
    return decoded(data.partition(b"\0")[0]).strip()


def _hdf5_node(source: Source, group: h5py.Group) -> Node:
    def children() -> Iterator[Node]:
        return (_hdf5_node(source, child) for child in group.values() if isinstance(child, h5py.Group))

    name, label = (_text(bytes(group.attrs.get(key, b""))) for key in ("name", "label"))
    return Node(name, label, lambda: dataset_values(source, group[" data"]).ravel(), children)


class _Adf:
    """The layout is that of the ADF user's guide. Version A has its pointers and sizes as hexadecimal text."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._is_text = data[_VERSION : _VERSION + 1] == b"A"
        self._is_big_endian = data[_NUMBER_FORMAT : _NUMBER_FORMAT + 1] == b"B"

    def _hexadecimal(self, place: int, size: int) -> int:
        return int(self._data[place : place + size], 16)

    def _number(self, place: int, size: int) -> int:
        if self._is_text:
            return self._hexadecimal(place, size)
        return int.from_bytes(self._data[place : place + size], "big" if self._is_big_endian else "little")

    def pointer(self, place: int) -> int:
        return _BLOCK * self._number(place, 8) + self._number(place + 8, 4)

    def node(self, place: int) -> Node:
        if self._data[place : place + _TAG] != b"NoDe":
            raise ValueError("a pointer leads to no node")
        name, label, kind = (_text(self._data[place + start : place + start + _NAME]) for start in (4, 36, 96))

        def children() -> Iterator[Node]:
            table = self.pointer(place + 84) + _TAG + _POINTER
            for entry in range(self._hexadecimal(place + 68, 8)):
                yield self.node(self.pointer(table + entry * (_NAME + _POINTER) + _NAME))

        def values() -> np.ndarray:
            shape = [self._number(place + 130 + 8 * axis, 8) for axis in range(self._hexadecimal(place + 128, 2))]
            dtype = np.dtype(_ADF_TYPES[kind]).newbyteorder(">" if self._is_big_endian else "<")
            contents = self._contents(self.pointer(place + 230), self._hexadecimal(place + 226, 4))
            return np.frombuffer(contents, dtype, math.prod(shape))

        return Node(name, label, values, children)

    def _contents(self, place: int, chunks: int) -> bytes:
        """Return the data in one chunk, or in those that a table lists. Each begins with a pointer to its end."""
        starts = [place]
        if chunks > 1:
            starts = [self.pointer(place + _TAG + _POINTER * (1 + 2 * chunk)) for chunk in range(chunks)]
        spans = [(start + _TAG + _POINTER, self.pointer(start + _TAG)) for start in starts]
        if sum(abs(end - start) for start, end in spans) > len(self._data):
            raise ValueError("an array is longer than the file")
        return b"".join(self._data[start:end] for start, end in spans)
