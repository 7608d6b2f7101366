"""A checkpoint's metadata and format version. Nothing here needs Firedrake; what takes `comm` is collective."""

import json
import logging
import struct
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import ALONE, Comm, log, on_root
from firedrake_lps.runs.storage import checksum
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.formats import FORMAT_VERSION, upgraded
from firedrake_lps.runs.storage.plain import to_json

GROUP = "firedrake_lps"

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def seal(path: Path, metadata: dict[str, Any], comm: Comm) -> None:
    """Add the metadata, then append a checksum of the whole file. HDF5 readers ignore what follows their data."""

    def add_metadata() -> None:
        with h5py.File(path, "r+", locking=False) as file:
            group = file.require_group(GROUP)
            group.attrs.update(format_version=FORMAT_VERSION, step=metadata["step"], t=metadata["t"])
            group["metadata"] = np.bytes_(to_json(metadata))

    on_root(comm, add_metadata)
    checksum.append_checksum(path, comm)


def read_metadata(path: Path, comm: Comm = ALONE) -> dict[str, Any]:
    """Return a checkpoint's metadata in today's layout, or raise a `CheckpointError` that says what is wrong."""
    # HDF5 itself can crash on a damaged file, so it sees none before the checksum has.
    if not checksum.matches(path, *on_root(comm, lambda: _size_and_trailer(path)), comm):
        raise CheckpointError(f"{path} is damaged: its checksum does not match")

    def read() -> dict[str, Any]:
        with h5py.File(path, "r", locking=False) as file:
            _require_known_format(path, file)
            return upgraded(json.loads(file[GROUP]["metadata"][()]), int(file[GROUP].attrs["format_version"]))

    return on_root(comm, read)


def _size_and_trailer(path: Path) -> tuple[int, bytes]:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(64)
            file.seek(max(size - checksum.SIZE, 0))
            tail = file.read()
    except OSError as error:
        raise CheckpointError(f"{path} cannot be read: {error.strerror}") from error
    if not checksum.is_trailer(tail):
        raise CheckpointError(f"{path} {_why_unsealed(path, head, size)}")
    return size, tail


class NewerFormatError(CheckpointError):
    """A sound checkpoint that this version cannot read. It must not be passed over as a damaged one is."""


def newest_usable(folder: RunFolder, comm: Comm = ALONE) -> tuple[Path, dict[str, Any]] | None:
    """Return the newest sound checkpoint and its metadata, or None if the folder has no checkpoint at all."""
    problems = []
    for path in on_root(comm, folder.checkpoints):
        try:
            metadata = read_metadata(path, comm)
        except NewerFormatError:
            raise
        except CheckpointError as error:
            problems.append(str(error))
        else:
            for problem in problems:
                log(comm, logging.WARNING, f"{problem}; using {path.name} instead")
            return path, metadata
    if problems:
        raise CheckpointError(
            f"{folder.path} has no usable checkpoint: {'; '.join(problems)}. "
            "Put a copy of one back, or choose another output folder."
        )
    return None


def find_checkpoint(source: Path, comm: Comm) -> tuple[Path, dict[str, Any]]:
    """Return a checkpoint file, or a folder's newest sound one, and its metadata."""
    is_folder = on_root(comm, source.is_dir)
    found = newest_usable(RunFolder(source), comm) if is_folder else (source, read_metadata(source, comm))
    if found is None:
        raise CheckpointError(f"{source} has no checkpoint")
    return found


def _require_known_format(path: Path, file: h5py.File) -> None:
    version = int(file[GROUP].attrs["format_version"])
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format {version}, but this version reads only up to {FORMAT_VERSION}. Upgrade firedrake_lps."
        )


def _why_unsealed(path: Path, head: bytes, size: int) -> str:
    if size == 0:
        return "is empty"
    if not _HDF5_SIGNATURE.startswith(head[:8]):
        return "is not an HDF5 file"
    if len(head) < 64 or size < _declared_size(head):
        return f"is truncated: only {size} bytes are left"
    try:
        with h5py.File(path, "r", locking=False) as file:
            if GROUP not in file:
                return "is an HDF5 file, but not a firedrake_lps checkpoint"
            _require_known_format(path, file)
    except (OSError, KeyError, RuntimeError):
        return "is damaged: HDF5 cannot open it"
    return "is damaged: its checksum is truncated or missing"


def _declared_size(superblock: bytes) -> int:
    """Return the end-of-file address in an HDF5 superblock with 8-byte addresses."""
    offset = {0: 40, 1: 44}.get(superblock[8], 28)
    return struct.unpack_from("<Q", superblock, offset)[0]
