"""A file's contents, however it was packed and saved, and errors that point into it."""

import codecs
import gzip
import re
import zlib
from functools import cached_property
from pathlib import Path

from firedrake_lps.errors import InputError

_HEAD = 4096
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # as editors on Windows save text


class Source:
    """One file.

    Attributes
    ----------
    name
        The file's, without ``.gz``.
    data
        Its bytes, unpacked.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = re.sub(r"\.gz$", "", path.name, flags=re.IGNORECASE)
        self.suffix = Path(self.name).suffix.lower()
        try:
            self.data = path.read_bytes()
            self.is_packed = self.data.startswith(b"\x1f\x8b")
            if self.is_packed:
                self.data = gzip.decompress(self.data)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is truncated or damaged: {error}. Copy it anew.") from error
        except OSError as error:
            raise InputError(f"cannot read the mesh {path}: {error.strerror}") from error
        if not self.head.strip() and len(self.data) <= _HEAD:
            raise InputError(f"{path} is empty")

    @cached_property
    def head(self) -> str:
        """The beginning, as text."""
        return decoded(self.data[:_HEAD])

    @cached_property
    def text(self) -> str:
        """All of it as text, with plain line ends."""
        return decoded(self.data)

    def beside(self, name: str) -> Path:
        """Return the path of a file that this one names."""
        return self.path.parent / name.strip().strip("'\"").replace("\\", "/")

    def error(self, message: str, line: int | None = None) -> InputError:
        """Return the error for a fault in the file."""
        return InputError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")

    def line_at(self, offset: int) -> int:
        """Return the number of the line of a place in `text`."""
        return self.text.count("\n", 0, offset) + 1


def decoded(data: bytes) -> str:
    """Return the text of UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = _wide_encoding(data)
    if encoding:
        text = data.decode(encoding, "replace")
    else:
        try:
            text = codecs.getincrementaldecoder("utf-8")().decode(data)
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of a file
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        start = data[:16].decode(encoding, "replace")
        if start.startswith("\ufeff") or (len(start) >= 4 and start.isascii() and "\0" not in start):
            return encoding
    return None
