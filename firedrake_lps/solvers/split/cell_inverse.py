"""An approximate inverse of a mass matrix with some diffusion, as a weighted sum of the cells' own inverses.

For a mass matrix alone the result is nearly exact, and the better the higher the degree.
"""

import contextlib

import firedrake as fd
import numpy as np

from firedrake_lps import backend
from firedrake_lps.compiler.kernel import Kernel, couplings_of
from firedrake_lps.compiler.loops import diagonal_loop, sums_loop
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.errors import InputError
from firedrake_lps.meshes import reference
from firedrake_lps.meshes.batches import Batches
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection import fields
from firedrake_lps.projection.factors import is_cell_integral, region_indicator
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.split.modes import modes_of

_LEAST_MASS = 1e-3  # of the stiffnesses' coefficients: a cell's own matrix has to be regular


class CellInverse:
    """Inverts each component's own block of a bilinear form on a plain space. Convection and facets are left out.

    Parameters
    ----------
    fixed_rows
        The owned entries that conditions hold. The result is zero there.
    """

    def __init__(self, form: LPSForm, space: backend.Space, fixed_rows: np.ndarray) -> None:
        self._space = space
        self._fixed_rows = fixed_rows
        cells = Patches.of(backend.mesh_of(space), "cell")
        self._batches = batches = Batches.of(cells)
        self._modes = modes = modes_of(backend.scalar_element(space))
        self._coefficients = _CellCoefficients(form, space.block_size, cells, modes.directions)
        self._source = fd.Function(space)
        self._result = fd.Cofunction(space.dual())
        shape = (len(batches.items), space.block_size, modes.diagonals.shape[1], batches.lanes)
        self._shares = backend.aligned_zeros(shape)
        self._inverse_eigenvalues = backend.aligned_zeros(shape)
        self._loop = diagonal_loop(self._source, self._result, modes.factors, self._shares, self._inverse_eigenvalues)

    def update(self) -> None:
        """Read the form's Functions and Constants anew. Collective."""
        coefficients, batches = self._coefficients(), self._batches
        eigenvalues = coefficients @ self._modes.eigenvalues
        self._inverse_eigenvalues[:] = batches.by_lane(_reciprocal(eigenvalues)) * batches.presence[:, None, None]
        self._shares[:] = batches.by_lane(self._shares_of_nodes(coefficients @ self._modes.diagonals))

    def _shares_of_nodes(self, diagonals: np.ndarray) -> np.ndarray:
        """Return each ``[cell, component, basis function]`` over its sum at the node, and zero where that is fixed."""
        space = self._space
        nodes = self._batches.child_nodes(space)[:, 0]
        count = backend.local_node_count(space)
        own_sums = [np.bincount(nodes.ravel(), part.ravel(), count) for part in diagonals.transpose(1, 0, 2)]
        (inverse_sums,) = backend.owned_values(self._source, write=True)
        inverse_sums[:] = _reciprocal(backend.sum_at_nodes(space, np.transpose(own_sums))).ravel()
        inverse_sums[self._fixed_rows] = 0
        with_halo = self._source.dat.data_ro_with_halos.reshape(-1, space.block_size)
        return diagonals * with_halo[nodes].transpose(0, 2, 1)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        """Return the approximate solution for these owned entries. The next call overwrites it. Collective."""
        backend.owned_values(self._source, write=True)[0][:] = load
        with backend.accumulating(self._result):
            self._loop()
        return backend.owned_values(self._result)[0]


class _CellCoefficients:
    """The factors of the `Modes`' matrices in each cell's matrix, as ``[cell, component, matrix]``."""

    def __init__(self, form: LPSForm, components: int, cells: Patches, directions: np.ndarray) -> None:
        self._size = components
        # LPS terms reach the highest modes, and only for those does a small diffusion matter.
        integrals = [i for i in LPSForm(form.unprojected()).integrals() if is_cell_integral(i, cells.mesh)]
        integrands = [fields.with_cell_sizes_as_fields(region_indicator(i) * i.integrand()) for i in integrals]
        self._fields = fields.patch_fields(integrands)
        kernel = Kernel(KernelWriter(cells, reference.quadrature(cells.cell, 2)))
        for integrand in integrands:
            with contextlib.suppress(InputError):  # a preconditioner can do without what only Firedrake evaluates
                kernel.add(*kernel.writer.lower(integrand))
        graph = kernel.writer.graph
        own_blocks = {test[1]: block for (test, trial), block in couplings_of(kernel).items() if test[1] == trial[1]}
        value = (0, (0,) * cells.dimension)
        slopes = [(0, tuple(unit)) for unit in np.eye(cells.dimension, dtype=int).tolist()]
        results = []
        for component in range(self._size):
            block = own_blocks.get(component, {})
            results.append(block.get(value, {}).get(value, graph.zero))
            for shares in directions:
                parts = [
                    graph.multiply(graph.number(share), block.get(slopes[a], {}).get(slopes[b], graph.zero))
                    for (a, b), share in np.ndenumerate(shares)
                ]
                results.append(graph.sum(parts))
        self._count = 1 + len(directions)
        self._sums = sums_loop(kernel.writer, results)

    def __call__(self) -> np.ndarray:
        fields.refresh(self._fields)
        coefficients = self._sums().reshape(-1, self._size, self._count)
        mass, stiffness = coefficients[..., :1], np.abs(coefficients[..., 1:])
        sign = np.where(mass < 0, -1, 1)  # an equation may have been written with either
        mass = np.maximum(np.abs(mass), _LEAST_MASS * stiffness.min(axis=-1, keepdims=True))
        return sign * np.concatenate([mass, stiffness], axis=-1)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Return zero for zero, which stands where a field has no equation."""
    return 1 / np.where(values != 0, values, np.inf)
