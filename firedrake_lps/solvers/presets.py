"""Named sets of PETSc options, and the choice between them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import petsctools

from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.multigrid.coarsening import can_coarsen
from firedrake_lps.solvers.multigrid.node_blocks import has_node_blocks

_KRYLOV = {"mat_type": "matfree", "ksp_type": "fgmres", "ksp_max_it": 40, "ksp_gmres_restart": 40}
# Strict pivoting triples the fill of these saddle point matrices; the Krylov method makes up for lax pivoting.
_MUMPS = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_cntl_1": 1e-6,
    "mat_mumps_icntl_14": 100,
    "mat_mumps_icntl_7": 4,
}
_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "python"}
_MULTIGRID = {"pc_type": "mg", "mg_levels": _SMOOTHER, "mg_coarse": {"ksp_type": "preonly", **_MUMPS}}

PRESETS: Mapping[str, Mapping[str, Any]] = MappingProxyType(
    {
        "direct": MappingProxyType(_KRYLOV | {"pmat_type": "aij"} | _MUMPS),
        "multigrid": MappingProxyType(petsctools.flatten_parameters(_KRYLOV | _MULTIGRID)),
    }
)
"""Solver parameters by name. Amend one with ``PRESETS["multigrid"] | {"ksp_monitor": None}``."""

_MULTIGRID_FROM = 6000  # unknowns; below, reused factors are as fast


def default_preset(jacobian: LPSForm) -> str:
    """Return multigrid where it applies and wins: equal elements, two-level LPS, enough unknowns and levels."""
    space = jacobian.arguments()[0].function_space()
    is_two_level = any(term.patches.kind == "parent" for term in jacobian.terms)
    is_lagrange = all(field.ufl_element().family() in ("Q", "Lagrange") for field in space)
    fits = is_two_level and is_lagrange and has_node_blocks(space) and can_coarsen(jacobian)
    return "multigrid" if fits and space.dim() >= _MULTIGRID_FROM else "direct"
