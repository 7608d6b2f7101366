"""The Firedrake and the PETSc that the package was written for."""

import importlib.metadata
import logging
import re

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import log

OLDEST_FIREDRAKE, SUPPORTED_FIREDRAKE = "2026.4", "2026.10"


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]


def check_environment(version: str, scalar_type: type) -> None:
    """Refuse a Firedrake or PETSc that the kernels were not written for, but only warn of a newer Firedrake."""
    if _release(version) > _release(SUPPORTED_FIREDRAKE):
        message = (
            f"firedrake_lps is tested with Firedrake {SUPPORTED_FIREDRAKE}, not {version}. Try: firedrake-lps check"
        )
        log(MPI.COMM_WORLD, logging.WARNING, message)
    if _release(version) < _release(OLDEST_FIREDRAKE):
        raise InputError(
            f"firedrake_lps needs Firedrake {OLDEST_FIREDRAKE} or newer, but this is {version}. "
            "Deactivate it and run install.sh, which builds its own."
        )
    if np.dtype(scalar_type) != np.float64:
        raise InputError(f"firedrake_lps needs a PETSc with real double precision, not {np.dtype(scalar_type)}")


FIREDRAKE_VERSION = importlib.metadata.version("firedrake")
IS_OLDER = _release(FIREDRAKE_VERSION) < _release(SUPPORTED_FIREDRAKE)
check_environment(FIREDRAKE_VERSION, PETSc.ScalarType)
