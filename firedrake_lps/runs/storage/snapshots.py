"""The formats of the fields for ParaView: how a snapshot is written, and how an index lists it."""

import html
import re
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import h5py
import numpy as np

from firedrake_lps import backend
from firedrake_lps.meshes.transfer import resample
from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.storage.folder import require_room
from firedrake_lps.runs.storage.rows import write_rows


@dataclass(frozen=True)
class Format:
    """The index is the `head`, one `entry` for each snapshot with the `separator` between, and the `foot`.

    Attributes
    ----------
    write
        Takes a path without a suffix, and returns the file that the index is to name.
    files
        Regular expressions for such a file within ``fields/``, whose group is the step.
    """

    write: Callable[[Path, Mapping[str, fd.Function], Comm], Path]
    files: tuple[str, ...]
    index: str
    head: str
    entry: str
    separator: str
    foot: str


def _write_vtu(stem: Path, fields: Mapping[str, fd.Function], comm: Comm) -> Path:
    own_index = stem.with_suffix(".pvd")
    on_root(comm, lambda: stem.mkdir(parents=True, exist_ok=True))
    named = [fd.Function(field.function_space(), val=field.dat, name=_as_xml(name)) for name, field in fields.items()]
    backend.write_vtu(own_index, named, comm, resample)
    comm.barrier()

    def listed_file() -> Path:
        (entry,) = ElementTree.parse(own_index).iter("DataSet")
        own_index.unlink()
        file = stem.parent / entry.attrib["file"]
        if comm.size == 1:  # a single piece needs no folder
            file = file.replace(stem.with_suffix(".vtu"))
            shutil.rmtree(stem)
        return file

    return on_root(comm, listed_file)


def _as_xml(name: str) -> str:
    """Return a name as the ASCII text of an attribute, since Firedrake's writer puts it into the file as it is."""
    name = re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", lambda match: ascii(match[0])[1:-1], name)  # XML has none
    return html.escape(name).encode("ascii", "xmlcharrefreplace").decode()


def _write_vtkhdf(stem: Path, fields: Mapping[str, fd.Function], comm: Comm) -> Path:
    """Write one unstructured grid, in which each rank with cells has a partition."""
    path, (grid, values) = stem.with_suffix(".vtkhdf"), backend.vtk_arrays(list(fields.values()), comm, resample)
    datasets = {
        "NumberOfPoints": np.array([len(grid["points"])]),
        "NumberOfCells": np.array([len(grid["types"])]),
        "NumberOfConnectivityIds": np.array([len(grid["connectivity"])]),
        "Points": grid["points"],
        "Connectivity": grid["connectivity"].astype(np.int64),
        "Offsets": np.concatenate([[0], grid["offsets"]]),
        "Types": grid["types"],
    }
    for name, array in zip(fields, values, strict=True):
        name = re.sub(r"[%/.\x00\ud800-\udfff]", lambda match: f"%{ord(match[0]):02X}", name) or "%"
        datasets[f"PointData/{name}"] = array.reshape(-1, 9) if array.ndim == 3 else array
    size = comm.allreduce(sum(array.nbytes for array in datasets.values()))
    on_root(comm, lambda: require_room(path, size + 100_000, "fields"))
    with h5py.File(path, "w", driver="mpio", comm=comm) as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        for name, array in datasets.items():
            write_rows(root, name, array if len(grid["types"]) else array[:0], comm)
    return path


FORMATS = {
    "vtu": Format(
        _write_vtu,
        (r"step_(\d+)\.vtu", r"step_(\d+)/step_\1_0\.vtu", r"step_(\d+)/step_\1_0\.pvtu"),
        "fields.pvd",
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n',
        '<DataSet timestep="{t!r}" file="{file}"/>\n',
        "",
        "</Collection>\n</VTKFile>\n",
    ),
    "vtkhdf": Format(
        _write_vtkhdf,
        (r"step_(\d+)\.vtkhdf",),
        "fields.vtkhdf.series",
        '{"file-series-version": "1.0", "files": [\n',
        '{{"time": {t!r}, "name": "{file}"}}\n',
        ",",
        "]}\n",
    ),
}
