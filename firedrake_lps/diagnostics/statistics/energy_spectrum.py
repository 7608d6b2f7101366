"""The energy of a field against the wavenumber."""

import math
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import scipy.fft
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.adaptivity.following import followed, is_replaced, present_mesh
from firedrake_lps.diagnostics.statistics.axes import NAMES, axes_of
from firedrake_lps.diagnostics.statistics.batches import require_no_tape
from firedrake_lps.errors import InputError, choose, require_finite, require_integer
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.location import are_outside
from firedrake_lps.meshes.patches import bounding_box, cell_vertices
from firedrake_lps.meshes.search import locate
from firedrake_lps.meshes.transfer import is_unmapped
from firedrake_lps.projection.elements import polynomial_degrees

_MOST_POINTS = 256**3  # every rank holds them all
_ENTRIES_AT_ONCE = 2**20


class EnergySpectrum:
    """Samples a Function on a uniform grid over its box-shaped domain, and transforms it, each time that it is called.

    Parameters
    ----------
    function
        A velocity, or a scalar.
    along
        The periodic directions to transform, by default all but those in `at`. With several, the spectrum is summed
        over shells. Over any other directions it is averaged.
    at
        Fixed coordinates, such as ``{"y": 0.1}`` for a plane beside a wall.
    points
        How many the grid has in each direction; by default as many as the mesh has nodes.
    mirrored
        Whether the domain ends in mirror planes, and so is half a period along each transformed direction.

    Attributes
    ----------
    wavenumbers
        Those of the result, from zero, in radians for a unit of length.
    """

    def __init__(
        self,
        function: fd.Function,
        along: str | None = None,
        *,
        at: Mapping[str, float] | None = None,
        points: int | None = None,
        mirrored: bool = False,
    ) -> None:
        space = function.function_space() if isinstance(function, fd.Function) else ()
        if len(space) != 1 or not is_unmapped(space) or len(function.ufl_shape) > 1:
            raise InputError("a spectrum needs a Function with Lagrange elements, such as flow.velocity")
        self._function, self._mesh, self._is_mirrored = function, backend.mesh_of(space), mirrored
        names = {name: axis for axis, name in enumerate(NAMES[: self._mesh.geometric_dimension])}
        fixed = {choose("each key of `at`", name, names): require_finite(name, x) for name, x in (at or {}).items()}
        free = [axis for axis in range(self._mesh.geometric_dimension) if axis not in fixed]
        self._axes = free if along is None else axes_of(self._mesh, "along", along)
        if not self._axes or not set(self._axes) <= set(free):
            raise InputError("`along` must name directions other than those that `at` fixes")
        lower, upper = bounding_box(self._mesh)
        counts = self._node_counts(upper - lower) if points is None else require_integer("points", points, minimum=2)
        self._shape = [1 if axis in fixed else int(n) for axis, n in enumerate(np.broadcast_to(counts, lower.shape))]
        if math.prod(self._shape) * (2 ** len(self._axes) if mirrored else 1) > _MOST_POINTS:
            raise InputError(
                f"a spectrum takes up to {_MOST_POINTS:,} points. Give fewer `points`, or a plane in `at`."
            )
        lines = [
            [fixed[axis]] if axis in fixed else lower[axis] + (upper - lower)[axis] * (np.arange(count) + 0.5) / count
            for axis, count in enumerate(self._shape)
        ]
        self._points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
        self._locate()
        self._sort_into_shells(upper - lower)

    def _node_counts(self, extents: np.ndarray) -> np.ndarray:
        """Return the extents over the mean distance between nodes along each axis."""
        sizes = np.ptp(cell_vertices(self._mesh), axis=1)
        mean_sizes = self._mesh.comm.allreduce(sizes.sum(axis=0)) / self._mesh.comm.allreduce(len(sizes))
        return np.maximum(np.round(extents / mean_sizes), 1) * max(
            polynomial_degrees(self._function.function_space())[0], 1
        )

    def _locate(self) -> None:
        self._version = backend.coordinates_version(self._mesh)
        self._location = locate(self._mesh, self._points)
        if (is_outside := are_outside(self._mesh, self._points, self._location)).any():
            point = ", ".join(f"{name} = {x:g}" for name, x in zip(NAMES, self._points[is_outside][0], strict=False))
            raise InputError(
                f"a spectrum needs a box or a plane that the mesh fills, but {point} is outside. See `at`."
            )

    def _sort_into_shells(self, extents: np.ndarray) -> None:
        copies = 2 if self._is_mirrored else 1
        lines = [
            2 * np.pi * scipy.fft.fftfreq(copies * count, extents[axis] / count)
            if axis in self._axes
            else np.zeros(count)
            for axis, count in enumerate(self._shape)
        ]
        self._width = 2 * np.pi / (copies * extents[self._axes].min())
        sizes = np.sqrt(sum(line**2 for line in np.meshgrid(*lines, indexing="ij", sparse=True)))
        self._shells = np.floor(sizes / self._width + 0.5 + 1e-9).astype(np.int32).ravel()
        self.wavenumbers = self._width * np.arange(self._shells.max() + 1)

    def _sample(self) -> np.ndarray:
        if is_replaced(self._mesh):
            self._function = followed(self._function, self._mesh)
            self._mesh = present_mesh(self._mesh)
            self._locate()
        elif backend.coordinates_version(self._mesh) != self._version:
            self._locate()
        space, location = self._function.function_space(), self._location
        element = backend.scalar_element(space)
        unknowns = self._function.dat.data_ro_with_halos.reshape(-1, space.block_size)
        values = np.zeros((len(self._points), space.block_size))
        at_once = max(_ENTRIES_AT_ONCE // element.space_dimension(), 1)
        for first in range(0, len(location.points), at_once):
            some = slice(first, first + at_once)
            basis = reference.tabulate(element, location.positions[some])
            values[location.points[some]] = (basis[:, None] @ unknowns[space.cell_node_list[location.cells[some]]])[
                :, 0
            ]
        self._mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(*self._shape, -1)

    def __call__(self) -> np.ndarray:
        """Return E(k) as ``[wavenumber, component]``. Its integral over k is half the mean square. Collective."""
        require_no_tape("EnergySpectrum")
        spectra = []
        for component, values in enumerate(np.moveaxis(self._sample(), -1, 0)):
            for axis in self._axes if self._is_mirrored else ():
                is_normal = bool(self._function.ufl_shape) and component == axis
                values = np.concatenate([values, (-1 if is_normal else 1) * np.flip(values, axis)], axis=axis)
            energies = np.abs(scipy.fft.fftn(values, axes=self._axes, norm="ortho")) ** 2 / (2 * values.size)
            spectra.append(np.bincount(self._shells, energies.ravel()) / self._width)
        return np.transpose(spectra) if self._function.ufl_shape else spectra[0]
