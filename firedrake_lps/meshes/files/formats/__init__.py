"""The readers. A module in this folder that has a `FORMAT` is one."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from firedrake_lps.meshes.files.description import Description
from firedrake_lps.meshes.files.source import Source


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes
    ----------
    signature
        A regular expression that the beginning of such a file holds, in any letter case. It counts for more than a
        suffix, which several formats may share.
    add_tags
        For a format that keeps its tags in other files: adds the given ones, or else those that it finds.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Source], Description]
    signature: str | None = None
    add_tags: Callable[[Description, Source, Sequence[Path] | None], None] | None = None

    def has_signed(self, source: Source) -> bool:
        """Return whether a file begins like one of this format."""
        return bool(self.signature and re.search(self.signature, source.head, re.IGNORECASE | re.MULTILINE))


@cache
def all_formats() -> list[Format]:
    """Return the formats."""
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return [module.FORMAT for module in modules if hasattr(module, "FORMAT")]


def format_of(source: Source) -> Format:
    """Return the format that a file's beginning and suffix speak for."""

    def evidence(candidate: Format) -> tuple[bool, bool, bool]:
        has_suffix = source.suffix in candidate.suffixes
        return candidate.has_signed(source), has_suffix, has_suffix and source.suffix == candidate.suffixes[0]

    best = max(all_formats(), key=evidence)
    if not any(evidence(best)):
        known = ", ".join(sorted(f"{known.name} ({known.suffixes[0]})" for known in all_formats()))
        raise source.error(f"this is no mesh of a known format. Export one of: {known}.")
    return best
