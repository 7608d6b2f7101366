"""How a solve fails."""

import firedrake as fd

from firedrake_lps.errors import LPSError


class ConvergenceError(LPSError, fd.ConvergenceError):
    """A solve diverged or met NaN. The unknown keeps the value that it had before."""

    linear = False  # whether it was a linear solve that failed


def reason_name(reasons: type, reason: int) -> str:
    """Return the name that PETSc has for a number."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
