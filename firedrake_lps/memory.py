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
_PLANE_FILL, _SPACE_FILL = 600, 1000


@dataclass(frozen=True)
class ProblemSize:
    """What the memory of a solve depends on."""

    unknowns: int
    dimension: int
    degree: int
    is_simplex: bool = False

    def needed_bytes(self, preset: str, ranks: int) -> float:
        """Estimate the peak memory of a flow over all ranks. The constants are fitted to benchmarks/step_cost.py."""
        n, d, k = self.unknowns, self.dimension, self.degree
        cells = n / (d + 1) / k**d * (math.factorial(d) if self.is_simplex else 1)
        if preset == "multigrid":
            neighbours = (k + 2) ** d * (0.45 if d == 3 else 0.75) ** self.is_simplex
            has_patch_factors = d == 2 and not self.is_simplex
            solver = n * (1500.0 * k if has_patch_factors else 600 + 6 * (d + 1) * neighbours)
        else:
            solver = n * (_PLANE_FILL * math.log2(n) if d < 3 else _SPACE_FILL * n ** (1 / 3))
            solver *= 0.45 if self.is_simplex else 1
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
