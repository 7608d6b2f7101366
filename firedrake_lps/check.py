"""``firedrake-lps check``: whether an installation works under the launcher that has started it."""

import errno
import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from firedrake_lps import backend
from firedrake_lps.cases.cavity import Cavity
from firedrake_lps.errors import LPSError
from firedrake_lps.parallel import Comm, on_any_rank, on_root
from firedrake_lps.runs.storage.checkpoints import versions
from firedrake_lps.runs.storage.history import read_history
from firedrake_lps.runs.storage.rows import write_rows

_LAUNCHED = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def check_installation(parent: Path) -> None:
    """Print a line for each check on rank 0, or raise at the first that fails. It leaves nothing in `parent`."""
    comm = MPI.COMM_WORLD

    def make_folder() -> Path:
        parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="firedrake-lps-check-", dir=parent))

    folder = on_root(comm, make_folder)
    try:
        for name, check in _CHECKS.items():
            try:
                finding = check(comm, folder)
            except LPSError as error:
                raise LPSError(f"{name}: {error}") from error
            if comm.rank == 0:
                print(f"{name + ':':15}{finding}", flush=True)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _versions(comm: Comm, folder: Path) -> str:
    if on_any_rank(comm, versions() != comm.bcast(versions())):
        raise LPSError("the ranks have different installations. Activate the same one on every node.")
    return ", ".join(f"{name} {version}" for name, version in versions().items())


def _mpi(comm: Comm, folder: Path) -> str:
    launched = next((int(os.environ[name]) for name in _LAUNCHED if name in os.environ), comm.size)
    if launched != comm.size:
        raise LPSError(
            f"the launcher started {launched} ranks, but each sees {comm.size}. Use the mpiexec of the MPI that PETSc "
            "was built with, or srun --mpi=pmix."
        )
    library, hosts = MPI.Get_library_version().splitlines()[0].split(",")[0], set(comm.allgather(os.uname().nodename))
    threads = "" if os.environ.get("OMP_NUM_THREADS") == "1" else "; set OMP_NUM_THREADS=1"
    return f"{library}, {comm.size} rank(s) on {len(hosts)} node(s){threads}"


def _file_system(comm: Comm, folder: Path) -> str:
    if on_any_rank(comm, not os.access(folder, os.W_OK)):
        raise LPSError(f"not every rank can write to {folder.parent}. Choose a folder that all nodes share.")

    def describe() -> str:
        with (folder / "lock").open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locks = "with file locks"
            except OSError as error:
                locks = f"without file locks ({errno.errorcode.get(error.errno or 0, error.errno)}), which is no harm"
        return f"{folder.parent} is shared by all ranks, {locks}; {shutil.disk_usage(folder).free / 1e9:,.0f} GB free"

    return on_root(comm, describe)


def _hdf5(comm: Comm, folder: Path) -> str:
    if not h5py.get_config().mpi:
        raise LPSError("h5py has no MPI. Build it: CC=mpicc HDF5_MPI=ON pip install --force --no-binary h5py h5py")
    with h5py.File(folder / "ranks.h5", "w", driver="mpio", comm=comm) as file:
        write_rows(file, "ranks", np.array([comm.rank]), comm)
    with h5py.File(folder / "ranks.h5", "r", locking=False) as file:
        if on_any_rank(comm, file["ranks"][()].tolist() != list(range(comm.size))):
            raise LPSError(f"what the ranks write to one file in {folder.parent} is lost. Choose a parallel disk.")
    return "each rank reads what all have written"


def _kernel_cache(comm: Comm, folder: Path) -> str:
    cache = backend.kernel_cache()
    existing = next(path for path in (cache, *cache.parents) if path.exists())
    if on_any_rank(comm, not os.access(existing, os.W_OK)):
        raise LPSError(f"cannot write to {cache}. Point PYOP2_CACHE_DIR and FIREDRAKE_TSFC_KERNEL_CACHE_DIR elsewhere.")
    number = comm.bcast(time.time_ns() % 10**9)  # new, so that the compiler has to run
    library = backend.Toolchain.of(comm).library(f"int number(void) {{ return {number}; }}")
    if on_any_rank(comm, library.symbols.number() != number):
        raise LPSError(f"a rank has loaded another kernel than was compiled. Empty {cache}.")
    return f"{cache} takes new kernels"


def _solve(comm: Comm, folder: Path) -> str:
    for output, t_end in (("whole", 0.2), ("parts", 0.1), ("parts", 0.2)):
        case = Cavity(cells=16, re=100, t_end=t_end, rtol=1e-9, solver="multigrid")
        case.run(folder / output, resume=True, progress=False)
    whole, parts = on_root(comm, lambda: [read_history(folder / n)["kinetic_energy"][-1] for n in ("whole", "parts")])
    if not abs(parts / whole - 1) < 1e-7:
        raise LPSError(f"a resumed run ends with an energy of {parts}, an uninterrupted one with {whole}")
    return f"a cavity ends with an energy of {whole:.5f}, with a resume as without"


_CHECKS: dict[str, Callable[[Comm, Path], str]] = {
    "versions": _versions,
    "MPI": _mpi,
    "file system": _file_system,
    "parallel HDF5": _hdf5,
    "kernel cache": _kernel_cache,
    "solve": _solve,
}
