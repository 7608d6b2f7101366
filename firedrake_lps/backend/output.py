"""Fields as VTK's cells and arrays, by Firedrake's own writer."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_lps.parallel import Comm


def vtk_arrays(fields: Sequence[fd.Function], comm: Comm) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """Return a rank's points, connectivity, offsets and types, and each field's values at those points."""
    found: list[Any] = []

    class Collector(fd.VTKFile):
        def __init__(self) -> None:  # makes no file
            self.comm, self.project, self.vtu_basename, self.counter = comm, False, "", iter([0])
            self.target_degree = self.target_continuity = self._fnames = self._topology = None

        def _write_single_vtu(self, basename: str, *arrays: Any) -> None:
            found.extend([*self._topology, *arrays])  # type: ignore[misc]

        def _write_single_pvtu(self, *arguments: Any) -> None:
            pass

    Collector()._write_vtu(*fields)
    connectivity, offsets, types, points, *values = (array for array, *_ in found)
    if points.ndim == 1:
        points = np.pad(points[:, None], [(0, 0), (0, 2)])
    return {"points": points, "connectivity": connectivity, "offsets": offsets, "types": types}, values
