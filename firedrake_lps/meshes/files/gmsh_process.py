"""The files that Gmsh reads for us."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from firedrake_lps.errors import import_extra
from firedrake_lps.meshes.files.source import Source

_CONVERTER = Path(__file__).with_name("gmsh_converter.py")
# What a file of data may take, per byte of it and besides. Only a damaged one needs more.
_BYTES_PER_BYTE, _SPARE_BYTES = 300, 2**30
_SECONDS_PER_BYTE, _SPARE_SECONDS = 1e-5, 60
_EXIT = re.compile(r"\bExit\s*;")


def converted(source: Source, suffix: str) -> Source:
    """Return the mesh of a file as MSH 4.1. The `suffix` tells Gmsh its format."""
    import_extra("gmsh", "gmsh")
    is_script = suffix == ".geo"
    memory = 0 if is_script else _SPARE_BYTES + _BYTES_PER_BYTE * len(source.data)
    seconds = None if is_script else _SPARE_SECONDS + _SECONDS_PER_BYTE * len(source.data)
    with tempfile.TemporaryDirectory() as folder:
        given, target = _as_gmsh_needs_it(source, suffix, Path(folder, "given")), Path(folder, "mesh.msh")
        command = [sys.executable, str(_CONVERTER), str(given), str(target), str(memory)]
        try:
            result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            raise source.error("Gmsh does not finish reading it, so it may be damaged. Export it anew.") from None
        if result.returncode or not target.exists():
            said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            cause = said.replace(str(given), source.name) if result.returncode == 1 else "it has crashed"
            hint = "" if is_script else ". The file may be truncated or damaged: export it anew."
            raise source.error(f"Gmsh cannot read it: {cause}{hint}")
        mesh = Source(target)
    mesh.path = source.path
    return mesh


def _as_gmsh_needs_it(source: Source, suffix: str, folder: Path) -> Path:
    """Return the file's own path if it will do, or else that of a plain copy beside links to its neighbours."""
    contents, is_plain = source.data, not source.is_packed
    if suffix == ".geo":
        # Exit would end Gmsh before it has saved, and it skips most of a last line that has no line end.
        script = _EXIT.sub("", source.text).removesuffix("\n") + "\n"
        is_plain = is_plain and script.encode() == source.data.replace(b"\r\n", b"\n")
        contents = script.replace('"../', f'"{source.path.absolute().parent}/../').encode()
    # Gmsh would run a script that lies beside the file as its options.
    has_options = source.path.with_name(f"{source.path.name}.opt").exists()
    if is_plain and source.path.suffix == suffix and not has_options:
        return source.path.absolute()
    folder.mkdir()
    copy = folder / Path(source.name).with_suffix(suffix)
    copy.write_bytes(contents)
    for neighbour in source.path.absolute().parent.iterdir():
        if neighbour.name not in (copy.name, f"{copy.name}.opt"):
            (folder / neighbour.name).symlink_to(neighbour)
    return copy
