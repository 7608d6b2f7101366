import gc
import logging
import os
import shutil
import sys
import tempfile
from pathlib import Path

import precompiled
import pytest
from hypothesis import HealthCheck, settings

# The suite compiles hundreds of kernels and runs each briefly, so it optimizes them less than a real run does.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMPI_MCA_btl", "^ofi")  # a network transport that waits a second at each start
headers = precompiled.make_folder()

import commands  # noqa: E402, F401 (it copies the environment before MPI starts)

arguments, sys.argv[1:] = sys.argv[1:], []  # keep pytest's options from PETSc
from firedrake import COMM_SELF, COMM_WORLD  # noqa: E402
from pyop2.configuration import configuration  # noqa: E402

from firedrake_lps.backend import waiting  # noqa: E402

sys.argv[1:] = arguments
if headers is not None:
    precompiled.compile_headers(headers, COMM_SELF)
if COMM_WORLD.size == 1:  # on several ranks, the collector's usual timing is part of what is tested
    gc.freeze()
    gc.set_threshold(20_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def log_level_of_a_script():
    """Undo what a test of the command has set."""
    logging.getLogger("firedrake_lps").setLevel(logging.NOTSET)


@pytest.fixture(autouse=True, scope="session")
def wait_is_explained():
    """Or the test that happens to be compiling at that moment would print a line more."""
    waiting.compiling._is_explained = True


@pytest.fixture(params=[2, 4, 8])
def lanes(request, monkeypatch):
    """Compile for each width of SIMD vectors, whatever this processor has."""
    monkeypatch.setitem(configuration, "cflags", f"{configuration['cflags']} -DLANES={request.param}")
    return request.param


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = COMM_WORLD.bcast(tempfile.mkdtemp(prefix="lps-test-") if COMM_WORLD.rank == 0 else None)
    yield Path(path)
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        shutil.rmtree(path)
