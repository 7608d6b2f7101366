"""Named sets of PETSc options, and the choice between them."""

import logging
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import petsctools

from firedrake_lps.models.fields import Role
from firedrake_lps.models.model import Model
from firedrake_lps.parallel import Comm, log
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.solvers.bordered import without_reals
from firedrake_lps.solvers.multigrid.coarsening import can_coarsen
from firedrake_lps.solvers.multigrid.levels import has_linear_level, has_one_element, is_plain_equal_order

PRESSURE_PREFIX = "pressure_"  # of the options for the split preset's Poisson problem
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
_MULTIGRID = {"ksp_max_it": 80, "pc_type": "mg", "mg_levels": _SMOOTHER, "mg_coarse": {"ksp_type": "preonly", **_MUMPS}}

PRESETS: Mapping[str, Mapping[str, Any]] = MappingProxyType(
    {
        "direct": MappingProxyType(_KRYLOV | {"pmat_type": "aij"} | _MUMPS),
        "multigrid": MappingProxyType(petsctools.flatten_parameters(_KRYLOV | _MULTIGRID)),
        "split": MappingProxyType(_KRYLOV | {"ksp_max_it": 80, "pc_type": "python"}),
    }
)
"""Solver parameters by name. Amend one with ``PRESETS["multigrid"] | {"ksp_monitor": None}``."""

# After a stall. A smoother that minimizes the residual amplifies nothing, but costs three times as much.
STURDY_MULTIGRID = MappingProxyType(
    {"ksp_max_it": 200, "mg_levels_ksp_type": "gmres", "mg_levels_ksp_pc_side": "right", "mg_levels_ksp_max_it": 3}
)
MORE_FILL = MappingProxyType({"mg_levels_pc_factor_levels": 1})  # thin tetrahedra need it, at a cost in memory

# The unknowns from which multigrid is as fast as reused factors: in the plane those stay cheap for long.
_MULTIGRID_FROM, _IN_PLANE_FROM, _MIXED_IN_PLANE_FROM = 6000, 50_000, 200_000
_ON_PATCHES_FROM = 15_000  # two-level terms widen the stencil, which the factors pay for


def default_preset(model: Model, jacobian: LPSForm) -> str:
    """Return multigrid where it applies and wins, for the Jacobian of some or all of a model's fields.

    A form whose physics is not known must have LPS terms, and one element for all fields.
    """
    space = without_reals(jacobian.arguments()[0].function_space())
    is_alike = has_one_element(space)
    is_known = model.formulation.equation is not None or (is_alike and jacobian.terms)
    if space.dim() < _MULTIGRID_FROM or not is_known or not has_linear_level(space):
        return "direct"
    if model.dimension == 3 or (jacobian.terms and is_plain_equal_order(space) and can_coarsen(jacobian)):
        return "multigrid"
    alike_from = _ON_PATCHES_FROM if jacobian.couples_cells and len(space) > 1 else _IN_PLANE_FROM
    is_large = space.dim() >= (alike_from if is_alike else _MIXED_IN_PLANE_FROM)
    return "multigrid" if model.dimension == 2 and is_large else "direct"


def splitting_pays(model: Model, jacobian: LPSForm) -> bool:
    """Return whether the split preset applies, and the problem is too large for factors to be faster."""
    space = without_reals(jacobian.arguments()[0].function_space())
    is_known = model.formulation.equation is not None and not model.formulation.fields.with_role(Role.OTHER)
    return space.dim() >= _MULTIGRID_FROM and is_known and has_linear_level(space)


def is_split(parameters: Mapping[str, Any]) -> bool:
    """Return whether options ask for the split preconditioner."""
    return parameters.get("pc_type") == "python" and "pc_python_type" not in parameters


def for_reals(parameters: dict[str, Any], comm: Comm) -> dict[str, Any]:
    """Put a Krylov method round the preconditioner, which then serves the fields that are not in the Real space."""
    if parameters.get("pc_type") == "fieldsplit":
        message = "unknowns in the Real space are eliminated without a field split, so the direct preset replaces yours"
        log(comm, logging.WARNING, f"{message}. Give the pc_type that is to serve the other fields.")
        parameters = {name: value for name, value in parameters.items() if name != "pc_type"}
    if "pc_type" not in parameters:
        parameters = dict(PRESETS["direct"]) | parameters
    if parameters.get("ksp_type", "preonly") == "preonly":
        parameters = parameters | {"ksp_type": "fgmres"}
    return {"ksp_rtol": 1e-10} | parameters | {"mat_type": "matfree"}
