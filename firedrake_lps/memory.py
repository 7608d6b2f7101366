"""Whether a problem fits in memory, known before any work is done."""

import math
import os
from pathlib import Path

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import Comm, on_any_rank

_GROUP_LIMITS = ("memory.max", "memory.limit_in_bytes")  # cgroups 2 and 1, as schedulers set them


def needed_bytes(unknowns: int, dimension: int, preset: str) -> float:
    """Estimate the peak memory over all ranks, for Q2/Q2 flow."""
    if preset == "multigrid":
        return unknowns * (3e3 if dimension == 2 else 6e3)
    return unknowns * (600 * math.log2(unknowns) if dimension == 2 else 1000 * unknowns ** (1 / 3))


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


def fits_in_memory(comm: Comm, unknowns: int, dimension: int, preset: str) -> bool:
    """Return whether every machine can hold its ranks' share."""
    hosts = comm.allgather(os.uname().nodename)
    share = needed_bytes(unknowns, dimension, preset) * hosts.count(hosts[comm.rank]) / comm.size
    return not on_any_rank(comm, share > available_bytes())


def require_memory(comm: Comm, unknowns: int, dimension: int, preset: str) -> None:
    """Refuse a problem that cannot fit."""
    if not fits_in_memory(comm, unknowns, dimension, preset):
        needed, available = needed_bytes(unknowns, dimension, preset) / 1e9, available_bytes() / 1e9
        raise InputError(
            f"{unknowns:,} unknowns need about {needed:,.0f} GB of memory with the {preset} solver, "
            f"but this machine offers {available:.0f} GB. Use fewer cells or more machines."
        )
