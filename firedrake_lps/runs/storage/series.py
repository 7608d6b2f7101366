"""The fields for ParaView: fields.pvd, which lists one snapshot for each written step."""

import html
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd

from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.storage.folder import RunFolder, write_atomically


class FieldSeries:
    """Writes snapshots. The index names only complete ones, and is replaced in one step."""

    def __init__(self, folder: RunFolder, fields: Mapping[str, fd.Function], comm: Comm) -> None:
        self._index, self._snapshots, self._comm = folder.series, folder.path / "fields", comm
        self._fields = [
            fd.Function(field.function_space(), val=field.dat, name=_as_xml(name)) for name, field in fields.items()
        ]
        self._entries: dict[int, tuple[str, str]] = {}  # on rank 0: each step's time and file

    def rewind(self, last_step: int) -> None:
        """Forget and delete the snapshots after `last_step`."""
        on_root(self._comm, lambda: self._rewind(last_step))

    def _rewind(self, last_step: int) -> None:
        try:
            listed = [
                (entry.attrib["timestep"], entry.attrib["file"])
                for entry in ElementTree.parse(self._index).iter("DataSet")
            ]
        except (FileNotFoundError, ElementTree.ParseError):
            listed = []
        self._entries = {step: entry for entry in listed if (step := _step(Path(entry[1]).parent)) <= last_step}
        self._write_index()
        for path in self._snapshots.glob("step_*"):
            if _step(path) > last_step:
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def write(self, step: int, t: float) -> None:
        """Add the present state."""
        own_index = self._snapshots / f"step_{step:08d}.pvd"
        on_root(self._comm, lambda: own_index.with_suffix("").mkdir(parents=True, exist_ok=True))
        fd.VTKFile(own_index, comm=self._comm).write(*self._fields)
        self._comm.barrier()
        on_root(self._comm, lambda: self._add(step, t, own_index))

    def _add(self, step: int, t: float, own_index: Path) -> None:
        (entry,) = ElementTree.parse(own_index).iter("DataSet")
        self._entries[step] = (repr(float(t)), f"{self._snapshots.name}/{entry.attrib['file']}")
        own_index.unlink()
        self._write_index()

    def _write_index(self) -> None:
        lines = [f'<DataSet timestep="{t}" file="{file}"/>' for _, (t, file) in sorted(self._entries.items())]
        head = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
        write_atomically(self._index, "\n".join([*head, *lines, "</Collection>", "</VTKFile>", ""]))


def _as_xml(name: str) -> str:
    """Return a name as the ASCII text of an attribute, since Firedrake's writer puts it into the file as it is."""
    name = re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", lambda match: ascii(match[0])[1:-1], name)  # XML has none
    return html.escape(name).encode("ascii", "xmlcharrefreplace").decode()


def _step(path: Path) -> int:
    return int(path.stem.removeprefix("step_"))
