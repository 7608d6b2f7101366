"""The inside of a DirichletBC."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np


def boundary_value(bc: fd.DirichletBC) -> Any:
    """Return the present value as the user wrote it, before Firedrake interpolated or projected it."""
    update: Any = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def boundary_value_holder(bc: fd.DirichletBC) -> Any:
    """Return an object that is replaced whenever the condition gets another value."""
    return bc._function_arg


def boundary_value_restorer(bc: fd.DirichletBC) -> Callable[[], None]:
    """Return a function that gives the condition its present value again."""
    value = {name: vars(bc)[name] for name in ("_function_arg", "_function_arg_update") if name in vars(bc)}

    def restore() -> None:
        vars(bc).pop("_function_arg_update", None)
        vars(bc).update(value)

    return restore


def boundary_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the chain of ``sub`` indices from the whole space to the constrained one."""
    return bc._indices


def whole_space(bc: fd.DirichletBC) -> Any:
    """Return the space of which the condition constrains a field or a component."""
    space = bc.function_space()
    while space.parent is not None:
        space = space.parent
    return space


def all_but(bc: fd.DirichletBC) -> fd.DirichletBC:
    """Return a condition that sets every node to zero except those of another."""
    space = bc.function_space()
    others = fd.DirichletBC(space, 0, bc.sub_domain)
    others.nodes = np.setdiff1d(np.arange(space.node_set.total_size, dtype=bc.nodes.dtype), bc.nodes)
    return others
