"""The inside of a DirichletBC."""

from typing import Any

import firedrake as fd


def boundary_value(bc: fd.DirichletBC) -> Any:
    """Return the present value as the user wrote it, before Firedrake interpolated or projected it."""
    update: Any = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def boundary_value_holder(bc: fd.DirichletBC) -> Any:
    """Return an object that is replaced whenever the condition gets another value."""
    return bc._function_arg


def boundary_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the chain of ``sub`` indices from the whole space to the constrained one."""
    return bc._indices
