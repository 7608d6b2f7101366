"""A user's PETSc options: each is obeyed, refused, or named in a warning."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any

import petsctools
from firedrake.petsc import PETSc

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import Comm, log

_OWN_JACOBIAN = ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color")
_READ_BY_US = re.compile(r"p?mat_type|mg_levels_pc_factor_levels|snes_lag_preconditioner.*|ksp_reuse_preconditioner")
_PYTHON_ERROR = 101  # PETSc's number for an exception in a callback
_PORD, _MINIMUM_FILL = "4", 2  # MUMPS's orderings
_DENSE_SHARE = 0.2


def flattened(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return nested options as flat ones, unless they ask for what cannot be done."""
    if not isinstance(parameters or {}, Mapping):
        raise InputError(f"solver_parameters must be a dictionary, not a {type(parameters).__name__}")
    flat = petsctools.flatten_parameters(dict(parameters or {}))
    if refused := [name for name in _OWN_JACOBIAN if is_on(flat, name)]:
        raise InputError(f'{refused[0]} is not supported: the Jacobian is exact. Use "mat_type": "matfree" instead.')
    return flat


def in_effect(parameters: Mapping[str, Any] | None, prefix: str | None) -> dict[str, Any]:
    """Return the user's options, with those on the command line and in PETSC_OPTIONS that have this prefix."""
    given = flattened(parameters)
    return given if prefix is None else petsctools.OptionsManager(given, prefix).parameters


def is_on(parameters: Mapping[str, Any], name: str) -> bool:
    """Return whether a switch is given, and not turned off."""
    return name in parameters and str(parameters[name]).lower() not in ("false", "0", "no", "off")


def takes_fixed_steps(parameters: Mapping[str, Any]) -> bool:
    """Return whether the nonlinear iteration ends whatever the residual is."""
    return str(parameters.get("snes_type")).startswith("ksp") or parameters.get("snes_convergence_test") == "skip"


@contextlib.contextmanager
def refusing_what_petsc_cannot_do() -> Iterator[None]:
    """Turn PETSc's error about an unknown or impossible choice into the package's."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _PYTHON_ERROR or error.__cause__ is not None:
            raise
        lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()]
        cause = " ".join(line for line in lines if line and not re.search(r"\(\) at ", line))
        raise RefusedOptionsError(error.ierr, cause) from error


class RefusedOptionsError(InputError, PETSc.Error):
    """PETSc cannot do what the options ask. Scripts may catch it as either kind of error."""

    def __init__(self, ierr: int, cause: str = "") -> None:
        PETSc.Error.__init__(self, ierr)
        self.args = (f"PETSc cannot solve with these options: {cause.rstrip('.')}. Change solver_parameters.",)

    def __str__(self) -> str:
        return str(self.args[0])


def warn_of_unused(comm: Comm, given: Mapping[str, Any], used: set[str]) -> None:
    """Name the options that no part of a solver has asked for: misspelt ones, and those for another method."""
    if unused := [name for name in given if name not in used and not _READ_BY_US.fullmatch(name)]:
        log(
            comm,
            logging.WARNING,
            f"solver_parameters {', '.join(unused)} had no effect. Check the spelling, and name the method that they "
            'are for, by its type or a `preset`; "snes_view" shows the solver.',
        )


def avoid_pord_if_dense(options: petsctools.OptionsManager, prefix: str, matrix: PETSc.Mat) -> None:
    """Take another ordering for a full matrix, as on a single patch. PORD would end the process."""
    name = f"{prefix}mat_mumps_icntl_7"
    if str(options.parameters.get(name)) != _PORD or not matrix.getType().endswith("aij"):
        return
    if matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_allocated"] >= _DENSE_SHARE * matrix.getSize()[0] ** 2:
        options.parameters[name] = _MINIMUM_FILL


class Lag:
    """PETSc's ``snes_lag_preconditioner``, for preconditioners that are built outside its sight."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        is_kept = is_on(parameters, "ksp_reuse_preconditioner")
        self._period = -1 if is_kept else int(parameters.get("snes_lag_preconditioner", 1))
        self._persists = is_on(parameters, "snes_lag_preconditioner_persists")
        self.is_given = is_kept or "snes_lag_preconditioner" in parameters
        self._count = 0

    def is_due(self, iteration: int) -> bool:
        """Count an iteration, and return whether it gets a new preconditioner."""
        count, self._count = self._count, self._count + 1
        if self._period < 0:
            return count == 0
        return (count if self._persists else iteration) % self._period == 0
