"""The trailer that tells a sound file from a damaged one. Each rank reads only its share of the file."""

import hashlib
from pathlib import Path

from firedrake_lps.parallel import ALONE, Comm, on_all_ranks, on_root, share_of

_MARK = b"firedrake_lps blocks"
_WHOLE_MARK = b"firedrake_lps sha256"  # of one digest over the whole file, as format 1 has
_BLOCK = 1 << 16
SIZE = len(_MARK) + hashlib.sha256().digest_size


def append_checksum(path: Path, comm: Comm = ALONE) -> None:
    """Append the mark, and the SHA-256 of the SHA-256 digests of the file's blocks."""
    trailer = _MARK + _digest_of_blocks(path, on_root(comm, lambda: path.stat().st_size), comm)

    def append() -> None:
        with path.open("ab") as file:
            file.write(trailer)

    on_root(comm, append)


def is_trailer(tail: bytes) -> bool:
    """Return whether a file's last `SIZE` bytes are a checksum."""
    return tail.startswith((_MARK, _WHOLE_MARK))


def matches(path: Path, size: int, trailer: bytes, comm: Comm) -> bool:
    """Return whether a file has the checksum in its trailer."""
    if trailer.startswith(_MARK):
        return trailer.endswith(_digest_of_blocks(path, size - SIZE, comm))
    return trailer.endswith(on_root(comm, lambda: _digest_of_whole(path, size - SIZE)))


def _digest_of_blocks(path: Path, length: int, comm: Comm) -> bytes:
    def own_digests() -> bytes:
        starts = range(0, length, _BLOCK)
        starts = starts[share_of(comm, len(starts))]
        with path.open("rb") as file:
            file.seek(starts.start)
            return b"".join(hashlib.sha256(file.read(min(_BLOCK, length - start))).digest() for start in starts)

    digests = comm.gather(on_all_ranks(comm, own_digests))
    return comm.bcast(hashlib.sha256(b"".join(digests or [])).digest())


def _digest_of_whole(path: Path, length: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(length, _BLOCK)):
            digest.update(block)
            length -= len(block)
    return digest.digest()
