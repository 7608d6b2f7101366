"""Fields as VTK's cells and arrays, by Firedrake's own writer."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_lps.backend.meshes import mesh_cache
from firedrake_lps.parallel import Comm

Resample = Callable[[fd.Function, fd.Function], fd.Function]  # interpolates the first into the second


def _writer_class(resample: Resample) -> Any:
    """Return Firedrake's writer with another way to interpolate, since its own takes far longer than the writing."""
    from firedrake.output.vtk_output import OFunction, get_array, get_topology  # needs VTK

    class Writer(fd.VTKFile):
        _topology: Any

        def _prepare_output(self, function: fd.Function, element: Any) -> Any:
            output = self._resampled(function, element)
            if self._topology is None:  # then these are the coordinates; at a high degree, their order takes seconds
                cache, key = mesh_cache(function.function_space().mesh()), ("VTK's cells", element)
                if key not in cache:
                    cache[key] = get_topology(output.function)
                self._topology = cache[key]
            return output

        def _resampled(self, function: fd.Function, element: Any) -> Any:
            shape, mesh = function.ufl_shape, function.function_space().mesh()
            if function.ufl_element() == element or len(shape) > 2 or max(shape, default=0) > 3:
                return super()._prepare_output(function, element)
            element = fd.TensorElement(element, shape=shape) if shape else element
            with stop_annotating():
                output = resample(function, fd.Function(fd.FunctionSpace(mesh, element)))
            return OFunction(array=get_array(output), name=function.name(), function=output)

    return Writer


def write_vtu(path: Path, fields: Sequence[fd.Function], comm: Comm, resample: Resample) -> None:
    """Write a series of one snapshot, whose index is `path`."""
    _writer_class(resample)(path, comm=comm).write(*fields)


def vtk_arrays(
    fields: Sequence[fd.Function], comm: Comm, resample: Resample
) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """Return a rank's points, connectivity, offsets and types, and each field's values at those points."""
    found: list[Any] = []

    class Collector(_writer_class(resample)):  # type: ignore[misc]
        def __init__(self) -> None:  # makes no file
            self.comm, self.project, self.vtu_basename, self.counter = comm, False, "", iter([0])
            self.target_degree = self.target_continuity = self._fnames = self._topology = None
            self._adaptive = False

        def _write_single_vtu(self, basename: str, *arrays: Any) -> None:
            found.extend([*self._topology, *arrays])  # type: ignore[misc]

        def _write_single_pvtu(self, *arguments: Any) -> None:
            pass

    Collector()._write_vtu(*fields)
    connectivity, offsets, types, points, *values = (array for array, *_ in found)
    if points.ndim == 1:
        points = np.pad(points[:, None], [(0, 0), (0, 2)])
    return {"points": points, "connectivity": connectivity, "offsets": offsets, "types": types}, values
