"""The Firedrake and the PETSc that the package was written for."""

import importlib.metadata

import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.errors import InputError

SUPPORTED_FIREDRAKE = "2026.10"


def check_environment(version: str, scalar_type: type) -> None:
    """Refuse a Firedrake or PETSc that the kernels were not written for."""
    if version.split(".")[:2] != SUPPORTED_FIREDRAKE.split("."):
        raise InputError(
            f"firedrake_lps needs Firedrake {SUPPORTED_FIREDRAKE}, but this is {version}. "
            "Deactivate it and run install.sh, which builds the right one."
        )
    if np.dtype(scalar_type) != np.float64:
        raise InputError(f"firedrake_lps needs a PETSc with real double precision, not {np.dtype(scalar_type)}")


FIREDRAKE_VERSION = importlib.metadata.version("firedrake")
check_environment(FIREDRAKE_VERSION, PETSc.ScalarType)
