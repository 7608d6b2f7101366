"""A checkpoint as a file: its metadata, format version and checksum. Nothing here needs Firedrake."""

import hashlib
import json
import re
import struct
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firedrake_lps.errors import CheckpointError
from firedrake_lps.parallel import logger
from firedrake_lps.runs.storage.folder import RunFolder
from firedrake_lps.runs.storage.plain import to_json

FORMAT_VERSION = 2
GROUP = "firedrake_lps"

_OWN_GROUPS = ("earlier", "averages", "coefficients", "state", "conditions", "mesh")  # beside the fields
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL_MARK = b"firedrake_lps sha256"
_SEAL_SIZE = len(_SEAL_MARK) + hashlib.sha256().digest_size


def name_in_file(name: str, version: int = FORMAT_VERSION) -> str:
    """Return a user's name as one part of an HDF5 path. Format 1 took names as they were."""
    if version == 1:
        return name
    awkward = rf"[%/\x00\ud800-\udfff]|^(?=(\.+|{'|'.join(_OWN_GROUPS)})\Z)."
    return re.sub(awkward, lambda match: f"%{ord(match[0]):02X}", str(name)) or "%"


def seal(path: Path, metadata: dict[str, Any]) -> None:
    """Add the metadata, then append a checksum of the whole file. HDF5 readers ignore what follows their data."""
    with h5py.File(path, "r+", locking=False) as file:
        group = file.require_group(GROUP)
        group.attrs.update(format_version=FORMAT_VERSION, step=metadata["step"], t=metadata["t"])
        group["metadata"] = np.bytes_(to_json(metadata))
    append_checksum(path)


def append_checksum(path: Path) -> None:
    """Append the mark and the SHA-256 of all before it."""
    digest = _digest(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(_SEAL_MARK + digest)


def read_metadata(path: Path) -> dict[str, Any]:
    """Return a checkpoint's metadata, or raise a `CheckpointError` that says what is wrong with the file."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(64)
            file.seek(max(size - _SEAL_SIZE, 0))
            tail = file.read()
    except OSError as error:
        raise CheckpointError(f"{path} cannot be read: {error.strerror}") from error
    if not tail.startswith(_SEAL_MARK):
        raise CheckpointError(f"{path} {_why_unsealed(path, head, size)}")
    # HDF5 itself can crash on a damaged file, so it sees none before the checksum has.
    if _digest(path, size - _SEAL_SIZE) != tail[len(_SEAL_MARK) :]:
        raise CheckpointError(f"{path} is damaged: its checksum does not match")
    with h5py.File(path, "r", locking=False) as file:
        _require_known_format(path, file)
        return json.loads(file[GROUP]["metadata"][()]) | {"format": int(file[GROUP].attrs["format_version"])}


class NewerFormatError(CheckpointError):
    """A sound checkpoint that this version cannot read. It must not be passed over as a damaged one is."""


def newest_usable(folder: RunFolder) -> tuple[Path, dict[str, Any]] | None:
    """Return the newest sound checkpoint and its metadata, or None if the folder has no checkpoint at all."""
    problems = []
    for path in folder.checkpoints():
        try:
            metadata = read_metadata(path)
        except NewerFormatError:
            raise
        except CheckpointError as error:
            problems.append(str(error))
        else:
            for problem in problems:
                logger.warning(f"{problem}; using {path.name} instead")
            return path, metadata
    if problems:
        raise CheckpointError(f"{folder.path} has no usable checkpoint: " + "; ".join(problems))
    return None


def find_checkpoint(source: Path) -> tuple[Path, dict[str, Any]]:
    """Return a checkpoint file, or a folder's newest sound one, and its metadata."""
    found = newest_usable(RunFolder(source)) if source.is_dir() else (source, read_metadata(source))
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


def _digest(path: Path, length: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(length, 1 << 22)):
            digest.update(block)
            length -= len(block)
    return digest.digest()
