"""Files that a mesh file includes."""

from collections.abc import Sequence

from firedrake_lps.errors import InputError
from firedrake_lps.meshes.files.cursors import Lines
from firedrake_lps.meshes.files.source import Source

_DEEPEST = 20


def included(lines: Lines, name: str, outer: Sequence[Source]) -> Source:
    """Return the file that the present line names, beside its own file or beside the first of the `outer` ones."""
    paths = [lines.source.beside(name), outer[0].beside(name)]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise lines.error(f"it includes {paths[0]}, which is missing. Copy that file too.")
    if len(outer) > _DEEPEST or any(path.samefile(source.path) for source in outer):
        raise lines.error(f"{path} includes itself")
    try:
        return Source(path)
    except InputError as error:
        raise lines.error(str(error)) from error
