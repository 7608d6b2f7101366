import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The suite compiles hundreds of kernels and runs each briefly, so it optimizes them less than a real run does.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("MPLBACKEND", "agg")

import commands  # noqa: F401 (it copies the environment before MPI starts)

arguments, sys.argv[1:] = sys.argv[1:], []  # keep pytest's options from PETSc
from firedrake import COMM_WORLD  # noqa: E402

sys.argv[1:] = arguments

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = COMM_WORLD.bcast(tempfile.mkdtemp(prefix="lps-test-") if COMM_WORLD.rank == 0 else None)
    yield Path(path)
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        shutil.rmtree(path)
