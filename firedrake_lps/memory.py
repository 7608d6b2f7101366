"""Whether a problem fits in memory, known before any work is done."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import Comm, on_any_rank

_GROUP_LIMITS = ("memory.max", "memory.limit_in_bytes")  # cgroups 2 and 1, as schedulers set them
_BYTES_PER_RANK = 3.7e8
_BYTES_PER_CELL = {1: 500, 2: 1000, 3: 2000}
_VECTOR_BYTES, _ENTRY_BYTES = {1: 1200, 2: 800, 3: 600}, {1: 6, 2: 4, 3: 6}  # of an unknown; of a factor's entry
_ALGEBRAIC_BYTES = {1: 0, 2: 1100, 3: 3000}  # for each unknown at a vertex
_MORE_FILL = 4  # the factors of ILU(1) over those of ILU(0)
_ON_LINES = 40  # blocks in a row of the factors at a high degree, with those of the coarser levels
_SPLIT_BYTES = 1100  # of an unknown
_PLANE_FILL, _SPACE_FILL = 320, 1000


@dataclass(frozen=True)
class ProblemSize:
    """What the memory of a solve depends on. Without `cells`, the elements are taken to be Lagrange's."""

    unknowns: int
    dimension: int
    degree: int
    is_simplex: bool = False
    is_refined: bool = True
    cells: int | None = None
    has_more_fill: bool = False  # whether multigrid has ILU(1) on every level
    copies: int = 1  # of the unknowns in one factorization; a complex shift needs two
    has_equal_orders: bool = True

    @property
    def smooths_on_lines(self) -> bool:
        """Whether multigrid factorizes only the couplings along the lines of nodes."""
        return self.dimension == 3 and self.degree > 2 and self.has_equal_orders and not self.is_simplex

    def needed_bytes(self, preset: str, ranks: int) -> float:
        """Estimate the peak memory of a flow over all ranks. The constants are fitted to benchmarks/step_cost.py."""
        n, d = self.unknowns, self.dimension
        cells_per_vertex = math.factorial(d) if self.is_simplex else 1
        cells = self.cells or n / (d + 1) / self.degree**d * cells_per_vertex
        at_vertices = min((d + 1) * cells / cells_per_vertex, n)
        if preset == "split":
            solver: float = n * _SPLIT_BYTES
        elif preset == "multigrid":
            k = min((n / at_vertices) ** (1 / d), self.degree)  # a Taylor-Hood pair lies between two degrees
            neighbours = (k + 2) ** 3 * 0.45**self.is_simplex if d == 3 else (2 * k + 2) ** d * 0.75**self.is_simplex
            neighbours = _ON_LINES if self.smooths_on_lines and not self.has_more_fill else neighbours
            fill = _MORE_FILL if self.has_more_fill and not self.smooths_on_lines else 1
            solver = n * (_VECTOR_BYTES[d] + _ENTRY_BYTES[d] * (d + 1) * neighbours * fill)
            solver += at_vertices * _ALGEBRAIC_BYTES[d] * (not self.is_refined)
        else:
            coupled = min(n, at_vertices * self.degree**d)  # bubbles cause no fill
            # Two-level patches widen the stencil.
            in_space = _SPACE_FILL * coupled ** (1 / 3) * (0.45 if self.is_simplex else 0.75 ** (not self.is_refined))
            in_plane = _PLANE_FILL * math.log2(coupled) * 0.8**self.is_simplex * 0.55 ** (not self.is_refined)
            solver = coupled * (in_space if d == 3 else in_plane) + 1500 * d * (n - coupled)
            solver *= self.copies**2
        return ranks * _BYTES_PER_RANK + cells * _BYTES_PER_CELL[d] + solver


def available_bytes() -> float:
    """Return this machine's memory, or this job's share of it."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        folder = Path("/sys/fs/cgroup", controllers, group.lstrip("/"))
        files = [parent / name for parent in (folder, *folder.parents) for name in _GROUP_LIMITS]
        limits += [
            int(text) for file in files if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit()
        ]
    return min(limits)


def fits_in_memory(comm: Comm, size: ProblemSize, preset: str) -> bool:
    """Return whether every machine can hold its ranks' share."""
    hosts = comm.allgather(os.uname().nodename)
    share = size.needed_bytes(preset, comm.size) * hosts.count(hosts[comm.rank]) / comm.size
    return not on_any_rank(comm, share > available_bytes())


def require_memory(comm: Comm, size: ProblemSize, preset: str) -> None:
    """Refuse a problem that cannot fit."""
    if not fits_in_memory(comm, size, preset):
        needed, available = size.needed_bytes(preset, comm.size) / 1e9, available_bytes() / 1e9
        raise InputError(
            f"{size.unknowns:,} unknowns need about {needed:,.0f} GB of memory with the {preset} solver, "
            f"but this machine offers {available:.0f} GB. Use fewer cells or more machines."
        )
