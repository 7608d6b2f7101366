"""The checks of a built-in model's coefficients and boundary data."""

import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.assembly.conditions import BoundaryConditions, dirichlet_conditions
from firedrake_lps.backend import Expr, mesh_of
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.meshes.tags import require_numbers

Data: TypeAlias = Expr | float
VectorData: TypeAlias = Data | Sequence[Data] | np.ndarray
MatrixData: TypeAlias = Data | Sequence[Sequence[Data]] | np.ndarray
BoundaryData: TypeAlias = Mapping[Any, VectorData] | None

_ROUNDING = 1e-12


def require_function(state: Any) -> None:
    """Refuse a state that is not a Function."""
    if not isinstance(state, fd.Function):
        raise InputError(f"the state must be a Function, not a {type(state).__name__}")


def as_data(name: str, value: VectorData | None, shape: tuple[int, ...]) -> Expr:
    """Return a coefficient as a UFL expression of the right shape. None and 0 stand for zero."""
    if value is None or (isinstance(value, numbers.Real) and value == 0):
        return ufl.zero(shape)
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    if not isinstance(value, Expr | numbers.Real | tuple | list | np.ndarray):
        raise InputError(f"{name} must be a number or a UFL expression, not a {type(value).__name__}")
    expression = _as_expression(name, value)
    if expression.ufl_shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {expression.ufl_shape}")
    return expression


def _as_expression(name: str, value: Any) -> Expr:
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    try:
        return ufl.as_tensor(entries) if isinstance(entries, tuple | list) else ufl.as_ufl(entries)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{name} must hold numbers or UFL expressions, in rows of equal length") from error


def as_number_or_matrix(name: str, value: MatrixData, dimension: int) -> Expr:
    """Return a coefficient that may depend on the direction."""
    is_array = isinstance(value, tuple | list) or bool(getattr(value, "ufl_shape", getattr(value, "shape", ())))
    if not is_array:
        return as_data(name, value, ())
    expression = _as_expression(name, value)
    if expression.ufl_shape != (dimension, dimension):
        shape = expression.ufl_shape
        raise InputError(f"{name} must have shape () or, as a matrix, {(dimension, dimension)}, not {shape}")
    return expression


def require_not_negative(name: str, value: Any) -> None:
    """Refuse a negative number, Constant or `by_region`, or a matrix with a negative eigenvalue. Collective."""
    values = _known_values(value)
    if values is None:
        return
    is_matrix = values.ndim == 3 and values.shape[1] == values.shape[2]
    if is_matrix and np.isfinite(values).all():
        values = np.linalg.eigvalsh(values + values.transpose(0, 2, 1)) / 2
        values += _ROUNDING * np.abs(values).max(axis=1, keepdims=True, initial=0)
    lowest = values.min(initial=0)
    if isinstance(value, fd.Function):
        lowest = np.min(value.comm.allgather(lowest))
    if not lowest >= 0:
        found = "has the eigenvalue" if is_matrix else "is"
        raise InputError(f"{name} must not be negative, but {found} {lowest:.3g}")


def _known_values(value: Any) -> np.ndarray | None:
    """Return a list of all values that a coefficient takes, if it has one."""
    if isinstance(value, fd.Constant):
        return value.values().reshape(1, *value.ufl_shape)
    if isinstance(value, fd.Function):
        is_by_cell = len(value.function_space()) == 1 and value.ufl_element().embedded_superdegree == 0
        return value.dat.data_ro.reshape(-1, *value.ufl_shape) if is_by_cell else None
    if isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape and not ufl.domain.extract_domains(value):
        with contextlib.suppress(TypeError, ValueError):  # UFL cannot evaluate every operator
            return np.array([float(value)])
    if isinstance(value, numbers.Real | tuple | list | np.ndarray):
        entries = np.array(value, dtype=object)
        if all(isinstance(entry, numbers.Real) for entry in entries.flat):
            return entries.astype(float)[None]
    return None


def as_neumann(neumann: BoundaryData, shape: tuple[int, ...]) -> dict[Any, Expr]:
    """Return the data of each boundary as UFL."""
    if not isinstance(neumann or {}, Mapping):
        raise InputError(f"neumann must be a dictionary from tags to data, not a {type(neumann).__name__}")
    return {tags: as_data("Neumann data", value, shape) for tags, value in (neumann or {}).items()}


def as_conditions(bcs: BoundaryConditions, state: fd.Function) -> tuple[fd.DirichletBC, ...]:
    """Return Dirichlet conditions that are on the state's space, and on tags of its mesh."""
    conditions = dirichlet_conditions(bcs, [state.function_space()])
    require_numbers(mesh_of(state.function_space()), [bc.sub_domain for bc in conditions])
    return conditions


def as_viscosity(nu: Data) -> Expr:
    """Return a viscosity or diffusivity, which must not be negative where that can be told at once."""
    if isinstance(nu, numbers.Real) or (isinstance(nu, fd.Constant) and not nu.ufl_shape):
        require_positive("nu", float(nu), or_zero=True)
    viscosity = as_data("nu", nu, ())
    return fd.Constant(0.0) if is_zero(viscosity) else viscosity  # UFL would drop the terms, and their rank


def is_zero(expression: Expr) -> bool:
    """Return whether an expression is zero whatever its data."""
    return isinstance(expression, ufl.classes.Zero)
