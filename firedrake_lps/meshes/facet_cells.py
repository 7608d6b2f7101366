"""The cells behind exterior facets, for kernels that integrate over those."""

import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Mesh
from firedrake_lps.meshes import symmetries
from firedrake_lps.meshes.facets import Facets
from firedrake_lps.meshes.patches import Patches


class FacetCells(Patches):
    """One cell for each owned facet, which its `turns` make the cell's first."""

    def __init__(self, facets: Facets) -> None:
        self._table = backend.facet_table(facets.mesh, True)
        rows = facets.rows(is_exterior=True)
        self._rows = rows[rows < self._table.owned]
        super().__init__(facets.mesh, "facet")

    @classmethod
    def at(cls, facets: Facets) -> "FacetCells":
        """Return those that all kernels share. Collective."""
        Patches.of(facets.mesh, "cell")  # refuses an extruded mesh
        cache, key = backend.mesh_cache(facets.mesh), ("facet cells", facets.census, facets.kinds)
        if key not in cache:
            cache[key] = cls(facets)
        return cache[key]

    def _partition(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        vertices = np.array(self.cell.get_vertices(), dtype=np.float32)
        cells = self._table.cells[self._rows, None]
        return self.mesh, cells, np.broadcast_to(vertices, (*cells.shape, *vertices.shape))

    @property
    def turns(self) -> np.ndarray:
        """``[facet, 1]``: the symmetry of its cell."""
        return symmetries.facets_first(self.cell)[self._table.places[self._rows, None]]
